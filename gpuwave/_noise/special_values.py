"""Step 2, for the default alone: values that only look like padding, and values that mark a detector's gaps."""

import numpy as np

from gpuwave._engines.portable.regions import RegionPrimitives, as_column
from gpuwave._types import Array

_LEAST_LONE = 0.003  # of the samples at a value; Poisson counts reach this from 0.003 a pixel on
_ONE_STEP = 1.5  # times the least distance from a value: halfway to the second step
_MOSTLY = 0.5

# Hybrid pixel detectors write -1 in the gaps between their modules, and -2 in dead pixels.
_NEGATIVE_MARKS = (-1, -2)
_MOST_ISOLATED = 0.1  # of those marks: gaps are lines, while the tail of rounded noise is scattered
# Others write their type's greatest value, which stays a mark when the data are converted to floats.
_TYPE_MAXIMA = tuple(2.0**bits - 1 for bits in (8, 15, 16, 31, 32))
_NEAR_MAXIMUM = 1 - 2.0**-20  # Below this fraction of it lie the data; it spares the rounding of 32-bit marks.
_APART = 0.5  # Data that reach this fraction of the maximum may have saturated at it, and then it is no mark.


def is_commonest_count(engine: RegionPrimitives, blocks: Array, values: np.ndarray) -> np.ndarray:
    """Whether each item's value is the level that its noise rounds to most often, as 0 is in sparse counts.

    Patches of such a value are strewn with lone samples, most of them one step away. Padding has none, and around a
    threshold or a clipped floor they take any value. `blocks` is (items, blocks, layers, rows, columns).
    """
    xp = engine.xp
    value = as_column(engine, values, blocks)
    equal = engine.pointwise(xp.equal, blocks, value)
    lone = _surrounded(equal) & ~_inner(equal)
    lone_count, equal_count = _counts(engine, lone, equal)
    is_strewn = lone_count > _LEAST_LONE * equal_count
    if not is_strewn.any():
        return is_strewn

    distance = xp.abs(_inner(blocks) - value)
    step = xp.min(xp.where(lone & (distance > 0), distance, xp.inf), axis=(1, 2, 3, 4), keepdims=True)
    (one_step_count,) = _counts(engine, lone & (distance < _ONE_STEP * step))
    return is_strewn & (one_step_count > _MOSTLY * lone_count)


def may_have_marks(extremes: np.ndarray) -> bool:
    """Whether any item's least or greatest value, in `extremes` of shape (2, items), is one that detectors mark by."""
    has_negative = not set(extremes[0].tolist()).isdisjoint(_NEGATIVE_MARKS)
    return bool((has_negative and _ends_in_negative_mark(extremes).any()) or _ends_in_type_maximum(extremes).any())


def bounds_without_marks(
    engine: RegionPrimitives, blocks: Array, valid: Array | None, extremes: np.ndarray
) -> np.ndarray:
    """The bounds, as (2, items), that leave out a detector's marks. They are infinite where there are none.

    `blocks` and `valid` are (items, blocks, layers, rows, columns), and `extremes` is (2, items).
    """
    xp = engine.xp
    x = blocks if valid is None else xp.where(valid, blocks, xp.nan)
    below_maximum = extremes[1] * _NEAR_MAXIMUM
    maximum = as_column(engine, extremes[1], x)

    negative = x < 0
    marked = (x == _NEGATIVE_MARKS[0]) | (x == _NEGATIVE_MARKS[1])
    isolated = _inner(negative) & _surrounded(~negative)
    nearly_saturated = (x > _APART * maximum) & (x < as_column(engine, below_maximum, x))
    counts = _counts(engine, negative, marked, isolated, x == 0, nearly_saturated)
    negative_count, marked_count, isolated_count, zero_count, nearly_saturated_count = counts

    is_no_tail = (zero_count == 0) | (isolated_count < _MOST_ISOLATED * marked_count)
    marks_below = _ends_in_negative_mark(extremes) & (marked_count == negative_count) & is_no_tail
    marks_above = _ends_in_type_maximum(extremes) & (nearly_saturated_count == 0)
    return np.array([np.where(marks_below, 0, -np.inf), np.where(marks_above, below_maximum, np.inf)])


def _ends_in_negative_mark(extremes: np.ndarray) -> np.ndarray:
    """Which items' least value is a negative mark, while their greatest is a count. Data from -1 to 1 are none."""
    return (extremes[0][:, None] == _NEGATIVE_MARKS).any(axis=1) & (extremes[1] > 1)


def _ends_in_type_maximum(extremes: np.ndarray) -> np.ndarray:
    """Which items' greatest value is that of an integer type."""
    ratios = extremes[1][:, None] / _TYPE_MAXIMA
    return ((ratios > _NEAR_MAXIMUM) & (ratios < 1 / _NEAR_MAXIMUM)).any(axis=1)


def _inner(x: Array) -> Array:
    """The samples of some blocks that have a neighbour on every side."""
    return x[..., 1:-1, 1:-1] if x.shape[-2] > 2 else x[..., 1:-1]


def _surrounded(marked: Array) -> Array:
    """For the `_inner` samples of some blocks, whether all those beside them in their plane are `marked`."""
    if marked.shape[-2] <= 2:
        return marked[..., :-2] & marked[..., 2:]
    return marked[..., 1:-1, :-2] & marked[..., 1:-1, 2:] & marked[..., :-2, 1:-1] & marked[..., 2:, 1:-1]


def _counts(engine: RegionPrimitives, *masks: Array) -> np.ndarray:
    """How many samples of each item each mask of some blocks holds, as (masks, items). It waits for the device."""
    xp = engine.xp
    return engine.to_host(xp.stack([xp.count_nonzero(mask, axis=(1, 2, 3, 4)) for mask in masks]))
