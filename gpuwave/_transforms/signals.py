"""PyWavelets' 1-D spellings of the transforms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwave._checks import as_axes, check_shape
from gpuwave._engines import as_array
from gpuwave._transforms import handover
from gpuwave._transforms.decimated import dwtn, idwtn, wavedecn, waverecn
from gpuwave._transforms.operands import check_levels
from gpuwave._transforms.stationary import iswtn, swtn
from gpuwave._types import Array


def dwt(data: Array, wavelet: Any, mode: Any = "symmetric", axis: int = -1) -> tuple[Array, Array]:
    """One level of the discrete wavelet transform along one axis.

    Parameters
    ----------
    data, wavelet, mode
        As for `dwtn`.
    axis : int
        The axis to transform.

    Returns
    -------
    cA, cD : array
        The approximation and the detail.

    Examples
    --------
    >>> gw.dwt([1, 1, 2, 2], "haar")[1].round(9) == 0
    array([ True,  True])
    """
    data = handover.as_numpy(data)
    if pair := handover.dwt(data, wavelet, mode, axis):
        return pair
    bands = dwtn(data, wavelet, mode, (axis,))
    return bands["a"], bands["d"]


def idwt(cA: Array | None, cD: Array | None, wavelet: Any, mode: Any = "symmetric", axis: int = -1) -> Array:
    """Invert `dwt`.

    Parameters
    ----------
    cA, cD : array or None
        As from `dwt`. None counts as zeros.
    wavelet, mode, axis
        As given to `dwt`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> gw.idwt(*gw.dwt([1, 2, 3, 4], "haar"), "haar")
    array([1., 2., 3., 4.])
    """
    x = handover.idwt(cA, cD, wavelet, mode, axis)
    return idwtn({"a": cA, "d": cD}, wavelet, mode, (axis,)) if x is None else x


def wavedec(data: Array, wavelet: Any, mode: Any = "symmetric", level: int | None = None, axis: int = -1) -> list:
    """The multilevel discrete wavelet transform along one axis.

    Parameters
    ----------
    data, wavelet, mode, level
        As for `wavedecn`.
    axis : int
        The axis to transform.

    Returns
    -------
    list
        ``[cA_n, cD_n, ..., cD_1]``.

    Examples
    --------
    >>> [len(band) for band in gw.wavedec(np.ones(8), "haar")]
    [1, 1, 2, 4]
    """
    data = handover.as_numpy(data)
    if coeffs := handover.wavedec(data, wavelet, mode, level, axis):
        return coeffs
    approximation, *levels = wavedecn(data, wavelet, mode, level, (axis,))
    return [approximation, *(bands["d"] for bands in levels)]


def waverec(coeffs: Sequence[Any], wavelet: Any, mode: Any = "symmetric", axis: int = -1) -> Array:
    """Invert `wavedec`.

    Parameters
    ----------
    coeffs : list
        As from `wavedec`.
    wavelet, mode, axis
        As given to `wavedec`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> gw.waverec(gw.wavedec([1, 2, 3, 4], "haar"), "haar")
    array([1., 2., 3., 4.])
    """
    if (x := handover.waverec(coeffs, wavelet, mode, axis)) is not None:
        return x
    check_levels(coeffs)
    if any(isinstance(level, dict) for level in coeffs):
        raise ValueError("coeffs hold dicts, as from wavedecn; use waverecn, or output_format='wavedec'")
    return waverecn([coeffs[0], *({"d": detail} for detail in coeffs[1:])], wavelet, mode, (axis,))


def swt(
    data: Array,
    wavelet: Any,
    level: int | None = None,
    start_level: int = 0,
    axis: int = -1,
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """The stationary wavelet transform along one axis.

    Parameters
    ----------
    data, wavelet, start_level, trim_approx, norm
        As for `swtn`.
    level : int, optional
        By default the number of times that 2 divides the length, and at least 1.
    axis : int
        The axis to transform.

    Returns
    -------
    list
        ``[(cA_n, cD_n), ..., (cA_1, cD_1)]``, or with `trim_approx` ``[cA_n, cD_n, ..., cD_1]``.

    Examples
    --------
    >>> len(gw.swt(np.ones(12), "db2"))
    2
    """
    data = handover.as_numpy(data)
    if level is None:
        length = _length_along(data, axis)
        level = max(1, (length & -length).bit_length() - 1)
    if coeffs := handover.swt(data, wavelet, level, start_level, axis, trim_approx, norm):
        return coeffs
    levels = swtn(data, wavelet, level, start_level, (axis,), trim_approx, norm)
    if trim_approx:
        return [levels[0], *(bands["d"] for bands in levels[1:])]
    return [(bands["a"], bands["d"]) for bands in levels]


def _length_along(data: Any, axis: Any) -> int:
    """The length of `data` along an `axis`, both checked."""
    shape = (data if type(data) is np.ndarray else as_array(data)).shape
    if type(axis) is int and -len(shape) <= axis < len(shape):
        return shape[axis]
    check_shape(shape)
    return shape[as_axes(axis, len(shape), "axis")[0]]


def iswt(coeffs: Sequence[Any], wavelet: Any, norm: bool = False, axis: int = -1) -> Array:
    """Invert `swt`.

    Parameters
    ----------
    coeffs : list
        As from `swt`.
    wavelet, norm, axis
        As given to `swt`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> gw.iswt(gw.swt([1, 2, 3], "haar"), "haar")
    array([1., 2., 3.])
    """
    if (x := handover.iswt(coeffs, wavelet, norm, axis)) is not None:
        return x
    check_levels(coeffs)
    if isinstance(coeffs[0], list | tuple):
        return iswtn([{"a": low, "d": high} for low, high in coeffs], wavelet, (axis,), norm)
    return iswtn([coeffs[0], *({"d": detail} for detail in coeffs[1:])], wavelet, (axis,), norm)
