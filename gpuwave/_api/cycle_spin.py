"""The literal average over circular shifts."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np

from gpuwave._checks import as_integer, check_shape, per_axis
from gpuwave._engines import Engine, as_array, engine_for
from gpuwave._engines.dtypes import is_exact
from gpuwave._types import Array


def cycle_spin(func: Callable[[Array], Array], data: Array, shifts: Any = None, *, max_shifts: Any = None) -> Array:
    """Shift the data, denoise them, shift back, and average: for any denoiser, one call per shift.

    For wavelet shrinkage, `denoise` gives the average over all shifts far faster.

    Parameters
    ----------
    func : callable
        Takes an array and returns one of the same shape.
    data : array
        Of any rank.
    shifts : int, tuple of int, or list of shifts
        A number n stands for the shifts 0 to n - 1 along every axis, and a tuple gives one n per axis.
        A list names the shifts themselves, each with one entry per axis (for a signal, a plain number).
    max_shifts : int or tuple of int
        In place of `shifts`, as in scikit-image: m stands for the shifts 0 to m.

    Returns
    -------
    array
        The average.

    Examples
    --------
    >>> def once(x):
    ...     return gw.denoise(x, gw.methods.Fixed(50), level=2, mode="periodization", translation_invariant=False)
    >>> fast = gw.denoise(noisy, gw.methods.Fixed(50), level=2, mode="periodization")
    >>> np.allclose(gw.cycle_spin(once, noisy, 4), fast)
    True
    """
    if callable(data) and not callable(func):
        raise TypeError("the function comes first here: gw.cycle_spin(func, data, max_shifts=3)")
    if (shifts is None) == (max_shifts is None):
        raise TypeError("pass either shifts or max_shifts")
    x = as_array(data)
    if shifts is None:
        shifts = per_axis(max_shifts, x.ndim, "max_shifts", lambda most: as_integer(most, "max_shifts", least=0) + 1)
    check_shape(x.shape)
    engine = engine_for(x)
    offsets = _offsets(shifts, x.ndim)
    with engine.device_context():
        return reduce(add, (_shifted(engine, func, x, offset) for offset in offsets)) / len(offsets)


def _shifted(engine: Engine, func: Callable[[Array], Array], x: Array, offset: tuple[int, ...]) -> Array:
    """``func`` of `x` shifted circularly by `offset`, shifted back, as floats."""
    axes = tuple(range(x.ndim))
    result = as_array(func(engine.xp.roll(x, offset, axis=axes)), "the result of func")
    if tuple(result.shape) != tuple(x.shape):
        raise ValueError(f"func returned shape {tuple(result.shape)}; it must keep the data's, {tuple(x.shape)}")
    if is_exact(engine, result.dtype):
        result = engine.xp.astype(result, engine.widest_float)
    return engine.xp.roll(result, tuple(-step for step in offset), axis=axes)


def _offsets(shifts: Any, ndim: int) -> list[tuple[int, ...]]:
    """The argument `shifts` as a list of shifts, each with an entry for every axis."""
    entries = list(shifts) if np.iterable(shifts) else [shifts]
    is_counts = not np.iterable(shifts) or ndim > 1 or (isinstance(shifts, tuple) and len(entries) == 1)
    if entries and is_counts and not np.iterable(entries[0]):
        return list(product(*map(range, per_axis(entries, ndim, "shifts", lambda n: as_integer(n, "shifts", least=1)))))
    offsets = [tuple(as_integer(step, "shifts") for step in (e if np.iterable(e) else [e])) for e in entries]
    if not offsets or any(len(offset) != ndim for offset in offsets):
        raise ValueError(f"shifts must list at least one shift, each with {ndim} entries, not {shifts!r}")
    return offsets
