"""The decimated transform."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pywt

from gpuwave._checks import as_axes, check_shape, per_axis
from gpuwave._engines import as_array
from gpuwave._engines.bridge import bridged
from gpuwave._engines.stencil import resized
from gpuwave._transforms import handover, steps
from gpuwave._transforms.borders import as_mode
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.operands import as_bands, as_floats, band_axes, check_levels, checked_level
from gpuwave._types import Array, Shape


def _per_axis_settings(axes: Sequence[int], wavelet: Any, mode: Any) -> list[dict[str, Any]]:
    """For each axis, the checked `axis`, `bank` and `mode` that `steps.decimation` and `steps.interpolation` take."""
    banks = per_axis(wavelet, len(axes), "wavelet", as_bank)
    modes = per_axis(mode, len(axes), "mode", as_mode)
    return [{"axis": a, "bank": b, "mode": m} for a, b, m in zip(axes, banks, modes, strict=True)]


def _in_turn(plan: Callable[..., steps.Pass], shape: Shape, settings: list[dict[str, Any]]) -> list[steps.Pass]:
    """The passes that `plan` makes for the settings.

    Each is for the shape that the one before leaves, as an axis may repeat.
    """
    passes = []
    for setting in settings:
        passes.append(plan(shape, **setting))
        shape = resized(shape, passes[-1].axis, passes[-1].length)
    return passes


@handover.first(handover.dwtn)
@bridged
def dwtn(data: Array, wavelet: Any, mode: Any = "symmetric", axes: Any = None) -> dict[str, Array]:
    """One level of the discrete wavelet transform, of any rank.

    Parameters
    ----------
    data : array
        Real or complex. The transform runs where the array lives.
    wavelet : str or pywt.Wavelet, or one per axis
        Any discrete wavelet.
    mode : str, or one per axis
        How the data continue past their ends: one of PyWavelets' nine modes.
    axes : sequence of int, optional
        The axes to transform; all by default.

    Returns
    -------
    dict of arrays
        A key has one letter per axis: 'a' for approximation, 'd' for detail.

    Examples
    --------
    >>> bands = gw.dwtn(np.ones((4, 6)), "haar")
    >>> list(bands), bands["aa"].shape
    (['aa', 'ad', 'da', 'dd'], (2, 3))
    """
    engine, (x,) = as_floats(data)
    settings = _per_axis_settings(as_axes(axes, x.ndim, repeats=True), wavelet, mode)
    return steps.analyse(engine, x, _in_turn(steps.decimation, x.shape, settings))


@handover.first(handover.idwtn)
@bridged
def idwtn(coeffs: Mapping[str, Array | None], wavelet: Any, mode: Any = "symmetric", axes: Any = None) -> Array:
    """Invert `dwtn`.

    Parameters
    ----------
    coeffs : dict of arrays
        As from `dwtn`. A band that is missing or None counts as zeros.
    wavelet, mode, axes
        As given to `dwtn`.

    Returns
    -------
    array
        An axis of odd length comes back one sample longer, as in PyWavelets.

    Examples
    --------
    >>> x = np.arange(24.0).reshape(4, 6)
    >>> np.allclose(gw.idwtn(gw.dwtn(x, "db2"), "db2"), x)
    True
    """
    engine, bands = as_bands(coeffs)
    settings = _per_axis_settings(band_axes(bands, axes, repeats=True), wavelet, mode)
    shape = next(iter(bands.values())).shape
    return steps.synthesise(engine, bands, _in_turn(steps.interpolation, shape, settings[::-1])[::-1])


@bridged
def wavedecn(data: Array, wavelet: Any, mode: Any = "symmetric", level: int | None = None, axes: Any = None) -> list:
    """The multilevel discrete wavelet transform, of any rank.

    Parameters
    ----------
    data, wavelet, mode, axes
        As for `dwtn`.
    level : int, optional
        By default the deepest at which some coefficients are free of border effects.

    Returns
    -------
    list
        The approximation, then one dict of detail bands per level, coarsest first.

    Examples
    --------
    >>> approximation, coarse, fine = gw.wavedecn(np.ones((8, 8)), "haar", level=2)
    >>> approximation.shape, fine["dd"].shape
    ((2, 2), (4, 4))
    """
    x = as_array(data)
    check_shape(x.shape)
    axes = as_axes(axes, x.ndim)
    settings = _per_axis_settings(axes, wavelet, mode)
    deepest = min(pywt.dwt_max_level(x.shape[s["axis"]], s["bank"].length) for s in settings)
    details = []
    for _ in range(checked_level(level, deepest)):
        details.append(dwtn(x, wavelet, mode, axes))
        x = details[-1].pop("a" * len(axes))
    return [x, *reversed(details)]


@bridged
def waverecn(coeffs: Sequence[Any], wavelet: Any, mode: Any = "symmetric", axes: Any = None) -> Array:
    """Invert `wavedecn`.

    Parameters
    ----------
    coeffs : list
        As from `wavedecn`. A band that is missing or None counts as zeros.
    wavelet, mode, axes
        As given to `wavedecn`.

    Returns
    -------
    array
        An axis of odd length comes back one sample longer, as in PyWavelets.

    Examples
    --------
    >>> x = np.arange(256.0).reshape(16, 16)
    >>> np.allclose(gw.waverecn(gw.wavedecn(x, "db2"), "db2"), x)
    True
    """
    check_levels(coeffs)
    x = coeffs[0]
    for details in coeffs[1:]:
        if not isinstance(details, Mapping):
            raise ValueError(f"coeffs must hold one dict of details per level, not {type(details).__name__}")
        present = {key: as_array(band, "coeffs") for key, band in details.items() if band is not None}
        if present:
            key, detail = next(iter(present.items()))
            x = idwtn({**present, "a" * len(key): _without_spare(x, detail.shape)}, wavelet, mode, axes)
        elif x is not None:
            x = idwtn({"a" * len(as_axes(axes, as_array(x).ndim)): x}, wavelet, mode, axes)
    if x is None:
        raise ValueError("coeffs must hold at least one band that is not None")
    return x


def _without_spare(approximation: Array | None, shape: tuple[int, ...]) -> Array | None:
    """An approximation, less the sample that reconstruction adds to an axis of odd length, if its details lack it."""
    if approximation is None:
        return None
    x = as_array(approximation, "coeffs")
    if x.ndim != len(shape):
        return x
    return x[tuple(slice(want if have == want + 1 else None) for have, want in zip(x.shape, shape, strict=True))]
