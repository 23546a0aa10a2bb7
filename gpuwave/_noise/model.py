"""The public description of noise."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gpuwave._checks import as_integer, check_number, per_axis
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.field import Grid, NoiseField
from gpuwave._pieces.layout import Layout
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.frames import wavelet_frame
from gpuwave._types import Window

_PEAK = 0.95


class NoiseModel:
    """How strong the noise is, by frequency, by place and by brightness. `estimate_noise` measures one.

    Pass it to `denoise` as ``noise=``. On data of the shape that it was measured on, all of it applies. On
    other data its spectrum applies, evenly and at the typical level.

    Parameters
    ----------
    sigma : float
        The standard deviation of white, even noise, in the data's units.

    Examples
    --------
    >>> gw.NoiseModel(20)
    NoiseModel(sigma=20, white, even)
    """

    def __init__(self, sigma: float) -> None:
        self._sigma = check_number(sigma, "sigma")
        self._field: NoiseField | None = None
        self._layout: Layout | None = None
        self._padding: tuple[float, ...] = ()
        self._mixes_colours = False
        self._axes: tuple[int, ...] = ()  # those asked for; unrelated slices are measured one by one
        self._weakest = self._sigma

    @property
    def sigma(self) -> float:
        """The noise's standard deviation. If uneven, where it is strong: the 95th percentile of the map."""
        return self._sigma

    @property
    def is_white(self) -> bool:
        """Whether the noise is equally strong at all frequencies."""
        return self._field is None or not self._field.correlated.any()

    @property
    def is_even(self) -> bool:
        """Whether the noise is equally strong everywhere within each item."""
        return self._field is None or not (self._field.has_map | self._field.has_law).any()

    @property
    def grows_with_brightness(self) -> bool:
        """Whether bright parts are noisier than dark ones, as with shot noise, speckle and magnitude MRI."""
        if self._field is None or (law := self._field.law) is None:
            return False
        brightness, factors = (x.reshape(len(x), -1) for x in (law.seen.values, law.as_seen(law.seen.centres)))
        rise = ((brightness - brightness.mean(axis=1, keepdims=True)) * np.log(factors)).mean(axis=1)
        return bool(rise @ self._field.variances > 0)

    @property
    def padding(self) -> tuple[float, ...]:
        """The constants found padding the data. With missing values and the mask, they bound the valid region."""
        return self._padding

    def __repr__(self) -> str:
        words = [f"sigma={self.sigma:.4g}", "white" if self.is_white else "correlated", "even"]
        if not self.is_even:
            words[-1] = f"varying from {self._weakest:.3g} to {self.sigma:.3g}"
        if self.grows_with_brightness:
            words.append("growing with brightness")
        if self.padding:
            words.append("padding " + " and ".join(f"{value:g}" for value in self.padding[:2]))
        return f"NoiseModel({', '.join(words)})"

    def sigma_map(self) -> np.ndarray:
        """The standard deviation of the noise at every sample.

        Returns
        -------
        numpy.ndarray
            Read-only, in the shape of the data measured; a scalar array for a model made from a number.

        Examples
        --------
        >>> gw.estimate_noise(noisy).sigma_map().shape
        (64, 64)
        """
        if self._field is None or self._layout is None:
            return np.asarray(self.sigma)
        field, extent = self._field, self._layout.extent
        relative = field.as_seen([np.arange(length) for length in extent])
        variances = field.variances.reshape(-1, *[1] * len(extent)) * (1 if relative is None else relative.values)
        if self._mixes_colours:
            channels = self._layout.channels
            variances = variances.reshape(-1, channels, *variances.shape[1:]).mean(axis=1).repeat(channels, axis=0)
        full = np.broadcast_to(np.sqrt(variances), (len(variances), *extent))
        return self._layout.unfold(np, full, self._layout.all_items)

    def band_sigmas(self, wavelet: Any, level: int) -> list[dict[str, float]]:
        """The typical noise level in each subband of a wavelet transform.

        Parameters
        ----------
        wavelet : str or pywt.Wavelet
            Any discrete wavelet.
        level : int
            How many levels.

        Returns
        -------
        list of dict
            The details in the layout of `wavedecn`, coarsest first, over the axes that were measured.
            A model made from a number is taken to be for images.

        Examples
        --------
        >>> {key: round(sigma) for key, sigma in gw.NoiseModel(20).band_sigmas("db2", 1)[0].items()}
        {'ad': 20, 'da': 20, 'dd': 20}
        """
        spectrum = self._spectrum(len(self._axes) or 2)
        rank, depth = spectrum.ndim - 1, as_integer(level, "level", least=1)
        if depth > 20:
            raise ValueError(f"level must be 20 or less, not {depth}")
        frame = wavelet_frame(per_axis(wavelet, rank, "wavelet", as_bank), (depth,) * rank, "symmetric", True)
        sigmas = [np.sqrt(band_variances(frame, j, spectrum)[0]) for j in reversed(range(depth))]
        return [{"".join("ad"[c] for c in key): float(sigma[key]) for key in frame.keys(0)} for sigma in sigmas]

    def _spectrum(self, rank: int) -> np.ndarray:
        """The mean over items, in the data's order of axes, for `rank` axes: stack axes come and go first."""
        if self._field is None or self._layout is None:
            return np.full((1,) * (rank + 1), self.sigma**2)
        apart = len(self._axes) - len(self._layout.axes)
        spectrum = (self._field.spectrum.T * _typical_factors(self._field)).T.mean(axis=0)[(None,) * apart]
        surplus = max(len(self._axes) - rank, 0)
        spectrum = spectrum.mean(axis=tuple(range(surplus))).transpose(np.argsort(self._axes[surplus:]))
        return spectrum.reshape((1,) * (rank + 1 - spectrum.ndim) + spectrum.shape)


