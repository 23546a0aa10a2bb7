"""Files that are compressed as a whole, by gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpuwave._files.checked import new_file
from gpuwave._files.limits import DEFLATE_RATIO, check_fits
from gpuwave._types import DType, Shape

try:  # ISA-L compresses ten times as fast as zlib does, and as well.
    from isal import igzip as fast_gzip
except ImportError:  # It is required only where it has wheels.
    fast_gzip = gzip  # type: ignore[misc]

T = TypeVar("T")

SUFFIXES = ".gz", ".bz2", ".xz"
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}  # by the first bytes
_READ_AT_A_TIME = 1 << 24  # bytes


def _opener(path: Path) -> Any:
    """The function that opens a file's content."""
    with path.open("rb") as file:
        return _OPENERS.get(file.read(3), open)


def is_compressed(path: Path) -> bool:
    """Whether a file is compressed, whatever its name says."""
    return _opener(path) is not open


def open_content(path: Path) -> Any:
    """A file opened to read its content, be that compressed or not."""
    return _opener(path)(path, "rb")


def read_quickly(read: Callable[[Callable[[Path], Any]], T]) -> T:
    """Call `read` with a function that opens a file's content, using ISA-L for gzip, and return its result.

    If ISA-L fails for another reason than the checksum, `read` is called again, with `open_content`.
    """
    try:
        return read(lambda path: fast_gzip.open(path, "rb") if _opener(path) is gzip.open else open_content(path))
    except (EOFError, gzip.BadGzipFile) as error:
        if "CRC" in str(error):
            raise
    return read(open_content)  # ISA-L reads ahead, and so trips over stray bytes after the content. This does not.


def capacity(path: Path) -> int | None:
    """The most bytes of content that a file can have; None if its compression sets no useful bound."""
    ratio = {open: 1, gzip.open: DEFLATE_RATIO}.get(_opener(path))
    return ratio and ratio * path.stat().st_size


def read_array(stream: Any, shape: Shape, dtype: DType) -> np.ndarray:
    """The next samples of a stream, as an array in the machine's byte order."""
    check_fits(shape, dtype)
    data = np.empty(shape, dtype)
    rest = data.reshape(-1).view(np.uint8)
    while rest.size:
        count = stream.readinto(rest[:_READ_AT_A_TIME])
        if not count:
            raise ValueError("it is truncated or damaged: its samples end too soon")
        rest = rest[count:]
    return data if data.dtype.isnative else data.byteswap(inplace=True).view(data.dtype.newbyteorder("="))


def gzipped(file: Any) -> Any:
    """A stream that compresses into an open file, at a fast level, since noise compresses poorly at any."""
    return fast_gzip.GzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0)


@contextmanager
def new_stream(path: Path, *, is_gzipped: bool) -> Iterator[Any]:
    """`new_file`, through gzip if it `is_gzipped`."""
    with new_file(path) as file, gzipped(file) if is_gzipped else file as stream:
        yield stream
