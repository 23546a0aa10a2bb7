"""The samples that a dataset lacks."""

from functools import partial
from math import prod
from typing import Any

import h5py
import numpy as np

from gpuwave._files.encoding import Encoding, PresenceTest
from gpuwave._files.hdf5 import attributes
from gpuwave._types import Shape, Window

_MOST_CHUNKS = 1 << 24  # that are looked over to find the unwritten ones


def declared_fill(dataset: h5py.Dataset) -> Any:
    """The value that a dataset's unwritten samples have, if its writer chose one; else None."""
    is_chosen = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return dataset.fillvalue if is_chosen and dataset.dtype.kind in "iuf" else None


def encoding_of(dataset: h5py.Dataset) -> Encoding:
    """How a dataset stores real values."""
    return Encoding.stated_by(partial(attributes.numbers, dataset), declared_fill(dataset))


def written_samples(dataset: h5py.Dataset) -> PresenceTest | None:
    """The `PresenceTest` for a dataset with chunks that were never written, or with gaps between its virtual parts."""
    if dataset.is_virtual:
        try:
            boxes = [source.vspace.get_select_bounds() for source in dataset.virtual_sources()]
        except (RuntimeError, ValueError):  # A selection without an end.
            return None
        return partial(_in_boxes, boxes)
    if dataset.chunks is None:
        return None
    counts = tuple(-(-length // side) for length, side in zip(dataset.shape, dataset.chunks, strict=True))
    if prod(counts) > _MOST_CHUNKS or dataset.id.get_num_chunks() == prod(counts):
        return None
    written = np.zeros(counts, bool)
    sides = dataset.chunks

    def mark(chunk: Any) -> None:
        written[tuple(np.floor_divide(chunk.chunk_offset, sides))] = True

    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(mark)
    else:  # h5py was built from source, for an HDF5 before 1.10.10.
        for number in range(dataset.id.get_num_chunks()):
            mark(dataset.id.get_chunk_info(number))
    return partial(_in_chunks, written, sides)


def _in_chunks(written: np.ndarray, sides: Shape, window: Window) -> np.ndarray:
    """Where a window lies in the chunks that are `written`."""
    chunk_numbers = (np.arange(part.start, part.stop) // side for part, side in zip(window, sides, strict=True))
    return written[np.ix_(*chunk_numbers)]


def _in_boxes(boxes: list[tuple[Shape, Shape]], window: Window) -> np.ndarray:
    """Where a window lies in any of the boxes, which are given by their first and their last sample."""
    inside = np.zeros([part.stop - part.start for part in window], bool)
    for first, last in boxes:
        ends = zip(first, last, window, strict=True)
        inside[tuple(slice(max(low - part.start, 0), max(high + 1 - part.start, 0)) for low, high, part in ends)] = True
    return inside
