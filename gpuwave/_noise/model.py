"""The public description of noise."""

from math import prod
from typing import Any

import numpy as np

from gpuwave._checks import as_integer, check_number, per_axis
from gpuwave._engines.select import cpu_engine
from gpuwave._noise.field import NoiseField
from gpuwave._pieces.layout import Layout
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.frames import wavelet_frame
from gpuwave._types import Window

_PEAK = 0.95


class NoiseModel:
    """How strong the noise is, by frequency and by place. `estimate_noise` measures one.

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
        return self._field is None or self._field.levels is None

    @property
    def padding(self) -> tuple[float, ...]:
        """The constants found padding the data. With missing values and the mask, they bound the valid region."""
        return self._padding

    def __repr__(self) -> str:
        words = [f"sigma={self.sigma:.4g}", "white" if self.is_white else "correlated", "even"]
        if self._field is not None and self._field.levels is not None:
            local = self._field.levels.reshape(len(self._field.levels), -1) * self._field.variances[:, None]
            words[-1] = "varying from {:.3g} to {:.3g}".format(*np.sqrt(np.quantile(local, [1 - _PEAK, _PEAK])))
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
        variances = field.variances
        if self._mixes_colours:
            variances = variances.reshape(-1, self._layout.channels).mean(axis=1).repeat(self._layout.channels)
        sigma = np.sqrt(variances).reshape(-1, *[1] * len(extent))
        local = field.local(cpu_engine(), [np.arange(length) for length in extent], 0.5, np.float64)
        full = np.broadcast_to(sigma if local is None else sigma * local, (len(sigma), *extent))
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
        spectrum = self._spectrum(2 if self._layout is None else len(self._layout.axes))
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
        surplus = max(len(self._layout.axes) - rank, 0)
        spectrum = self._field.spectrum.mean(axis=tuple(range(surplus + 1))).transpose(
            np.argsort(self._layout.axes[surplus:])
        )
        return spectrum.reshape((1,) * (rank + 1 - spectrum.ndim) + spectrum.shape)


def model_of(field: NoiseField, layout: Layout, padding: np.ndarray, mixes_colours: bool) -> NoiseModel:
    """The public form of the noise measured in all items of data in `layout`."""
    peaks = 1 if field.levels is None else np.quantile(field.levels.reshape(len(field.levels), -1), _PEAK, axis=1)
    model = NoiseModel(float(np.sqrt((field.variances * peaks).mean())))
    model._field, model._layout, model._mixes_colours = field, layout, mixes_colours
    model._padding = tuple(np.unique(padding[~np.isnan(padding)]).tolist())
    return model


def typical_sigma(model: NoiseModel) -> float:
    """Over all items, at the mean level weighted by noise energy."""
    return float(np.sqrt(model._spectrum(1).mean()))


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
    return _even_field(model, layout, len(chosen))


def _even_field(model: NoiseModel, layout: Layout, items: int) -> NoiseField:
    rank = len(layout.axes)
    added = 0 if model._layout is None else max(rank - len(model._layout.axes), 0)
    order = [*range(added), *(added + np.argsort(np.argsort(layout.axes[added:])))]
    return NoiseField(model._spectrum(rank).repeat(items, axis=0)).transposed(order)


def _slices_of(field: NoiseField, slices: np.ndarray) -> NoiseField:
    """A volume's noise, for some of its slices as items."""
    spectrum = field.spectrum.mean(axis=1).repeat(len(slices), axis=0)
    if field.levels is None:
        return NoiseField(spectrum)
    places = np.interp(slices, field.centres[0], np.arange(len(field.centres[0])))
    return NoiseField(spectrum, cpu_engine().resample(field.levels[0], 0, places), field.centres[1:])
