"""HDF5 and NeXus. Datasets stay on disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.images import Image, beside
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import Stored, chunks_for
from gpuwave._files.volume import Volume, short_unit, usable_spacing

_REST = "the rest of the HDF5 file"
_DEEPEST = 32  # groups within groups; it ends any loop of links
_SMALLEST = 64  # samples: smaller datasets are taken for settings, where there are larger ones


class _Dataset(Stored):
    """A dataset that is opened for each read, so that it holds no lock and can be sent to another process."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(shape, dtype.newbyteorder("="))
        self._path = path
        self._name = name

    def __getitem__(self, index: Any) -> np.ndarray:
        with h5py.File(self._path) as file:
            try:
                return file[self._name][self._window(index)].astype(self.dtype, copy=False)
            except OSError as error:
                raise ValueError(
                    f"{self._name} is damaged, or needs a filter that is not installed ({error})"
                ) from error


def _datasets(path: Path, group: h5py.Group, prefix: str, ancestors: set) -> Iterator[tuple[str, h5py.Dataset]]:
    """Each dataset in a group and below it, under all its names.

    Links that lead nowhere, out of the file's folder, or back to one of the `ancestors`, are not followed.
    """
    for name in group if prefix.count("/") < _DEEPEST else ():
        link = group.get(name, getlink=True)
        try:
            if isinstance(link, h5py.ExternalLink):
                beside(path, Path(group.file.filename).absolute().parent / link.filename)
            member = None if isinstance(link, h5py.SoftLink) and _leaves_the_file(group, link) else group[name]
        except (KeyError, OSError, ValueError):
            continue
        if isinstance(member, h5py.Dataset):
            yield f"{prefix}/{name}", member
        elif isinstance(member, h5py.Group) and member.id not in ancestors:
            yield from _datasets(path, member, f"{prefix}/{name}", ancestors | {member.id})


def _leaves_the_file(group: h5py.Group, link: h5py.SoftLink) -> bool:
    """Whether a soft link passes through another link, whose datasets are listed under that one."""
    parts = link.path.split("/")
    prefixes = ("/".join(parts[: i + 1]) for i in range(len(parts)) if parts[i])
    return any(isinstance(group.get(prefix, getlink=True), h5py.ExternalLink | h5py.SoftLink) for prefix in prefixes)


def images(path: Path) -> list[Image]:
    """All the arrays of numbers in a file. Only the likeliest get a number.

    Those are the images and volumes if there are any, and of these the ones that NeXus marks as signals.
    """
    with h5py.File(path) as file:
        datasets = [
            (name, dataset.shape, dataset.id, _is_signal(file, name))
            for name, dataset in _datasets(path, file, "", {file.id})
            if dataset.shape and dataset.dtype.kind in "biufc" and 0 not in dataset.shape
        ]
        ranks = [(len(shape) > 1 and prod(shape) >= _SMALLEST, is_signal) for _, shape, _, is_signal in datasets]
        first = {
            identity: name
            for (name, _, identity, _), rank in zip(datasets[::-1], ranks[::-1], strict=True)
            if rank == max(ranks)
        }
    if not datasets:
        raise ValueError("it holds no array of numbers")
    numbers = {name: number for number, name in enumerate(sorted(first.values()), 1)}
    every = (Image(numbers.get(name, 0), name, shape, partial(_open, path, name), name) for name, shape, *_ in datasets)
    return sorted(every, key=lambda image: image.number)


def _is_signal(file: h5py.File, name: str) -> bool:
    """Whether NeXus marks the dataset `name` as the one to plot."""
    group, _, last_part = name.rpartition("/")
    return _text(file[group or "/"].attrs.get("signal")) == last_part or _text(file[name].attrs.get("signal")) == "1"


