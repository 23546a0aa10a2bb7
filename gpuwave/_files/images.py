"""The images in a file or a folder, and the files that they may draw on."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from gpuwave._files.volume import Volume

_MOST_LISTED = 30  # images, in an error's message


@dataclass(frozen=True, eq=False)
class Image:
    """One of the things that a path holds: a DICOM series, a position, a dataset."""

    number: int  # 0 for one that is taken only by its name
    description: str
    shape: tuple[int, ...]
    open: Callable[[], Volume]
    name: str = ""  # within its file
    files: Sequence[Path] = ()  # of a DICOM series
    companions: Sequence[Path] = ()  # other files of its format that hold a part of it

    def __str__(self) -> str:
        return f"{self.number} ({', '.join(filter(None, [self.description, ' x '.join(map(str, self.shape))]))})"


def choose(images: Sequence[Image], series: int | None, dataset: str | None) -> Image:
    """The image that `series` numbers or `dataset` names, or the only one. The error for any other case lists them.

    A series that has no such number is taken by its place in the list.
    """
    numbered = [image for image in images if image.number or image.files]
    listing = ", ".join(map(str, numbered[:_MOST_LISTED])) + ", ..." * (len(numbered) > _MOST_LISTED)
    if dataset is not None:
        named = [image for image in images if image.name and image.name.strip("/") == dataset.strip("/")]
        if not named:
            raise ValueError(f"it has no dataset {dataset!r}; it holds {listing}")
        return named[0]
    matches = [image for image in numbered if series in (None, image.number)]
    if not matches and series is not None and 1 <= series <= len(numbered):
        return numbered[series - 1]
    if len(matches) != 1:
        problem = f"it holds {len(numbered)} series" if series is None else f"it has no series {series}"
        by_name = ", or with --dataset NAME" if all(image.name for image in numbered) else ""
        raise ValueError(f"{problem}; choose one with --series N (series=N in Python){by_name}: {listing}")
    return matches[0]


def beside(header: Path, name: str | os.PathLike) -> Path:
    """The file that a header names. Every reader asks here first, so that none reads from outside its folder."""
    folder = os.path.abspath(header.parent)
    path = Path(os.path.normpath(os.path.join(folder, str(name).replace("\\", "/"))))
    if not path.is_relative_to(folder):
        raise ValueError(f"its header names {name}, outside its own folder; put the files together")
    return path
