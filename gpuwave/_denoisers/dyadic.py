"""The dyadic frame for the papers' methods: which wavelet, and how many levels, along each axis."""

from typing import Any

import numpy as np

from gpuwave._checks import as_integer, per_axis
from gpuwave._pieces.layout import Layout
from gpuwave._transforms.filters import Bank
from gpuwave._transforms.frames import Frame, wavelet_frame
from gpuwave._transforms.normalisation import normalised_bank
from gpuwave._types import Shape

# Named methods keep their results, so these defaults are fixed.
_DEFAULT_WAVELET = "sym4"
_LEVELS = {"signal": 6, "image": 4, "volume": 3}
_DEEP = 32  # with three axes this long, three levels leave next to no noise in the approximation


def dyadic_frame(
    layout: Layout,
    axes: tuple[int, ...],
    steps: tuple[float, ...] | None,
    wavelet: Any,
    level: Any,
    mode: str,
    decimated: bool,
) -> Frame:
    """The frame that the arguments of `denoise` ask for, with its axes in the layout's order.

    `steps` (the sample spacings), `wavelet` and `level` follow `axes`, which are in the caller's order.
    """
    wavelet = _DEFAULT_WAVELET if wavelet is None else wavelet
    banks = per_axis(wavelet, len(axes), "wavelet", lambda one: normalised_bank(one, decimated))
    depths = _default_depths(layout.shape, axes, banks, steps) if level is None else _depths(layout.shape, axes, level)
    order = [axes.index(axis) for axis in layout.axes]
    return wavelet_frame(tuple(banks[i] for i in order), tuple(depths[i] for i in order), mode, decimated)


def _depths(shape: Shape, axes: tuple[int, ...], level: Any) -> tuple[int, ...]:
    """The checked number of levels along each axis, from the caller's `level`."""
    depths = per_axis(level, len(axes), "level", lambda depth: as_integer(depth, "level", least=0))
    for axis, depth in zip(axes, depths, strict=True):
        deepest = shape[axis].bit_length() - 1
        if depth > deepest and shape[axis] > 1:
            raise ValueError(
                f"level {depth} is too deep for axis {axis}, of length {shape[axis]}, which allows {deepest}; "
                "lower it, or give one level per axis"
            )
    return tuple(depth if shape[axis] > 1 else 0 for axis, depth in zip(axes, depths, strict=True))


def _default_depths(
    shape: Shape, axes: tuple[int, ...], banks: tuple[Bank, ...], steps: tuple[float, ...] | None
) -> tuple[int, ...]:
    """The number of levels along each axis, if the caller gives none.

    Each axis goes as deep as its own length allows; a coarsely sampled one stops at the same physical scale.
    """
    long_axes = [axis for axis, bank in zip(axes, banks, strict=True) if shape[axis] >= bank.length]
    if len(long_axes) == 1:
        most = _LEVELS["signal"]
    elif sum(shape[axis] >= _DEEP for axis in axes) >= 3:
        most = _LEVELS["volume"]
    else:
        most = _LEVELS["image"]

    depths = []
    for i, axis in enumerate(axes):
        # An axis shorter than the filter is mostly border, so it is left alone unless there is no other.
        is_transformed = shape[axis] > 1 and (axis in long_axes or not long_axes)
        fits = (shape[axis] // max(banks[i].length // 2, 1)).bit_length() - 1
        coarseness = 0 if steps is None else round(np.log2(steps[i] / min(steps)))
        depths.append(max(min(most - coarseness, fits), 1) if is_transformed else 0)
    return tuple(depths)
