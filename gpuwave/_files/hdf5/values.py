"""What a dataset's stored numbers stand for: which are missing, and how netCDF's conventions scale the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import h5py
import numpy as np

from gpuwave._files.hdf5 import attributes
from gpuwave._files.stored import Computed
from gpuwave._types import Array, Shape, Window

FILL_ATTRIBUTES = "_FillValue", "missing_value"
_MOST_CHUNKS = 1 << 24  # that are looked over to find the unwritten ones

Test = Callable[[Window], np.ndarray]  # says where the samples in a window are present


@dataclass(frozen=True)
class Encoding:
    """How a dataset stores real values."""

    scale: float
    offset: float
    fills: tuple[Any, ...]  # stored values that mark a sample as missing; NaN goes without saying

    @property
    def is_scaled(self) -> bool:
        """Whether real values differ from stored ones."""
        return (self.scale, self.offset) != (1, 0)


def declared_fill(dataset: h5py.Dataset) -> Any:
    """The value that a dataset's unwritten samples have, if its writer chose one; else None."""
    is_chosen = dataset.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return dataset.fillvalue if is_chosen and dataset.dtype.kind in "iuf" else None


def encoding_of(dataset: h5py.Dataset) -> Encoding:
    """A dataset's encoding. Its own fill value marks samples unless it is 0, which is far more often a count."""
    fills = [fill for name in FILL_ATTRIBUTES for fill in attributes.numbers(dataset, name).tolist()]
    fills += [fill.item() for fill in [declared_fill(dataset)] if fill]
    scale = attributes.number(dataset, "scale_factor", 1)
    return Encoding(scale, attributes.number(dataset, "add_offset", 0), tuple(fill for fill in fills if fill == fill))


def real_values(stored: Array, encoding: Encoding) -> Array:
    """A view of the stored samples as real values. If they are scaled, the missing ones are NaN."""
    if not encoding.is_scaled:
        return stored
    return Computed(stored.shape, np.result_type(stored.dtype, np.float32), partial(_scaled, stored, encoding))


def _scaled(stored: Array, encoding: Encoding, window: Window) -> np.ndarray:
    """The real values in a window."""
    values = stored[window]
    return np.where(_differs(values, encoding.fills), values * np.float64(encoding.scale) + encoding.offset, np.nan)


def _differs(values: np.ndarray, fills: Sequence[Any]) -> np.ndarray:
    """Where values are none of the `fills`. As Python numbers, those are compared in the values' own precision."""
    differs = np.ones(values.shape, bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            differs &= values != fill
    return differs


def _is_not_filled(stored: Array, fills: Sequence[Any], window: Window) -> np.ndarray:
    """The `Test` for samples that are marked by their values."""
    return _differs(stored[window], fills)


def _test_for_gaps(dataset: h5py.Dataset) -> Test | None:
    """The `Test` for a dataset with chunks that were never written, or with gaps between its virtual parts."""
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
    dataset.id.chunk_iter(lambda chunk: written.__setitem__(tuple(np.floor_divide(chunk.chunk_offset, sides)), True))
    return partial(_in_chunks, written, sides)


def _in_chunks(written: np.ndarray, sides: Shape, window: Window) -> np.ndarray:
    """Where a window lies in the chunks that are `written`."""
    return written[
        np.ix_(*(np.arange(part.start, part.stop) // side for part, side in zip(window, sides, strict=True)))
    ]


def _in_boxes(boxes: list[tuple[Shape, Shape]], window: Window) -> np.ndarray:
    """Where a window lies in any of the boxes, which are given by their first and their last sample."""
    inside = np.zeros([part.stop - part.start for part in window], bool)
    for first, last in boxes:
        ends = zip(first, last, window, strict=True)
        inside[tuple(slice(max(low - part.start, 0), max(high + 1 - part.start, 0)) for low, high, part in ends)] = True
    return inside


def mask_of(stored: Array, fills: Sequence[Any], dataset: h5py.Dataset | None) -> Array | None:
    """A mask that is worked out when it is indexed; None if no sample can be missing.

    It is False at the stored samples that are one of the `fills`, and at those that their `dataset` never wrote.
    """
    tests: list[Test] = [partial(_is_not_filled, stored, fills)] if fills else []
    if dataset is not None and (is_written := _test_for_gaps(dataset)):
        tests.append(is_written)
    return Computed(stored.shape, bool, partial(_passes, tests)) if tests else None


def _passes(tests: Sequence[Test], window: Window) -> np.ndarray:
    """Where all the tests pass in a window."""
    passes = np.ones([part.stop - part.start for part in window], bool)
    for test in tests:
        passes &= test(window)
    return passes
