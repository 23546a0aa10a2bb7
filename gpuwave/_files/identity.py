"""Tell whether a destination is the input, by what its files are and not by how they are named."""

from collections.abc import Iterable
from pathlib import Path


def identity_of(path: Path) -> tuple[int, int] | Path:
    """The device and the inode, which are the same through every link, mount and letter case.

    Where there is no such file, or its file system numbers none, the resolved path stands in.
    """
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def check_apart(path: Path, sources: Iterable[Path]) -> None:
    """Raise ValueError if `path` is one of the `sources`, lies in one, or holds one."""
    resolved = {source.resolve() for source in sources}
    folders_above = {folder for source in resolved for folder in source.parents}
    destination = path.resolve()
    is_inside = not set(map(identity_of, resolved)).isdisjoint(map(identity_of, (destination, *destination.parents)))
    holds_one = identity_of(destination) in map(identity_of, folders_above)
    if is_inside or holds_one:
        raise ValueError(f"{path} is the input, or overlaps it, and the input is never touched; choose another name")
