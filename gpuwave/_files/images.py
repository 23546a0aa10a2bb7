"""The images in a file or a folder, and the files that they may draw on."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._files.volume import Volume
from gpuwave._types import Shape

_MOST_LISTED = 30  # images, in an error's message
_SMALLEST = 64  # samples: smaller arrays are taken for settings, where there are larger ones


@dataclass(frozen=True, eq=False)
class Image:
    """One of the things that a path holds: a DICOM series, a position, a dataset."""

    number: int  # 0 for one that is taken only by its name
    description: str
    shape: tuple[int, ...]
    open: Callable[[], Volume]
    name: str = ""  # within its file
    files: Sequence[Path] = ()  # of a DICOM series
    companions: Sequence[Path] = ()  # other files that hold a part of it
    is_default: bool = False  # whether its file says to show this one of several

    def __str__(self) -> str:
        return f"{self.number} ({', '.join(filter(None, [self.description, ' x '.join(map(str, self.shape))]))})"


def failing(error: Exception) -> Callable[[], Volume]:
    """The way to open an image that cannot be read: a function that raises `error`."""

    def fail() -> Volume:
        raise error

    return fail


def likeness_to_image(shape: Shape, dtype: np.dtype) -> tuple[bool, ...]:
    """A key by which images and volumes rank above the lists, the settings and the masks that lie beside them."""
    return sum(length > 1 for length in shape) > 1 and prod(shape) >= _SMALLEST, prod(shape) > 1, dtype.kind != "b"


def numbered(ranks: dict[Image, Any]) -> list[Image]:
    """The arrays of a file, of which those with the highest rank get a number, in their order."""
    if not ranks:
        raise ValueError("it holds no array of numbers")
    highest = max(ranks.values())
    likeliest = [image for image, rank in ranks.items() if rank == highest]
    others = [image for image, rank in ranks.items() if rank != highest]
    return [replace(image, number=number) for number, image in enumerate(likeliest, 1)] + others


def choose(images: Sequence[Image], series: int | None, dataset: str | None) -> Image:
    """The image that `series` numbers or `dataset` names, or the only one. The error for any other case lists them.

    A series that has no such number is taken by its place in the list.
    """
    listed = [image for image in images if image.number or image.files]
    listing = ", ".join(map(str, listed[:_MOST_LISTED])) + ", ..." * (len(listed) > _MOST_LISTED)
    if dataset is not None:
        named = [image for image in images if image.name and image.name.strip("/") == dataset.strip("/")]
        if not named:
            raise ValueError(f"it has no dataset {dataset!r}; it holds {listing}")
        return named[0]
    matches = [image for image in listed if series in (None, image.number)]
    if series is None:
        matches = [image for image in matches if image.is_default] or matches
    if not matches and series is not None and 1 <= series <= len(listed):
        return listed[series - 1]
    if len(matches) != 1:
        problem = f"it holds {len(listed)} series" if series is None else f"it has no series {series}"
        by_name = ", or with --dataset NAME" if all(image.name for image in listed) else ""
        raise ValueError(f"{problem}; choose one with --series N (series=N in Python){by_name}: {listing}")
    return matches[0]


def beside(header: Path, name: str | os.PathLike) -> Path:
    """The file that a header names. Every reader asks here first, so that none reads from outside its folder."""
    folder = os.path.abspath(header.parent)
    joined = os.path.join(folder, str(name).replace("\\", "/"))
    path = Path(os.path.normpath(joined))
    # After a link to a folder, ".." leads elsewhere than it seems to.
    if not path.is_relative_to(folder) or os.path.realpath(joined) != os.path.realpath(path):
        raise ValueError(f"its header names {name}, outside its own folder; put the files together")
    return path
