"""PyWavelets' 1-D spellings of the transforms."""

from collections.abc import Sequence
from typing import Any

from gpuwave._checks import as_axes
from gpuwave._engines.bridge import bridged
from gpuwave._transforms.decimated import dwtn, idwtn, wavedecn, waverecn
from gpuwave._transforms.operands import as_floats, check_levels
from gpuwave._transforms.stationary import iswtn, swtn
from gpuwave._types import Array


@bridged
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
    bands = dwtn(data, wavelet, mode, (axis,))
    return bands["a"], bands["d"]


@bridged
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
    return idwtn({"a": cA, "d": cD}, wavelet, mode, (axis,))


@bridged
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
    approximation, *levels = wavedecn(data, wavelet, mode, level, (axis,))
    return [approximation, *(bands["d"] for bands in levels)]


@bridged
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
    check_levels(coeffs)
    if any(isinstance(level, dict) for level in coeffs):
        raise ValueError("coeffs hold dicts, as from wavedecn; use waverecn, or output_format='wavedec'")
    return waverecn([coeffs[0], *({"d": detail} for detail in coeffs[1:])], wavelet, mode, (axis,))


@bridged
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
    _, (x,) = as_floats(data)
    length = x.shape[as_axes(axis, x.ndim, "axis")[0]]
    if level is None:
        level = max(1, (length & -length).bit_length() - 1)
    levels = swtn(x, wavelet, level, start_level, (axis,), trim_approx, norm)
    if trim_approx:
        return [levels[0], *(bands["d"] for bands in levels[1:])]
    return [(bands["a"], bands["d"]) for bands in levels]


@bridged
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
    check_levels(coeffs)
    if isinstance(coeffs[0], list | tuple):
        return iswtn([{"a": low, "d": high} for low, high in coeffs], wavelet, (axis,), norm)
    return iswtn([coeffs[0], *({"d": detail} for detail in coeffs[1:])], wavelet, (axis,), norm)
