"""Find the images in an HDF5 file: by the format that lives in it, or else among all its datasets."""

import string
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gpuwave._files.hdf5 import imaris, minc, nexus, velox
from gpuwave._files.hdf5.arrays import open_array
from gpuwave._files.hdf5.datasets import number_type
from gpuwave._files.hdf5.links import BrokenLink, Container, file_of, identity_of
from gpuwave._files.images import Image, failing, likeness_to_image, numbered
from gpuwave._files.limits import MOST_IN_PLANE
from gpuwave._files.volume import Volume
from gpuwave._types import Shape

_FORMATS: dict[str, Any] = {"minc": minc, "imaris": imaris, "velox": velox}
_TEXT_STARTS = b'{"', b"{\n", b"{\r", b'{ "', b"<?xml"  # of JSON and XML
_TEXT_SAMPLE = 32  # bytes that are looked at to tell text from an image
_OTHER, _SIGNAL_OUT_OF_REACH, _SIGNAL = range(3)  # how NeXus ranks an array


class _Rank(NamedTuple):
    """How likely an array is to be its file's image. The earlier fields weigh more."""

    is_data: bool = False  # and neither text nor a correction
    is_image: bool = False
    signal: int = _OTHER
    further: tuple[bool, ...] = ()  # the rest of `likeness_to_image`

    @property
    def could_be_the_image(self) -> bool:
        """Whether it could be the image."""
        return self.is_data and self.is_image


_UNLISTED = _Rank(signal=-1)  # for an array that is taken only by its name


@dataclass
class _Array:
    """A dataset of numbers."""

    shape: Shape
    rank: _Rank
    files: set[Path]  # that hold its samples
    names: list[str] = field(default_factory=list)


@dataclass
class _Contents:
    """What a walk through a file finds, by name."""

    arrays: dict[str, _Array] = field(default_factory=dict)
    broken: dict[str, BrokenLink] = field(default_factory=dict)  # links to other files that cannot be followed
    signals: list[list[str]] = field(default_factory=list)  # each as the names of its parts
    problems: list[str] = field(default_factory=list)  # with those links, and with the parts of datasets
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
    problems = list(dict.fromkeys(contents.problems))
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
            contents.problems.append(str(node))
        elif isinstance(node, h5py.Group) and (parts := nexus.signal_of(node)):
            contents.signals.append([f"{name}/{part}" for part in parts])
        elif isinstance(node, h5py.Dataset):
            identity = identity_of(node)
            if identity not in by_identity:
                by_identity[identity] = _array(container, contents, name, node)
            if array := by_identity[identity]:
                array.names.append(name)
                contents.arrays[name] = array
    contents.datasets = len(by_identity)
    return contents


def _array(container: Container, contents: _Contents, name: str, dataset: h5py.Dataset) -> _Array | None:
    """What is needed to list a dataset; None if it holds no numbers. A part that it lacks is noted in `contents`."""
    files = set()
    try:
        for part in container.parts_of(dataset):
            files |= {file_of(part), *container.raw_files(part)}
    except BrokenLink as error:
        contents.problems.append(str(error))
    dtype = number_type(dataset)
    if dtype is None:
        return None
    is_image, *others = likeness_to_image(dataset.shape, dtype)
    is_data = not nexus.is_correction(name) and not _is_text(dataset)
    signal = _SIGNAL if nexus.is_marked(dataset) else _OTHER
    return _Array(dataset.shape, _Rank(is_data, is_image, signal, tuple(others)), files)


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
    if isinstance(node, h5py.Dataset) and (array := _array(container, contents, name, node)):
        contents.arrays[name] = replace(array, rank=_UNLISTED, names=[name])


def _arrays(container: Container, contents: _Contents) -> list[Image]:
    """All the arrays of numbers in a file. Only the likeliest to be its image get a number.

    Those are the images and volumes if there are any, and of these the ones that NeXus marks as signals.
    """
    signals = {parts[0]: parts for parts in contents.signals}
    default_group = nexus.default_group(container)
    ranks = {}
    for name, array in contents.arrays.items():
        as_signal = [alias for alias in array.names if alias in signals]
        is_default = any(alias.rpartition("/")[0] == default_group for alias in as_signal)
        rank = array.rank._replace(signal=_SIGNAL) if as_signal else array.rank
        is_listed = name == (as_signal or array.names)[0] and len(signals.get(name, ())) < 2
        image = replace(_image(container.path, contents, [name]), is_default=is_default)
        ranks[image] = rank if is_listed else _UNLISTED
    for parts in signals.values():
        if len(parts) > 1 and contents.arrays.keys() >= set(parts):
            ranks[_image(container.path, contents, parts)] = contents.arrays[parts[0]].rank._replace(signal=_SIGNAL)
    ranks |= _refusals(contents, best=max(ranks.values(), default=_UNLISTED))
    listed = numbered(dict(sorted(ranks.items(), key=lambda entry: entry[0].name)))
    if any(name.endswith("/image_key") for name in contents.arrays):
        whole = [parts for parts in signals.values() if contents.arrays.keys() >= set(parts)]
        listed += [_image(container.path, contents, parts, kind) for parts in whole for kind in nexus.CALIBRATION_KEYS]
    return listed


def _refusals(contents: _Contents, best: _Rank) -> dict[Image, _Rank]:
    """What stands in for an image that is out of reach, so that no lesser array does. The `best` has that rank.

    A signal that is out of reach gives way only to another. Any other link may be the image if the file has none.
    """
    wanted = [part for parts in contents.signals for part in parts] + list(contents.broken) * (
        not best.could_be_the_image
    )
    if name := next((name for name in wanted if name in contents.broken), None):
        return {Image(0, name, (), failing(contents.broken[name]), name): _Rank(True, True, _SIGNAL_OUT_OF_REACH)}
    if contents.arrays and not best.is_data:
        refusal = ValueError("it holds no image, only text or a detector's corrections")
        return {Image(0, "", (), failing(refusal)): _Rank(is_data=True)}
    return {}


def _image(path: Path, contents: _Contents, names: list[str], kind: str | None = None) -> Image:
    """The image that the datasets with these `names` make, one after another. Several have their group's name.

    A tomography scan's frames of another `kind` than projections are named as if they were a member of that group.
    """
    parts = [contents.arrays[name] for name in names]
    group = names[0].rpartition("/")[0]
    name = names[0] if len(names) == 1 else group
    name = name if kind is None else f"{group}/{kind}"
    shape = sum(part.shape[0] for part in parts), *parts[0].shape[1:]
    open_image = partial(open_array, path, names, parts[0].names, has_more=contents.datasets > len(names), kind=kind)
    return Image(0, name, shape, open_image, name, companions=sorted(set().union(*(part.files for part in parts))))
