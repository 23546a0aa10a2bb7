"""PyWavelets' 2-D spellings of the transforms."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpuwave._transforms import handover
from gpuwave._transforms.decimated import dwtn, idwtn, wavedecn, waverecn
from gpuwave._transforms.operands import check_levels
from gpuwave._transforms.stationary import iswtn, swtn
from gpuwave._types import Array

DETAIL_KEYS = ("da", "ad", "dd")  # in the order of (cH, cV, cD): horizontal, vertical, diagonal


def _pair(axes: Sequence[int]) -> tuple[int, ...]:
    """The argument `axes`, checked to name two."""
    if len(axes := tuple(axes)) != 2:
        raise ValueError(f"axes must name two axes, not {axes!r}; the functions ending in n take any number")
    return axes


def _as_triple(bands: Mapping[str, Array]) -> tuple[Array, ...]:
    """One level's details, from their keys to (cH, cV, cD)."""
    return tuple(bands[key] for key in DETAIL_KEYS)


def _as_dict(details: Any) -> dict[str, Array]:
    """One level's details, from (cH, cV, cD) to their keys."""
    if not isinstance(details, list | tuple) or len(details) != 3:
        raise ValueError(f"coeffs must hold each level's details as (cH, cV, cD), not {type(details).__name__}")
    return dict(zip(DETAIL_KEYS, details, strict=True))


def dwt2(data: Array, wavelet: Any, mode: Any = "symmetric", axes: Sequence[int] = (-2, -1)) -> tuple:
    """One level of the discrete wavelet transform along two axes.

    Parameters
    ----------
    data, wavelet, mode
        As for `dwtn`.
    axes : pair of int
        The axes to transform.

    Returns
    -------
    tuple
        ``(cA, (cH, cV, cD))``.

    Examples
    --------
    >>> gw.dwt2(np.ones((2, 2)), "haar")[0]
    array([[2.]])
    """
    bands = dwtn(data, wavelet, mode, _pair(axes))
    return bands["aa"], _as_triple(bands)


def idwt2(coeffs: Sequence[Any], wavelet: Any, mode: Any = "symmetric", axes: Sequence[int] = (-2, -1)) -> Array:
    """Invert `dwt2`.

    Parameters
    ----------
    coeffs : tuple
        As from `dwt2`. None counts as zeros.
    wavelet, mode, axes
        As given to `dwt2`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> np.allclose(gw.idwt2(gw.dwt2(np.eye(4), "db2"), "db2"), np.eye(4))
    True
    """
    approximation, details = coeffs
    return idwtn({"aa": approximation, **_as_dict(details)}, wavelet, mode, _pair(axes))


def wavedec2(
    data: Array,
    wavelet: Any,
    mode: Any = "symmetric",
    level: int | None = None,
    axes: Sequence[int] = (-2, -1),
) -> list:
    """The multilevel discrete wavelet transform along two axes.

    Parameters
    ----------
    data, wavelet, mode, level
        As for `wavedecn`.
    axes : pair of int
        The axes to transform.

    Returns
    -------
    list
        ``[cA_n, (cH_n, cV_n, cD_n), ..., (cH_1, cV_1, cD_1)]``.

    Examples
    --------
    >>> gw.wavedec2(np.ones((4, 4)), "haar")[0]
    array([[4.]])
    """
    approximation, *levels = wavedecn(data, wavelet, mode, level, _pair(axes))
    return [approximation, *map(_as_triple, levels)]


def waverec2(coeffs: Sequence[Any], wavelet: Any, mode: Any = "symmetric", axes: Sequence[int] = (-2, -1)) -> Array:
    """Invert `wavedec2`.

    Parameters
    ----------
    coeffs : list
        As from `wavedec2`.
    wavelet, mode, axes
        As given to `wavedec2`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> np.allclose(gw.waverec2(gw.wavedec2(np.eye(8), "haar"), "haar"), np.eye(8))
    True
    """
    if (x := handover.waverec2(coeffs, wavelet, mode, axes)) is not None:
        return x
    check_levels(coeffs)
    return waverecn([coeffs[0], *map(_as_dict, coeffs[1:])], wavelet, mode, _pair(axes))


def swt2(
    data: Array,
    wavelet: Any,
    level: int,
    start_level: int = 0,
    axes: Sequence[int] = (-2, -1),
    trim_approx: bool = False,
    norm: bool = False,
) -> list:
    """The stationary wavelet transform along two axes.

    Parameters
    ----------
    data, wavelet, level, start_level, trim_approx, norm
        As for `swtn`.
    axes : pair of int
        The axes to transform.

    Returns
    -------
    list
        ``(cA, (cH, cV, cD))`` per level, coarsest first; with `trim_approx`, the layout of `wavedec2`.

    Examples
    --------
    >>> gw.swt2(np.ones((5, 7)), "haar", 1)[0][0].shape
    (5, 7)
    """
    levels = swtn(data, wavelet, level, start_level, _pair(axes), trim_approx, norm)
    if trim_approx:
        return [levels[0], *map(_as_triple, levels[1:])]
    return [(bands["aa"], _as_triple(bands)) for bands in levels]


def iswt2(coeffs: Sequence[Any], wavelet: Any, norm: bool = False, axes: Sequence[int] = (-2, -1)) -> Array:
    """Invert `swt2`.

    Parameters
    ----------
    coeffs : list
        As from `swt2`.
    wavelet, norm, axes
        As given to `swt2`.

    Returns
    -------
    array
        The reconstruction.

    Examples
    --------
    >>> np.allclose(gw.iswt2(gw.swt2(np.eye(5), "db2", 2), "db2"), np.eye(5))
    True
    """
    check_levels(coeffs)
    if isinstance(coeffs[0], list | tuple):
        return iswtn([{"aa": low, **_as_dict(details)} for low, details in coeffs], wavelet, _pair(axes), norm)
    return iswtn([coeffs[0], *map(_as_dict, coeffs[1:])], wavelet, _pair(axes), norm)
