"""PyWavelets' nine ways to continue a signal past its ends."""

from collections.abc import Sequence
from functools import reduce
from numbers import Integral
from operator import add
from typing import Any

import numpy as np
import pywt

from gpuwave._checks import WrongKindError
from gpuwave._engines import TransformPrimitives
from gpuwave._engines.stencil import along, fold
from gpuwave._types import Array

# In the order of PyWavelets' integer constants.
MODES = (
    "zero",
    "symmetric",
    "constant",
    "smooth",
    "periodic",
    "periodization",
    "reflect",
    "antisymmetric",
    "antireflect",
)
_DEPRECATED = ("zpd", "cpd", "sym", "ppd", "sp1", "per")  # the old names that PyWavelets still takes
WRAPPING = ("periodic", "periodization")

# Indices of samples, each with their weights, or None for ones. The terms add up.
_Terms = list[tuple[np.ndarray, np.ndarray | None]]


def as_mode(mode: Any) -> str:
    """The name of the border mode that the argument names or numbers."""
    if isinstance(mode, Integral) and 0 <= int(mode) < len(MODES):
        return MODES[int(mode)]
    if isinstance(mode, str) and mode in ("soft", "hard"):
        raise ValueError(f"mode says how the data continue past their borders; for the threshold, pass rule={mode!r}")
    if isinstance(mode, str) and mode in _DEPRECATED:
        return MODES[pywt.Modes.from_object(mode)]  # It warns.
    if not isinstance(mode, str) or mode not in MODES:
        raise WrongKindError(f"mode {mode!r} is unknown; choose one of {', '.join(sorted(MODES))}")
    return mode


def is_folded(mode: str) -> bool:
    """Whether a mode only mirrors or wraps indices, which the engines do by themselves."""
    return mode == "symmetric" or mode in WRAPPING


def extend(engine: TransformPrimitives, x: Array, axis: int, before: int, after: int, mode: str) -> Array:
    """Continue `x` along `axis` by any number of samples at each end, in a border `mode`."""
    if not before and not after:
        return x
    length = x.shape[axis]
    if is_folded(mode) and x.dtype in (engine.xp.float32, engine.widest_float):
        return engine.pad(x, [(before, after), *[(0, 0)] * (x.ndim - axis - 1)], mode in WRAPPING)
    terms = _terms(np.r_[-before:0, length : length + after], length, mode)
    x, taken = engine.keep_and_take(x, np.concatenate([index for index, _ in terms]), axis)
    parts = []
    for i, (index, weights) in enumerate(terms):
        term = taken[along(axis, i * len(index), (i + 1) * len(index))]
        if weights is not None:
            weight = engine.asarray(weights.reshape(-1, *[1] * (x.ndim - axis - 1)), x.dtype)
            # A sample of weight zero must not pass on its NaN.
            term = engine.xp.where(weight == 0, weight, term) * weight
        parts.append(term)
    total = reduce(add, parts)
    return engine.concat([total[along(axis, 0, before)], x, total[along(axis, before, before + after)]], axis)


def extend_floats(engine: TransformPrimitives, x: Array, margins: Sequence[tuple[int, int]], mode: str) -> Array:
    """`extend` by (before, after) for each of the last axes of real floats: all at once, where the engine can."""
    if is_folded(mode):
        return engine.pad(x, margins, mode in WRAPPING)
    for axis, ends in enumerate(margins, x.ndim - len(margins)):
        x = extend(engine, x, axis, *ends, mode)
    return x


def _terms(positions: np.ndarray, length: int, mode: str) -> _Terms:
    """The samples, with their weights, that add up to the values at `positions`."""
    edge = positions.clip(0, length - 1)
    if mode == "zero":
        return [(edge, np.zeros(len(positions)))]
    if is_folded(mode):
        return [(fold(positions, length, mode in WRAPPING), None)]
    if mode == "antisymmetric":
        return [(fold(positions, length, False), 1.0 - 2.0 * (positions // length % 2))]
    if mode == "constant" or length == 1:
        return [(edge, None)]
    if mode == "smooth":
        distance = np.abs(positions - edge).astype(float)
        return [(edge, 1 + distance), (edge - np.sign(positions - edge), -distance)]
    turns, within = np.divmod(positions, length - 1)
    odd = turns % 2
    reflected = np.where(odd, length - 1 - within, within)
    if mode == "reflect":
        return [(reflected, None)]
    return [
        (reflected, 1.0 - 2.0 * odd),
        (0 * edge, 1.0 * odd - turns),
        (0 * edge + length - 1, 1.0 * odd + turns),
    ]