def _text(value: Any) -> str:
    """An attribute's first value, as text."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _open(path: Path, name: str) -> Volume:
    """The dataset `name` as a volume, with the spacing and the axes that its attributes give."""
    with h5py.File(path) as file:
        dataset = file[name]
        home = Path(dataset.file.filename).absolute()
        others = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
        others += [entry[0] for entry in dataset.external or ()]
        sources = [beside(path, home.parent / other) for other in (home.name, *others) if other != "."]
        if missing := [source.name for source in sources if not source.exists()]:
            raise ValueError(f"part of {name} is in {missing[0]}, which is missing")
        check_claim(dataset.shape, dataset.dtype, plane=prod(dataset.chunks or ()))
        data = _Dataset(path, name, dataset.shape, dataset.dtype)
        attributes = dict(dataset.attrs)
        has_more = "gpuwave_axes" not in attributes and any(
            other != dataset for _, other in _datasets(path, file, "", set())
        )
    rank = min(data.ndim, 3)
    in_microns = usable_spacing(np.ravel(attributes.get("element_size_um", ()))[-rank:])  # as Fiji and ilastik write it
    spacing = in_microns or usable_spacing(np.ravel(attributes.get("spacing", ())))
    axes = (
        tuple(attributes["gpuwave_axes"].tolist()) if "gpuwave_axes" in attributes else tuple(range(data.ndim))[-rank:]
    )
    affine = np.reshape(attributes["affine"], (4, 4)) if np.size(attributes.get("affine", ())) == 16 else None
    return Volume(
        data,
        spacing if spacing and len(spacing) == len(axes) else None,
        None,
        {"hdf5_source": (path, name), "description": name, "sources": sources, "extras": [_REST] * has_more},
        axes,
        int(attributes["channel_axis"]) if "gpuwave_axes" in attributes and "channel_axis" in attributes else None,
        "um" if in_microns else short_unit(_text(attributes.get("spacing_unit"))),
        affine,
    )


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that HDF5 carries over."""
    return {_REST}


def _copy(
    source: h5py.Group, target: h5py.Group, replaced: h5py.Dataset, new: h5py.Dataset, remaining_path: list[str]
) -> None:
    """Copy a group, except that every name of the dataset `replaced` now leads to `new`.

    `remaining_path` is the rest of the path to that dataset; links along it are followed.
    """
    _copy_attributes(source, target)
    for name in source:
        link = source.get(name, getlink=True)
        if not isinstance(link, h5py.HardLink) and [name] != remaining_path[:1]:
            target[name] = link
        elif source[name] == replaced:
            target[name] = new
        elif isinstance(source[name], h5py.Group) and source[name].name.count("/") < _DEEPEST:
            _copy(
                source[name],
                target.create_group(name),
                replaced,
                new,
                remaining_path[1:] if [name] == remaining_path[:1] else [],
            )
        else:
            source.copy(name, target)


def _copy_attributes(source: Any, target: Any) -> None:
    """Copy attributes, other than references into the old file."""
    for name, value in source.attrs.items():
        if not isinstance(value, h5py.Reference) and not name.endswith("_LIST"):  # Those lead into the old file.
            target.attrs[name] = value


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[h5py.Dataset]:
    """Make an HDF5 file, and yield its dataset to fill: within a copy of the source's file, or else as NeXus."""
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(None, volume.data.shape, volume.data.dtype, chunks=chunks_for(volume))
        if "hdf5_source" in volume.metadata:
            source_path, name = volume.metadata["hdf5_source"]
            with h5py.File(source_path) as source:
                _copy(source, file, source[name], dataset, name.strip("/").split("/"))
                _copy_attributes(source[name], dataset)
        else:
            file["entry/data/data"] = dataset
            file.attrs["default"] = "entry"
            file["entry"].attrs.update(NX_class="NXentry", default="data")
            file["entry/data"].attrs.update(NX_class="NXdata", signal="data")
            known: dict[str, object] = {"spacing": volume.spacing, "spacing_unit": volume.unit, "affine": volume.affine}
            known |= {"gpuwave_axes": volume.axes, "channel_axis": volume.channel_axis}
            dataset.attrs.update({key: value for key, value in known.items() if value is not None})
        yield dataset
