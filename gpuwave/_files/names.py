"""The names of files: as people type them, and as scanners number them."""

import os
import re
from pathlib import Path

_LEAST_DIGITS = 4  # in a slice's number


def as_path(path: str | os.PathLike) -> Path:
    """A path as it was typed, with ``~`` for the home folder."""
    return Path(os.path.expanduser(path))


def ends_in_slash(path: str | os.PathLike) -> bool:
    """Whether a path was typed as that of a folder. `Path` forgets this."""
    return os.fspath(path).endswith(("/", os.sep))


def natural_key(path: Path) -> list[str | int]:
    """A file's name as text and numbers in turn, so that "slice10" sorts after "slice9"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.stem.casefold()))]


def name_pattern(path: Path) -> tuple[str | int, ...]:
    """A file's name without its numbers and its suffix, which the slices of one stack have in common."""
    return tuple(natural_key(path)[::2])


def zero_padded(number: int, count: int) -> str:
    """The number of one of `count` files, with leading zeros so that their names sort in order."""
    digits = max(_LEAST_DIGITS, len(str(count)))
    return f"{number:0{digits}}"
