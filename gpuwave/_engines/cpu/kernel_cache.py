"""The compiled kernels on disk.

A file's name is a hash of all that its code depends on, so none is ever stale. It appears whole or not at all, and ends
in a checksum. So any number of processes can share a folder, with no locks.
"""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from gpuwave._engines.cpu.arguments import ARRAY_FIELDS, Signature
from gpuwave._engines.cpu.target import Target, native_llvm
from gpuwave._version import __version__

_ENGINES = Path(__file__).parents[1]  # Kernels take functions and constants from this package alone.
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KEY_LENGTH = 32  # hexadecimal digits


def file_name(kernel: str, signature: Signature, target: Target) -> str:
    """The name of the file for a `kernel` with this signature and target, as the source was when first looked at."""
    llvm = native_llvm()
    system = llvm.get_process_triple().rstrip("0123456789."), llvm.llvm_version_info, ARRAY_FIELDS  # without a version
    key = repr((__version__, _first_source_hash(), signature, target, system))
    return f"{kernel}-{hashlib.sha256(key.encode()).hexdigest()[:_KEY_LENGTH]}.kernel"


def read(name: str) -> bytes | None:
    """The object code in the file of that name; None if no folder has it whole."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            code = content[:-_CHECKSUM_BYTES]
            if content[-_CHECKSUM_BYTES:] == hashlib.sha256(code).digest():
                _log(f"data loaded from {folder / name}")
                return code
        if _is_writable(folder):
            break
    return None


def write(name: str, code: bytes) -> None:
    """Keep object code under that name. Raises OSError if it cannot be kept."""
    folder = folder_to_fill()
    if _source_hash() != _first_source_hash():
        raise OSError("gpuwave was changed while it ran; start again")
    partial = folder / f"{name}.{os.urandom(8).hex()}.partial"
    try:
        partial.write_bytes(code + hashlib.sha256(code).digest())
        partial.replace(folder / name)
    finally:
        partial.unlink(missing_ok=True)
    _log(f"data saved to {folder / name}")


def folder_to_fill() -> Path:
    """The folder that new kernels go to. Raises OSError if there is none."""
    for folder in filter(_is_writable, _folders()):
        return folder
    raise OSError("no folder for compiled kernels is writable; set NUMBA_CACHE_DIR to one that is")


def _folders() -> Iterator[Path]:
    """Where kernels may be, in order. The first that is writable takes new ones, and ends a search."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "gpuwave")
    yield Path(__file__).with_name("__pycache__")
    with suppress(RuntimeError):  # A container's user may have no home.
        yield _user_cache() / "gpuwave"


def _user_cache() -> Path:
    """The folder that the system has for the user's caches."""
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_writable(folder: Path) -> bool:
    """Whether a file can be made in a folder, which is made if need be. Only trying tells that on every system."""
    trial = folder / f"{os.urandom(8).hex()}.partial"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


def _source_hash() -> str:
    """A hash of all the source that a kernel can use."""
    digest = hashlib.sha256()
    for path in sorted(_ENGINES.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


_first_source_hash = cache(_source_hash)


def _log(event: str) -> None:
    """Print what the cache did, if Numba's variable for that is set."""
    if os.environ.get("NUMBA_DEBUG_CACHE", "0") not in ("", "0"):
        print(f"[cache] {event}")
