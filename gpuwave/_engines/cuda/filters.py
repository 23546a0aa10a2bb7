"""Fit splits and merges to the kernels of filters.cu. Each function gives None for what those cannot do."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda.variants import MAX_LENGTH, MAX_SIZE, THREADS, Variant, by_value, variant_of
from gpuwave._engines.rules import RULES
from gpuwave._engines.stencil import Stencil, outer_length_inner, shift
from gpuwave._types import Shape

_MOST_TAPS = 104  # those of a plane in double precision then fit a launch's 4 KB of arguments
_WIDEST = THREADS // 2  # filters along a row that span more would leave most of a block without a result
_RUN_BYTES = 32  # of one thread's outputs in each band


@dataclass(frozen=True, eq=False)
class FilterLaunch:
    """A launch of a split or a merge, complete but for its arrays."""

    variant: Variant
    blocks: int
    arguments: dict[str, Any]


def along_axis(
    is_split: bool, shape: Shape, axis: int, stencil: Stencil, written: int, dtype: np.dtype
) -> FilterLaunch | None:
    """The launch that reads arrays of `shape`, and writes `written` samples along `axis`."""
    outer, length, inner = outer_length_inner(shape, axis)
    launch = None
    if inner == 1:  # The lines make a plane, whose columns are left alone.
        launch = in_planes(is_split, (outer, length), (shift(0, False), stencil), (outer, written), dtype)
    return launch or _down_columns(is_split, outer, length, inner, stencil, written, dtype)


@lru_cache(maxsize=512)
def _down_columns(
    is_split: bool, outer: int, length: int, inner: int, stencil: Stencil, written: int, dtype: np.dtype
) -> FilterLaunch | None:
    """The launch that filters the middle axis of (outer, length, inner)."""
    run = _RUN_BYTES // dtype.itemsize
    axis, groups = _axis(stencil, length, written, run)
    if axis is None or outer * groups * inner >= MAX_SIZE or inner >= MAX_LENGTH:
        return None
    constants = (*_constants(is_split, stencil, ""), ("RUN", run))
    return FilterLaunch(
        variant_of("split_columns" if is_split else "merge_columns", dtype, constants),
        -(-outer * groups * inner // THREADS),
        {"taps": by_value(stencil.taps_as(dtype)), "axis": axis, "lines": outer * groups, "inner": inner},
    )


@lru_cache(maxsize=512)
def in_planes(
    is_split: bool, shape: Shape, stencils: tuple[Stencil, ...], written: Shape, dtype: np.dtype, rule: str = ""
) -> FilterLaunch | None:
    """The launch that reads arrays of `shape`, and filters their last two axes to the lengths `written`.

    A merge can apply a threshold `rule` as it loads them. Its arguments have no thresholds yet.
    """
    vertical, horizontal = stencils
    run = _RUN_BYTES // dtype.itemsize
    if written[0] < run // 2:
        run = vertical.step
    down, groups = _axis(vertical, shape[-2], written[0], run)
    across, _ = _axis(horizontal, shape[-1], written[1], run)
    step = horizontal.step
    span = horizontal.span + _phase_shift(horizontal)
    if is_split:  # A split's threads stand at the samples, so its rows and blocks start on a step.
        span += -span % step
        width = step * written[1] + span
    else:
        width = -(-written[1] // step) + span
    lines = prod(shape[:-2]) * groups
    useful = THREADS - span
    if down is None or across is None or span > _WIDEST or lines * width >= MAX_SIZE:
        return None
    constants = (*_constants(is_split, vertical, "_Y"), *_constants(is_split, horizontal, "_X"), ("RUN", run))
    taps = {"taps_y": by_value(vertical.taps_as(dtype)), "taps_x": by_value(horizontal.taps_as(dtype))}
    arguments = {**taps, "down": down, "across": across, "lines": lines, "width": width, "useful": useful}
    if not is_split:
        constants = (*constants, ("RULE", RULES.index(rule) if rule else -1))
        no_thresholds = [None] * (len(vertical.taps) * len(horizontal.taps))
        arguments |= {"lower": no_thresholds, "upper": no_thresholds, "planes": 1}
    variant = variant_of("split_planes" if is_split else "merge_planes", dtype, constants)
    return FilterLaunch(variant, -(-lines * width // useful), arguments)


def _phase_shift(stencil: Stencil) -> int:
    """How much later the taps of a merge's odd outputs start than those of its even ones."""
    return stencil.offsets[-1] - stencil.offsets[0]


def _constants(is_split: bool, stencil: Stencil, suffix: str) -> list[tuple[str, int]]:
    """The compile-time constants that describe a stencil, with `suffix` on their names."""
    channels, _, taps = stencil.taps.shape
    constants = {"TAPS": taps, "STEP": stencil.step, "CHANNELS": channels}
    if not is_split:
        constants["SHIFT"] = _phase_shift(stencil)
        constants["ODD"] = sum((stencil.sign(channel) < 0) << channel for channel in range(channels))
    return [(name + suffix, value) for name, value in constants.items()]


def _axis(stencil: Stencil, length: int, written: int, run: int) -> tuple[np.ndarray | None, int]:
    """The kernels' `Axis`, or None if they cannot follow the stencil; and how many groups of `run` outputs it has."""
    dilation = stencil.dilation
    offset = stencil.offsets[0]
    farthest = max(length, abs(offset) + stencil.span + stencil.step * (written + run * dilation))
    is_usual = _phase_shift(stencil) in (0, 1) and 1 in (stencil.step, dilation) and stencil.taps[0].size <= _MOST_TAPS
    if not is_usual or farthest >= MAX_LENGTH:
        return None, 0
    phases = min(dilation, written)
    groups = -(-written // (run * dilation)) * phases
    fields = length, written, dilation, offset, stencil.wrap, phases, groups
    return by_value(np.array(fields, np.int32)), groups
