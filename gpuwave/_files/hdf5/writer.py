"""An HDF5 result: a copy of its source's file with the dataset replaced, or else a new NeXus file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from gpuwave._files.conversion import Converted, Converter
from gpuwave._files.encoding import FILL, FILL_ATTRIBUTES, RANGE_ATTRIBUTES, SCALING_ATTRIBUTES
from gpuwave._files.hdf5 import attributes, gaps
from gpuwave._files.hdf5.arrays import OTHER_FRAMES, REST, Origin, our_attributes
from gpuwave._files.hdf5.copier import Copier
from gpuwave._files.hdf5.links import Container, tracks_order
from gpuwave._files.hdf5.output import Output, new_output
from gpuwave._files.stored import chunks_for, copy
from gpuwave._files.views import joined, selected
from gpuwave._files.volume import INTERVAL, UNKNOWN_DISTANCE, Volume
from gpuwave._types import Array


def _origin(volume: Volume) -> Origin | None:
    """Where in an HDF5 file the volume came from; None if it did not, or if its data can no longer go there."""
    origin: Origin | None = volume.metadata.get("hdf5_origin")
    if origin is None:
        return None
    if len(origin.lengths) == 1 and origin.is_taken is None:  # One whole dataset may be replaced by any.
        return replace(origin, lengths=dict.fromkeys(origin.lengths, volume.data.shape[0]))
    return origin if tuple(volume.data.shape) == selected(origin.whole, origin.is_taken).shape else None


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that HDF5 carries over."""
    return {INTERVAL, REST, FILL, OTHER_FRAMES, UNKNOWN_DISTANCE} if _origin(volume) else {INTERVAL}


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[Array]:
    """Make an HDF5 file, and yield its array to fill. Frames that the volume left out are copied as they were."""
    origin = _origin(volume)
    with new_output(path, track_order=origin is not None and _is_ordered(origin.path)) as output:
        with output.step():
            datasets = [_in_new_file(output.file, volume)] if origin is None else _in_copy(output, volume, origin)
        array = joined([output.array(dataset) for dataset in datasets])
        if origin is None or origin.is_taken is None:
            yield array
            return
        is_left_out = ~origin.is_taken
        with Converter() as convert:
            as_stored = Converted(origin.whole, array.dtype, partial(convert, dtype=array.dtype))
            copy(selected(as_stored, is_left_out), selected(array, is_left_out))
        yield selected(array, origin.is_taken)


def _is_ordered(path: Path) -> bool:
    """Whether a file's root `tracks_order`."""
    with h5py.File(path) as file:
        return tracks_order(file["/"])


def _in_new_file(file: h5py.File, volume: Volume) -> h5py.Dataset:
    """Lay out a NeXus file for the volume, and return its dataset."""
    dataset = file.create_dataset("entry/data/data", volume.data.shape, volume.data.dtype, chunks=chunks_for(volume))
    file.attrs["default"] = "entry"
    file["entry"].attrs.update(NX_class="NXentry", default="data")
    file["entry/data"].attrs.update(NX_class="NXdata", signal="data")
    _record_layout(dataset, volume)
    return dataset


def _record_layout(dataset: h5py.Dataset, volume: Volume) -> None:
    """Give a dataset the attributes with the volume's axes and geometry."""
    dataset.attrs.update({name: value for name, value in our_attributes(volume).items() if value is not None})


def _in_copy(output: Output, volume: Volume, origin: Origin) -> list[h5py.Dataset]:
    """Copy the volume's file, with new datasets in place of the old ones, and return those."""
    with Container(origin.path) as container:
        first = next(iter(origin.lengths))
        stale = list(SCALING_ATTRIBUTES) if gaps.encoding_of(container.get(first)).is_scaled else []
        datasets = {
            name: _successor(output.file, container.get(name), volume, length)
            for name, length in origin.lengths.items()
        }
        if volume.metadata.get("is_restated") or "gpuwave_axes" in container.get(first).attrs:
            stale += our_attributes(volume)
            _record_layout(datasets[first], volume)
        Copier(container, output, datasets, stale).copy_all()
    return list(datasets.values())


def _successor(file: h5py.File, old: h5py.Dataset, volume: Volume, length: int) -> h5py.Dataset:
    """A nameless dataset for `length` of the volume's frames, which declares its gaps as the `old` one did.

    It holds real values. Where the old one was scaled, the missing samples are NaN.
    """
    dtype = np.dtype(volume.data.dtype)
    shape = length, *volume.data.shape[1:]
    encoding = gaps.encoding_of(old)
    fill = gaps.declared_fill(old)
    can_grow = old.ndim == len(shape) and None in old.maxshape
    new = file.create_dataset(
        None,
        shape,
        dtype,
        chunks=tuple(map(min, chunks_for(volume), shape)),
        maxshape=[limit and size for limit, size in zip(old.maxshape, shape, strict=True)] if can_grow else None,
        fillvalue=None if fill is None else encoding.restated("_FillValue", fill, dtype),
        track_order=bool(old.id.get_create_plist().get_attr_creation_order()),
    )
    for name in (*FILL_ATTRIBUTES, *RANGE_ATTRIBUTES):
        if (stated := attributes.numbers(old, name)).size:
            new.attrs[name] = encoding.restated(name, stated if old.attrs.get_id(name).shape else stated[0], dtype)
    return new
