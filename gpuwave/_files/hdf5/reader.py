"""Find the images in an HDF5 file: by the format that lives in it, or else among all its datasets."""

import string
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.hdf5 import imaris, minc, nexus, velox
from gpuwave._files.hdf5.arrays import open_array
from gpuwave._files.hdf5.datasets import files_with_samples, number_type
from gpuwave._files.hdf5.links import BrokenLink, Container, identity_of
from gpuwave._files.images import Image, failing, likeness_to_image, numbered
from gpuwave._files.limits import MOST_IN_PLANE
from gpuwave._files.volume import Volume
from gpuwave._types import Shape

_FORMATS: dict[str, Any] = {"minc": minc, "imaris": imaris, "velox": velox}
_TEXT_STARTS = b'{"', b"{\n", b"{\r", b'{ "', b"<?xml"  # of JSON and XML
_TEXT_SAMPLE = 32  # bytes that are looked at to tell text from an image
_OTHER, _SIGNAL_OUT_OF_REACH, _SIGNAL = range(3)  # how NeXus ranks an array


@dataclass
class _Array:
    """A dataset of numbers."""

    shape: Shape
    likeness: tuple[bool, ...]  # to an image
    files: set[Path]  # that hold its samples
    is_marked: bool  # as a NeXus signal, by an attribute of its own
    names: list[str] = field(default_factory=list)


@dataclass
class _Contents:
    """What a walk through a file finds, by name."""

    arrays: dict[str, _Array] = field(default_factory=dict)
    broken: dict[str, BrokenLink] = field(default_factory=dict)  # links to other files that cannot be followed
    signals: list[list[str]] = field(default_factory=list)  # each as the names of its parts
    datasets: int = 0


def format_of(path: Path) -> str:
    """The name in `FORMATS` of what an HDF5 file holds."""
    try:
        with Container(path) as container:
            return _format_in(container)
    except (OSError, ValueError, RuntimeError, KeyError):  # Reading it will say what is wrong.
        return "hdf5"


def _format_in(container: Container) -> str:
    """`format_of`, for an open file."""
    return next((kind for kind, module in _FORMATS.items() if module.is_in(container)), "hdf5")


def images(path: Path, wanted: str | None = None) -> list[Image]:
    """The images in a file. Its other arrays follow without a number, the one called `wanted` under that name too."""
    with Container(path) as container:
        contents = _contents(container)
        if wanted is not None:
            _add_alias(container, contents, "/" + wanted.strip("/"))
        kind = _format_in(container)
        listed = _arrays(container, contents)
        if kind != "hdf5":
            listed = _FORMATS[kind].images(container) + [replace(image, number=0) for image in listed]
    problems = list(dict.fromkeys(map(str, contents.broken.values())))
    return [replace(image, open=partial(_open, image.open, container.named, problems)) for image in listed]


def _open(open_image: Callable[[], Volume], linked: set[Path], problems: list[str]) -> Volume:
    """Open an image. All the `linked` files are its sources, and a warning names those that are out of reach."""
    volume = open_image()
    volume.metadata["sources"] = sorted(linked)
    if problems:
        more = f"; and {len(problems) - 3} more links are not followed" * (len(problems) > 3)
        warnings.warn(f"a part of the file is out of reach: {'; '.join(problems[:3])}{more}", stacklevel=2)
    return volume


def _contents(container: Container) -> _Contents:
    """Walk through a file, and all that it links to."""
    contents = _Contents()
    by_identity: dict[Any, _Array | None] = {}
    for name, node in chain([("", container.root)], container.walk()):
        if isinstance(node, BrokenLink) and node.file is not None:
            contents.broken[name] = node
        elif isinstance(node, h5py.Group) and (parts := nexus.signal_of(node)):
            contents.signals.append([f"{name}/{part}" for part in parts])
        elif isinstance(node, h5py.Dataset):
            identity = identity_of(node)
            if identity not in by_identity:
                by_identity[identity] = _array(container, name, node)
            if array := by_identity[identity]:
                array.names.append(name)
                contents.arrays[name] = array
    contents.datasets = len(by_identity)
    return contents


