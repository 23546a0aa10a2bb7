"""Spatially adaptive thresholds by context modelling."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._engines.portable.context import MOST_FEATURES, Neighbourhood
from gpuwave._types import Array, Window

_FEWEST = 50  # coefficients on each side of the moving window, as in the paper


@dataclass(frozen=True)
class Context(Method):
    """Context modelling (``"context"``): BayesShrink with a signal variance for every coefficient.

    A coefficient's context is the least-squares prediction of its magnitude from those of its neighbours and
    its parent. Its variance is the mean square of the coefficients nearest to it in context, which is tabulated
    at 512 contexts and interpolated. Neighbours share weights: one for the pair along each axis, and one for
    the rest of the surrounding box.

    Parameters
    ----------
    window : float
        The share of the band on each side of the moving window.

    References
    ----------
    Chang, Yu and Vetterli, "Spatially adaptive wavelet thresholding with context modeling for image
    denoising", 1998, section 2.2: AdaptDWT and AdaptNS.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Context(window=0.05)).shape
    (64, 64)
    """

    window: float = 0.1

    neighbours = 1
    _uses_parent = True
    _features = MOST_FEATURES
    _temporaries = 12
    _measuring_bytes = 64

    def __post_init__(self) -> None:
        check_number(self.window, "window", most=1)

    def observe(self, band: Band) -> Sequence[Array]:
        """The magnitudes around each coefficient, which its context is a weighted sum of."""
        shape = band.values.shape
        features = band._engine.context_features(_neighbourhood(band), tuple(slice(0, n) for n in shape[1:]))
        return [band.xp.reshape(feature, shape) for feature in features]

    def measure(self, sample: Sample) -> tuple[Array, Array]:
        """The weights of the features, as (items, features), and the table of mean squares, as (items, knots + 1)."""
        engine = sample._engine
        window = float(self.window)

        def on_each_side(valid: Array, count: Array) -> Array:
            return sample.xp.maximum(window * valid, _FEWEST * valid / count)

        side = engine.pointwise(on_each_side, sample.valid, sample.count)
        weights = engine.context_weights(sample.features, sample.values, sample.valid)
        return weights, engine.context_table(sample.features, weights, sample.values, sample.valid, side)

    def threshold(self, band: Band, measured: Any) -> Array:
        """BayesShrink's threshold for each coefficient, with its mean square interpolated in the table."""
        weights, table = measured
        if self._has_own_features:
            return band._engine.thresholds_from_features(self.observe(band), weights, table, band.sigma)
        return band._engine.context_thresholds(_neighbourhood(band), weights, table, band.sigma)

    def _removed_by_rule(self, band: Band, measured: Any) -> Array:
        """What the band's rule removes. Unless `threshold` or `observe` was replaced, no thresholds are stored."""
        if type(self).threshold is not _BUILT_IN_THRESHOLD or self._has_own_features:
            return super()._removed_by_rule(band, measured)
        weights, table = measured
        return band._engine.removed_by_context(_neighbourhood(band), weights, table, band.sigma, band._rule)

    def _features_in(self, band: Band, window: Window, copy: bool | None) -> Sequence[Array]:
        """The features in a `window` of each item. The others are not computed."""
        if self._has_own_features:
            return super()._features_in(band, window, copy)
        return band._engine.context_features(_neighbourhood(band), window)

    @property
    def _has_own_features(self) -> bool:
        """Whether a subclass has replaced `observe`."""
        return type(self).observe is not Context.observe


_BUILT_IN_THRESHOLD = Context.threshold  # to tell when it has been replaced, in a subclass or on the class itself


def _neighbourhood(band: Band) -> Neighbourhood:
    """The band, with its parent and the spacing of its neighbours."""
    return Neighbourhood(band.values, band._parent, band._spacings, band._wrap)
