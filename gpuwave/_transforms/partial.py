"""Pieces of a transform by themselves: the borders, and one band of a signal."""

from typing import Any

import numpy as np

from gpuwave._checks import as_integer
from gpuwave._engines import as_array
from gpuwave._engines.bridge import bridged
from gpuwave._engines.small import engine_by_size
from gpuwave._transforms.borders import as_mode, extend
from gpuwave._transforms.decimated import dwtn, idwtn
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.operands import as_floats
from gpuwave._types import Array


@bridged
def pad(x: Array, pad_widths: Any, mode: Any) -> Array:
    """Continue an array past its ends, as the transforms do.

    Parameters
    ----------
    x : array
        Its type is kept.
    pad_widths : int, (before, after), or one such pair per axis
        How many samples to add.
    mode : str
        As for `dwtn`. "periodization" first repeats the last sample of an axis of odd length.

    Returns
    -------
    array
        A new one.

    Examples
    --------
    >>> gw.pad([1, 2, 4], 2, "smooth")
    array([-1,  0,  1,  2,  4,  6,  8])
    """
    array = as_array(x, "x")
    mode = as_mode(mode)
    widths = np.round(pad_widths).astype(int)
    if widths.ndim > 2 or widths.size == 0 or widths.min() < 0:
        raise ValueError(
            f"pad_widths must be a number of samples, a pair of them, or a pair per axis, not {pad_widths!r}"
        )
    engine = engine_by_size(array)
    padded = array
    with engine.device_context():
        for axis, (before, after) in enumerate(np.broadcast_to(widths, (array.ndim, 2)).tolist()):
            padded = extend(engine, padded, axis, 0, padded.shape[axis] % 2 * (mode == "periodization"), "constant")
            padded = extend(engine, padded, axis, before, after, mode)
        return engine.xp.astype(padded, padded.dtype, copy=padded is array)


@bridged
def downcoef(part: str, data: Array, wavelet: Any, mode: Any = "symmetric", level: int = 1) -> Array:
    """One band of a signal's decimated transform.

    Parameters
    ----------
    part : {"a", "d"}
        The approximation, or the detail.
    data, wavelet, mode
        As for `dwt`.
    level : int
        The band's level.

    Returns
    -------
    array
        The coefficients.

    Examples
    --------
    >>> gw.downcoef("a", np.ones(8), "haar", level=2).round(9)
    array([2., 2.])
    """
    x = _as_signal(part, data, "data")
    for _ in range(as_integer(level, "level", least=1) - 1):
        x = dwtn(x, wavelet, mode)["a"]
    return dwtn(x, wavelet, mode)[part]


@bridged
def upcoef(part: str, coeffs: Array, wavelet: Any, level: int = 1, take: int = 0) -> Array:
    """Rebuild a signal from one band, with the filters' tails at both ends.

    Parameters
    ----------
    part : {"a", "d"}
        Whether the band is an approximation or a detail.
    coeffs : array
        The band.
    wavelet : str or pywt.Wavelet
        Any discrete wavelet.
    level : int
        The band's level.
    take : int
        Keep only this many samples, from the middle; 0 keeps all.

    Returns
    -------
    array
        The signal.

    Examples
    --------
    >>> gw.upcoef("d", [2.0], "haar", level=2).round(9)
    array([ 1.,  1., -1., -1.])
    """
    x = _as_signal(part, coeffs, "coeffs")
    take = as_integer(take, "take")
    for depth in range(as_integer(level, "level", least=1)):
        x = _with_tails(x, "a" if depth else part, wavelet)
    start = (x.shape[0] - take) // 2
    return x[start : start + take] if 0 < take < x.shape[0] else x


def _with_tails(band: Array, part: str, wavelet: Any) -> Array:
    """One level of synthesis from one `band`, as a full convolution."""
    return idwtn({part: pad(band, as_bank(wavelet).length // 2 - 1, "zero")}, wavelet)


def _as_signal(part: str, values: Any, name: str) -> Array:
    """The argument called `name` as a signal of floats. It also checks that `part` is "a" or "d"."""
    if part not in ("a", "d"):
        raise ValueError(f"part must be 'a' or 'd', not {part!r}")
    _, (x,) = as_floats(values, name=name)
    if x.ndim != 1:
        raise ValueError(f"{name} has {x.ndim} dimensions; pass a signal")
    return x