def _array(container: Container, name: str, dataset: h5py.Dataset) -> _Array | None:
    """What is needed to list a dataset; None if it holds no numbers."""
    files = files_with_samples(container, dataset)
    dtype = number_type(dataset)
    if dtype is None:
        return None
    is_image, *others = likeness_to_image(dataset.shape, dtype)
    is_data = name.rpartition("/")[2] not in nexus.CORRECTIONS and not _is_text(dataset)
    return _Array(dataset.shape, (is_data, is_image, *others), files, nexus.is_marked(dataset))


def _is_text(dataset: h5py.Dataset) -> bool:
    """Whether an array of bytes holds JSON or XML, along its first row or its first column."""
    if dataset.dtype not in (np.uint8, np.int8) or dataset.ndim > 2 or dataset.is_virtual or dataset.external:
        return False
    if prod(dataset.chunks or ()) > MOST_IN_PLANE:
        return False
    try:
        corner = np.atleast_2d(dataset[(slice(_TEXT_SAMPLE),) * dataset.ndim])
    except OSError:
        return False
    lines = (line.tobytes().rstrip(b"\0") for line in (corner[0], corner[:, 0]))
    return any(line.startswith(_TEXT_STARTS) and set(line) <= set(string.printable.encode()) for line in lines)


def _add_alias(container: Container, contents: _Contents, name: str) -> None:
    """List the dataset called `name`, if the walk met it under other names only."""
    node = None if name in contents.arrays else container.find(name)
    if isinstance(node, h5py.Dataset) and (array := _array(container, name, node)):
        contents.arrays[name] = replace(array, likeness=(False, False), names=[name])


def _arrays(container: Container, contents: _Contents) -> list[Image]:
    """All the arrays of numbers in a file. Only the likeliest to be its image get a number.

    Those are the images and volumes if there are any, and of these the ones that NeXus marks as signals. A signal
    that is out of reach gives way only to another.
    """
    signals = {parts[0]: parts for parts in contents.signals}
    default = nexus.default_group(container)
    ranks: dict[Image, tuple[int, ...]] = {}
    for name, array in contents.arrays.items():
        is_signal = array.is_marked or not signals.keys().isdisjoint(array.names)
        usual_name = next((alias for alias in array.names if alias in signals), array.names[0])
        image = _image(container.path, contents, [name])
        is_in_a_run = len(signals.get(name, ())) > 1
        rank = *array.likeness[:2], _SIGNAL if is_signal else _OTHER, *array.likeness[2:]
        is_default = any(alias.rpartition("/")[0] == default for alias in signals.keys() & array.names)
        ranks[replace(image, is_default=is_default)] = rank if name == usual_name and not is_in_a_run else (-1,)
    for name, parts in signals.items():
        if broken := next((contents.broken[part] for part in parts if part in contents.broken), None):
            ranks[Image(0, name, (), failing(broken), name)] = True, True, _SIGNAL_OUT_OF_REACH
        elif len(parts) > 1 and contents.arrays.keys() >= set(parts):
            ranks[_image(container.path, contents, parts)] = True, True, _SIGNAL, True, True
    if contents.broken and not any(rank[:2] == (True, True) for rank in ranks.values()):  # It may well be the image.
        name, broken = next(iter(contents.broken.items()))
        ranks[Image(0, name, (), failing(broken), name)] = True, False, _SIGNAL_OUT_OF_REACH
    if ranks and not max(ranks.values())[0]:
        ranks[Image(0, "", (), failing(ValueError("it holds no image, only text or a detector's corrections")))] = (
            True,
        )
    return numbered(dict(sorted(ranks.items(), key=lambda entry: entry[0].name)))


def _image(path: Path, contents: _Contents, names: list[str]) -> Image:
    """The image that the datasets with these `names` make, one after another. Several have their group's name."""
    parts = [contents.arrays[name] for name in names]
    name = names[0] if len(names) == 1 else names[0].rpartition("/")[0]
    shape = sum(part.shape[0] for part in parts), *parts[0].shape[1:]
    aliases = list(dict.fromkeys([names[0], *parts[0].names]))
    open_image = partial(open_array, path, names, aliases, has_more=contents.datasets > len(names))
    return Image(0, name, shape, open_image, name, companions=sorted(set().union(*(part.files for part in parts))))
