"""Put a result in place only when it is whole, and never at the cost of someone else's file."""

import errno
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuwave._files import formats

# What gpuwave writes near the start of its own files, and the names of what belongs to a Zarr array.
_HEADER_BYTES = 1 << 14
_MARKS = {"dicom": b"GPUWAVE", "tiff": b"gpuwave\0", "png": b"Software\0gpuwave"}
_ZARR_ENTRY = re.compile(r"zarr\.json|\.z(array|group|attrs|metadata)|c|[0-9.]+")


def check_apart(path: Path, sources: Iterable[Path]) -> None:
    """Raise ValueError if writing to `path` would touch the input. `sources` are all the files that its reader used."""
    for source in sources:
        is_inside = path.resolve().is_relative_to(source.resolve())
        holds_it = source.resolve().is_relative_to(path.resolve())
        if is_inside or holds_it or (path.exists() and source.exists() and path.samefile(source)):
            raise ValueError(
                f"{path} is the input, or overlaps it, and the input is never touched; choose another name"
            )


def check_free(path: Path, is_folder: bool, overwrite: bool, sources: Iterable[Path]) -> None:
    """Raise an error unless a file, or a folder, may be written at `path`.

    It must lie apart from the `sources`, in a folder that is writable. What is there already needs `overwrite`.
    """
    check_apart(path, sources)
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "there is no such folder", str(path.absolute().parent))
    if not os.access(path.absolute().parent, os.W_OK):
        raise PermissionError(errno.EACCES, "the folder is not writable", str(path.absolute().parent))
    if not os.path.lexists(path) or (is_folder and path.is_dir() and not any(path.iterdir())):
        return
    if not overwrite:
        raise FileExistsError(errno.EEXIST, "it exists; replace it with --overwrite (overwrite=True)", str(path))
    if not (path.is_dir() if is_folder else path.is_file()):
        raise ValueError(f"{path} exists and is not a {'folder' if is_folder else 'file'}; choose another name")
    if is_folder:
        _foreign_entries(path)


def _foreign_entries(folder: Path) -> list[Path]:
    """The entries of a folder that gpuwave did not write, which must outlive its replacement.

    Someone else's images would mix with ours, so those raise ValueError.
    """
    if formats.is_zarr(folder):
        is_array = (folder / ".zarray").exists() or b'"array"' in _start(folder / "zarr.json")
        if not is_array and not any(b'"gpuwave"' in _start(folder / name) for name in ("zarr.json", ".zattrs")):
            raise ValueError(
                f"{folder} is a Zarr group that gpuwave did not write, so it is not replaced; choose another name"
            )
        return [entry for entry in folder.iterdir() if not _ZARR_ENTRY.fullmatch(entry.name)]
    foreign = []
    for entry in folder.iterdir():
        kind = formats.of_file(entry) if entry.is_file() and not entry.name.startswith(".") else None
        if kind in _MARKS and _MARKS[kind] in _start(entry):
            continue
        if kind in ("dicom", "tiff"):
            raise ValueError(
                f"{folder} holds {entry.name}, which gpuwave did not write, so it is not replaced; choose another name"
            )
        foreign.append(entry)
    return foreign


def _start(path: Path) -> bytes:
    """The first bytes of a file; none if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)


@contextmanager
def staged(path: Path, is_folder: bool, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and move that to `path` if no error comes.

    The hidden name's folder may hold scratch files too. It is always removed.
    """
    path = path.resolve()
    scratch = Path(tempfile.mkdtemp(prefix=".gpuwave-", suffix=".partial", dir=path.parent))
    try:
        if is_folder:
            (scratch / "new").mkdir()
        yield scratch / "new"
        check_free(path, is_folder, overwrite, ())
        if is_folder and path.exists():
            _swap(scratch, path)
        else:
            (scratch / "new").replace(path)
    finally:
        if (scratch / "old").exists() and not path.exists():
            (scratch / "old").rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(scratch: Path, path: Path) -> None:
    """Replace the folder `path` by the new one in `scratch`.

    Foreign files are linked into the new folder first, so that at every moment one folder has them all.
    """
    for entry in _foreign_entries(path):
        target = scratch / "new" / entry.name
        if target.exists() and _listing(target) == _listing(entry) != []:  # Labels that were copied from the source.
            continue
        if target.exists():
            raise ValueError(f"{entry} was not written by gpuwave, so it is not replaced; choose another name")
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, target, symlinks=True, copy_function=_link)
        else:
            _link(entry, target)
    path.rename(scratch / "old")
    (scratch / "new").rename(path)


def _listing(folder: Path) -> list[tuple[Path, bytes]]:
    """Each file under a folder, by its relative path and its hash."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [(path.relative_to(folder), hashlib.sha256(path.read_bytes()).digest()) for path in files]


def _link(source: str | Path, target: str | Path) -> None:
    """Make a hard link, or a copy where the file system has none."""
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, target, follow_symlinks=False)
