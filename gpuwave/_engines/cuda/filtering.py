"""Fit splits and merges to the kernels of filtering.cu."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda.variants import MOST_INDEX, THREADS, Variant, by_value, variant_of
from gpuwave._engines.stencil import Stencil, around, shift
from gpuwave._types import Shape

_MOST_TAPS = 104  # those of a plane in double precision then fit a launch's 4 KB of arguments
_WIDEST = THREADS // 2  # filters along a row that span more would leave most of a block without a result
_RUN_BYTES = 32  # of one thread's outputs in each band


@dataclass(frozen=True, eq=False)
class Filtering:
    """A launch, but for its arrays."""

    variant: Variant
    blocks: int
    arguments: dict[str, Any]


def along_axis(
    splits: bool, shape: Shape, axis: int, stencil: Stencil, written: int, dtype: np.dtype
) -> Filtering | None:
    """For arrays of `shape` that are read. None if no kernel can do it."""
    outer, length, inner = around(shape, axis)
    found = None
    if inner == 1:
        found = in_planes(splits, (outer, length), (shift(0, False), stencil), (outer, written), dtype)
    return found or _down_columns(splits, outer, length, inner, stencil, written, dtype)


@lru_cache(maxsize=512)
def _down_columns(
    splits: bool, outer: int, length: int, inner: int, stencil: Stencil, written: int, dtype: np.dtype
) -> Filtering | None:
    run = _RUN_BYTES // dtype.itemsize
    axis, groups = _axis(stencil, length, written, run)
    if axis is None or max(outer * groups * inner // 4, inner) >= MOST_INDEX:
        return None
    constants = (*_constants(splits, stencil, ""), ("RUN", run))
    return Filtering(
        variant_of("split_columns" if splits else "merge_columns", dtype, constants),
        -(-outer * groups * inner // THREADS),
        {"taps": by_value(stencil.taps_as(dtype)), "axis": axis, "lines": outer * groups, "inner": inner},
    )


@lru_cache(maxsize=512)
def in_planes(
    splits: bool, shape: Shape, stencils: tuple[Stencil, ...], written: Shape, dtype: np.dtype
) -> Filtering | None:
    """Along the last two axes."""
    (vertical, horizontal), run = stencils, _RUN_BYTES // dtype.itemsize
    run = run if written[0] >= run // 2 else vertical.step
    (down, groups), (across, _) = (_axis(*axis, run) for axis in zip(stencils, shape[-2:], written, strict=True))
    # A split's threads stand at the samples, so its rows and blocks start on a step.
    step, span = horizontal.step, horizontal.span + _shift(horizontal)
    span, width = (span + -span % step, step * written[1]) if splits else (span, -(-written[1] // step))
    lines, width, useful = prod(shape[:-2]) * groups, width + span, THREADS - span
    if down is None or across is None or span > _WIDEST or lines * width >= 4 * MOST_INDEX:
        return None
    constants = (*_constants(splits, vertical, "_Y"), *_constants(splits, horizontal, "_X"), ("RUN", run))
    taps = {"taps_y": by_value(vertical.taps_as(dtype)), "taps_x": by_value(horizontal.taps_as(dtype))}
    return Filtering(
        variant_of("split_planes" if splits else "merge_planes", dtype, constants),
        -(-lines * width // useful),
        {**taps, "down": down, "across": across, "lines": lines, "width": width, "useful": useful},
    )


def _shift(stencil: Stencil) -> int:
    return stencil.offsets[-1] - stencil.offsets[0]


def _constants(splits: bool, stencil: Stencil, suffix: str) -> Sequence[tuple[str, int]]:
    channels, _, taps = stencil.taps.shape
    found = {"TAPS": taps, "STEP": stencil.step, "CHANNELS": channels}
    if not splits:
        found |= {"SHIFT": _shift(stencil), "ODD": sum((stencil.sign(c) < 0) << c for c in range(channels))}
    return [(name + suffix, value) for name, value in found.items()]


def _axis(stencil: Stencil, length: int, written: int, run: int) -> tuple[np.ndarray | None, int]:
    """The kernels' `Axis`, or None if they cannot follow the stencil; and its number of groups."""
    dilation, offset = stencil.dilation, stencil.offsets[0]
    farthest = max(length, abs(offset) + stencil.span + stencil.step * (written + run * dilation))
    is_usual = _shift(stencil) in (0, 1) and 1 in (stencil.step, dilation) and stencil.taps[0].size <= _MOST_TAPS
    if not is_usual or farthest >= MOST_INDEX:
        return None, 0
    phases = min(dilation, written)
    groups = -(-written // (run * dilation)) * phases
    numbers = length, written, dilation, offset, stencil.wrap, phases, groups
    return by_value(np.array(numbers, np.int32)), groups
