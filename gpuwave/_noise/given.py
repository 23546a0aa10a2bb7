"""Noise that the caller knows, beyond one number: a sigma for each item or each sample, or a camera's shot noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpuwave._engines.limits import at_least
from gpuwave._engines.portable.regions import as_column
from gpuwave._engines.stencil import dct_matrix, gaussian, gaussian_radius
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._noise.probe import MOST_UNEQUAL, probed_positions
from gpuwave._pieces.interface import Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._types import Array, Window

# Gaussian sigmas in samples, for signals and for planes.
_COUNTS_BLUR = {1: 8.0, 2: 2.0}  # Both take in about 30 to 50 samples, as the default's finest filters do.
_VARIANCE_BLUR = {1: 4.0, 2: 1.0}  # A coefficient's noise is that of the samples around it.
_DARKEST = 0.03  # photons: no sample's expected count is taken for less, or a lone photon would pass for a source
_SPARSELY = 4  # One in so many of the probe's rows and columns is read in every slice.
_LEAST_VARIANCE = 1e-30  # keeps precisions within single precision


class GivenNoise(ABC):
    """White noise of a known level. Its variance is that of its item, over a relative precision at each sample."""

    arrays = 0  # how many floats for each sample of a tile it may hold at once

    @property
    def has_map(self) -> bool:
        """Whether the gain network should expect Gaussian noise whose level varies from place to place."""
        return False

    @property
    def is_signal_dependent(self) -> bool:
        """Whether it should expect noise that grows with the signal, and may be as skewed as that of sparse counts."""
        return False

    @abstractmethod
    def variances(self, layout: Layout, items: Window, preprocessing: Preprocessing) -> np.ndarray:
        """The variance of each of some `items`, in preprocessed units."""

    @abstractmethod
    def is_alike_in_channels(self, layout: Layout) -> bool:
        """Whether the channels of a colour picture may be mixed."""

    def relative_precision(
        self, piece: Piece, preprocessing: Preprocessing, x: Array, valid: Array | None
    ) -> Array | None:
        """The item's variance over that at each of a tile's preprocessed samples `x`; None if they are equal.

        `x` is (items, ...), with margins. `valid` has none.
        """
        return None

    def reach(self, rank: int) -> int:
        """How many samples away, within its plane, `relative_precision` looks."""
        return 0


@dataclass(frozen=True, eq=False)
class SigmaByItem(GivenNoise):
    """One standard deviation for each item."""

    sigmas: np.ndarray  # broadcasts to the data, and has a length of 1 along the transformed axes

    def variances(self, layout: Layout, items: Window, preprocessing: Preprocessing) -> np.ndarray:
        """The squared sigmas. In a colour picture, each opponent channel has its share of all three."""
        window = layout.index(items, [slice(1)] * len(layout.axes))
        sigmas = layout.fold(np, np.broadcast_to(self.sigmas, layout.shape)[window]).ravel()
        variances = np.square(sigmas / preprocessing.scales)
        if preprocessing.colours:
            by_picture = variances.reshape(-1, preprocessing.colours)
            by_picture[:, :3] = by_picture[:, :3] @ np.square(dct_matrix(3)).T
        return variances

    def is_alike_in_channels(self, layout: Layout) -> bool:
        """Whether no colour is far noisier than another."""
        colours = np.moveaxis(self.sigmas, layout.channel_axis or 0, 0)[:3]
        return bool((colours.max(axis=0) <= MOST_UNEQUAL * colours.min(axis=0)).all())


@dataclass(frozen=True)
class SigmaMap(GivenNoise):
    """A standard deviation for each sample. It travels with the data, as `Source.sigma`."""

    differs_by_channel: bool
    arrays = 7

    @property
    def has_map(self) -> bool:
        """It has."""
        return True

    def variances(self, layout: Layout, items: Window, preprocessing: Preprocessing) -> np.ndarray:
        """Ones: the whole level is in the precision."""
        return np.ones(preprocessing.items)

    def is_alike_in_channels(self, layout: Layout) -> bool:
        """Whether one map serves them all."""
        return not self.differs_by_channel

    def jumps_between_slices(self, first: Items, layout: Layout) -> bool:
        """Whether any slice of the `first` volume is far noisier than the next, which would catch its noise."""
        if first.engine.hides_values:
            return False
        _, rows, columns = probed_positions(layout.extent)
        sample = first.read([slice(0, layout.extent[0]), rows[::_SPARSELY], columns[::_SPARSELY]])
        sigmas = first.engine.to_host(sample.sigma)[0]
        sigmas = np.where(np.isfinite(sigmas) & (sigmas > 0), sigmas, np.nan)
        ratios = (sigmas[1:] / sigmas[:-1]).reshape(len(sigmas) - 1, -1)
        jumps = (ratios > MOST_UNEQUAL) | (ratios < 1 / MOST_UNEQUAL)
        return bool((2 * jumps.sum(axis=1) > np.isfinite(ratios).sum(axis=1)).any())

    def relative_precision(self, piece: Piece, preprocessing: Preprocessing, x: Array, valid: Array | None) -> Array:
        """1 over the map's variance, slightly blurred. Invalid samples take that of the valid ones nearby."""
        engine = piece.engine
        xp = engine.xp
        wrap = preprocessing.region.wrap
        rank = x.ndim - 1
        sigma = xp.astype(piece.data.sigma, engine.widest_float if preprocessing.narrows else x.dtype, copy=False)
        sigma = preprocessing.narrowed(engine, engine.rescale(sigma, None, preprocessing.scale))
        if valid is not None:
            sigma = engine.fill_invalid(sigma, valid, as_column(engine, np.zeros(x.shape[0]), x), wrap)
        variance = engine.pointwise(xp.square, sigma)
        variance = engine.pad(variance, [(span.before, span.after) for span in piece.tile], wrap)
        variance = engine.blur(variance, gaussian(_VARIANCE_BLUR[min(rank, 2)], wrap), rank)
        return engine.pointwise(lambda variance: 1 / (variance + _LEAST_VARIANCE), variance)

    def reach(self, rank: int) -> int:
        """That of the blur."""
        return gaussian_radius(_VARIANCE_BLUR[min(rank, 2)])