def _relative(field: NoiseField) -> np.ndarray:
    """(items, places): the variance over the spectrum's."""
    seen = field.as_seen()
    return np.ones((len(field.spectrum), 1)) if seen is None else seen.values.reshape(len(field.spectrum), -1)


def _typical_factors(field: NoiseField) -> np.ndarray:
    """Weighted by noise energy, so that the quiet air around an object does not set the typical level."""
    relative = _relative(field)
    return np.square(relative).sum(axis=1) / relative.sum(axis=1)


def model_of(
    field: NoiseField, layout: Layout, axes: tuple[int, ...], padding: np.ndarray, mixes_colours: bool
) -> NoiseModel:
    """The public form of the noise measured in all items of data in `layout`, when `axes` were asked for."""
    ends = np.quantile(_relative(field), [1 - _PEAK, _PEAK], axis=1)
    weakest, strongest = np.sqrt((field.variances * ends).mean(axis=1)).tolist()
    model = NoiseModel(strongest)
    model._field, model._layout, model._axes, model._weakest = field, layout, axes, weakest
    model._padding, model._mixes_colours = tuple(np.unique(padding[~np.isnan(padding)]).tolist()), mixes_colours
    return model


def typical_sigma(model: NoiseModel) -> float:
    """Over all items, at the mean level weighted by noise energy."""
    return float(np.sqrt(model._spectrum(1).mean()))


def layout_of(model: NoiseModel) -> Layout | None:
    """That of the data that it was measured on."""
    return model._layout


def field_of(model: NoiseModel, layout: Layout, items: Window, mixes_colours: bool) -> NoiseField:
    """The model as it applies to some items of data in `layout`."""
    own, field = model._layout, model._field
    every = np.arange(prod(layout.shape[axis] for axis in layout.item_axes))
    chosen = every.reshape([layout.shape[axis] for axis in layout.item_axes])[items].ravel()
    if own is None or field is None or own.shape != layout.shape or mixes_colours != model._mixes_colours:
        return _even_field(model, layout, len(chosen))
    if own.item_axes == layout.item_axes:
        return field.of_items(chosen).transposed([own.axes.index(axis) for axis in layout.axes])
    if own.axes[1:] == layout.axes and not own.item_axes:
        return _slices_of(field, chosen)
    if layout.axes[1:] == own.axes and not layout.item_axes:
        return _stack_of(field)
    return _even_field(model, layout, len(chosen))


def _even_field(model: NoiseModel, layout: Layout, items: int) -> NoiseField:
    rank = len(layout.axes)
    added = 0 if model._layout is None else max(rank - len(model._axes), 0)
    order = [*range(added), *(added + np.argsort(np.argsort(layout.axes[added:])))]
    return NoiseField(model._spectrum(rank).repeat(items, axis=0)).transposed(order)


def _slices_of(field: NoiseField, slices: np.ndarray) -> NoiseField:
    """A volume's noise, for some of its slices as items."""

    def sliced(grid: Grid) -> Grid:
        return Grid(grid.at(cpu_engine(), [slices], np.float64)[0], grid.centres[1:])

    law = field.law and field.law.of_items(0 * slices)
    return NoiseField(
        field.spectrum.mean(axis=1).repeat(len(slices), axis=0),
        field.place and sliced(field.place),
        law and field.law and replace(law, seen=sliced(field.law.seen)),
    )


def _stack_of(field: NoiseField) -> NoiseField:
    """The noise of slices that were measured one by one, for their volume."""
    seen, spectrum = field.as_seen(), field.spectrum.mean(axis=0)[None, None]
    seen = seen or Grid(
        np.ones((len(field.spectrum), *[1] * (spectrum.ndim - 2))), (np.zeros(1),) * (spectrum.ndim - 2)
    )
    shares = np.maximum(field.variances / max(field.variances.mean(), 1e-300), 1e-6)
    return NoiseField(spectrum, Grid((seen.values.T * shares).T[None], (np.arange(len(shares)), *seen.centres)))
