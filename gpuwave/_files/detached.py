"""What NRRD and MetaImage share: a header of text, which may name the files that hold the samples."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from gpuwave._files.images import beside
from gpuwave._files.units import as_text

_LONGEST_HEADER = 1 << 24  # bytes; a header may list a file for each slice
_MOST_FILES = 1 << 20
_LONGEST_NAME = 4096  # bytes, as Linux allows a path
# A name with one "%d" in it, and then the first number, the last, the step, and the rank of each file's part.
_PATTERN = re.compile(rb"([^%]*%\d{0,2}d[^%]*?)((?:\s+-?\d{1,9}){0,4})")


def header_lines(file: BinaryIO) -> Iterator[bytes]:
    """Each line of a header without its ending. When one has been yielded, the file stands just after it."""
    while line := file.readline(_LONGEST_HEADER):
        if file.tell() >= _LONGEST_HEADER:
            raise ValueError("its header does not end within the limit of 2**24 bytes")
        yield line.rstrip(b"\r\n")


def data_files(header: Path, value: bytes, following: Iterator[bytes], slices: int) -> list[Path]:
    """The files that the `value` of a header's field names: one, a list in the `following` lines, or a pattern.

    A pattern that gives no last number runs over all the `slices`.
    """
    if len(value) > _LONGEST_NAME:
        raise ValueError("it is truncated or damaged: the name of its data file does not end")
    names = [value]
    if re.fullmatch(rb"LIST(\s+\d+D?)?", value, re.IGNORECASE):
        names = [line.strip() for line in following if line.strip()]
    elif (pattern := _PATTERN.fullmatch(value)) and not _named(header, value).is_file():
        names = [pattern[1] % number for number in _numbers(list(map(int, pattern[2].split())), slices)]
    if not names:
        raise ValueError("its header names no file with its samples")
    return [_existing(header, name) for name in names]


def _numbers(given: Sequence[int], slices: int) -> range:
    """The numbers of the files, from those that follow a pattern."""
    first = given[0] if given else 1
    last = given[1] if len(given) > 1 else first + slices - 1
    step = given[2] if len(given) > 2 else max((last - first) // slices, 1)
    numbers = range(first, last + (1 if step > 0 else -1), step or 1)
    if len(numbers) > _MOST_FILES:
        raise ValueError(f"its header names {len(numbers)} files, past the limit of 2**20")
    return numbers


def _named(header: Path, name: bytes) -> Path:
    """The file that a name stands for: by its very bytes, or else as text, since it may come from another system."""
    as_written = beside(header, name.decode(errors="surrogateescape"))
    return as_written if os.path.lexists(as_written) else beside(header, as_text(name))


def _existing(header: Path, name: bytes) -> Path:
    """`_named`, checked to be there."""
    path = _named(header, name)
    if not path.is_file():
        raise ValueError(f"its samples are in {as_text(name)}, which is missing")
    return path