@dataclass(frozen=True)
class ShotNoise(GivenNoise):
    """Poisson-Gaussian noise, of variance ``gain * (mean - offset) + read_noise**2``. All are in the data's units."""

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0
    arrays = 2

    @property
    def has_map(self) -> bool:
        """Read noise of a photon or more hides single photons, and leaves nearly Gaussian noise of a known level."""
        return self.read_noise >= self.gain

    @property
    def is_signal_dependent(self) -> bool:
        """With less read noise, dark parts hold sparse counts."""
        return not self.has_map

    def sigma_at(self, mean: np.ndarray) -> np.ndarray:
        """The standard deviation of samples with that `mean`."""
        return np.sqrt(self.gain * np.maximum(mean - self.offset, 0) + self.read_noise**2)

    def variances(self, layout: Layout, items: Window, preprocessing: Preprocessing) -> np.ndarray:
        """That of one photon."""
        return np.square(self.gain / preprocessing.scales)

    def is_alike_in_channels(self, layout: Layout) -> bool:
        """No: each channel's noise follows its own brightness."""
        return False

    def relative_precision(self, piece: Piece, preprocessing: Preprocessing, x: Array, valid: Array | None) -> Array:
        """1 over the variance in squared photons, from the mean count nearby."""
        engine = piece.engine
        rank = x.ndim - 1
        brightness = engine.blur(x, gaussian(_COUNTS_BLUR[min(rank, 2)], preprocessing.region.wrap), rank)
        black = as_column(engine, (self.offset - preprocessing.offsets) / preprocessing.scales, x)
        photons_per_unit = as_column(engine, preprocessing.scales / self.gain, x)
        in_the_dark = _DARKEST + (self.read_noise / self.gain) ** 2

        def precision(brightness: Array, black: Array, photons_per_unit: Array) -> Array:
            return 1 / (at_least(engine.xp, (brightness - black) * photons_per_unit, 0.0) + in_the_dark)

        return engine.pointwise(precision, brightness, black, photons_per_unit)

    def reach(self, rank: int) -> int:
        """That of the blur."""
        return gaussian_radius(_COUNTS_BLUR[min(rank, 2)])
