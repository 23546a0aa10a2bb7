"""Put a result in place only when it is whole, and never at the cost of someone else's file.

Every writer runs inside `staged`, and writes through `checked`. Whatever goes wrong there, be it an error, a full disk
or a signal, the earlier result stays whole and nothing is left behind.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuwave._files import formats, ownership, signals
from gpuwave._files.checked import NO_ROOM
from gpuwave._files.identity import check_apart

_SCRATCH_NAME = ".gpuwave-{}.partial"


def check_free(path: Path, sources: Iterable[Path] = (), *, is_folder: bool = False, overwrite: bool = False) -> None:
    """Raise an error unless a file, or a folder, may be written at `path`.

    It must lie apart from the `sources`, in a folder that is writable. What is there already needs `overwrite`.
    """
    check_apart(path, sources)
    home = _home_of(path.absolute(), is_folder)
    if not home.is_dir():
        raise FileNotFoundError(errno.ENOENT, "there is no such folder", str(home))
    if not os.access(home, os.W_OK):
        raise PermissionError(errno.EACCES, "the folder is not writable", str(home))
    if not os.path.lexists(path) or (is_folder and path.is_dir() and is_empty(path)):
        return
    if not overwrite:
        raise FileExistsError(errno.EEXIST, "it exists; replace it with --overwrite (overwrite=True)", str(path))
    if not (path.is_dir() if is_folder else path.is_file()):
        raise ValueError(f"{path} exists and is not a {'folder' if is_folder else 'file'}; choose another name")
    if is_folder and formats.is_zarr(path):
        ownership.check_store(path)


def is_empty(folder: Path) -> bool:
    """Whether a folder holds nothing, other than unfinished results."""
    return all(entry.match(_SCRATCH_NAME.format("*")) for entry in folder.iterdir())


def _home_of(path: Path, is_folder: bool) -> Path:
    """The folder in which new entries appear when `path` is written."""
    return path if is_folder and path.is_dir() else path.parent


@contextmanager
def staged(path: Path, *, is_folder: bool = False, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden name to write to, and move what is written there to `path` if no error comes.

    The hidden name's folder may hold scratch files too. It is always removed. It is made like any other, so that
    results get the rights and the group that are usual where they lie.
    """
    destination = path.resolve()
    scratch = _home_of(destination, is_folder) / _SCRATCH_NAME.format(secrets.token_hex(6))
    new = scratch / "new"
    with signals.stoppable():
        try:
            scratch.mkdir()
            if is_folder:
                new.mkdir()
            yield new
            check_free(path, is_folder=is_folder, overwrite=overwrite)
            _put_in_place(new, destination)
        except OSError as error:
            if error.errno in NO_ROOM or scratch.name in str(error.filename):
                raise OSError(error.errno, os.strerror(error.errno or errno.EIO), str(path)) from error
            raise
        finally:
            with signals.held():
                shutil.rmtree(scratch, ignore_errors=True)


def _put_in_place(new: Path, destination: Path) -> None:
    """Give a whole result its name. An existing folder stays, and takes the new entries."""
    is_merged = new.is_dir() and destination.is_dir()
    replaced = ownership.replaced_by(new, destination) if is_merged else []
    if replaced or destination.is_file():
        _flush_to_disk(new)
    signals.check()
    if not is_merged:
        new.replace(destination)
        return
    old = new.with_name("old")
    old.mkdir()
    moves = [(entry, old / entry.name) for entry in replaced]
    moves += [(entry, destination / entry.name) for entry in new.iterdir()]
    _move_all_or_none(moves)


def _flush_to_disk(new: Path) -> None:
    """Wait until a result is really stored. Network disks may tell only now that they are full."""
    for path in (new, *new.rglob("*")):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    """Rename each (source, target), and undo them all if one fails."""
    finished = []
    with signals.held():
        try:
            for source, target in moves:
                if os.path.lexists(target):  # A name in another letter case, or another job's.
                    raise FileExistsError(errno.EEXIST, "it is in the way; choose another folder", str(target))
                source.rename(target)
                finished.append((source, target))
        except BaseException:
            for source, target in reversed(finished):
                target.rename(source)
            raise
