"""The independent mixture prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._engines.limits import TINY, at_least, at_most
from gpuwave._types import Array, Namespace

_ITERATIONS = 30  # fixed, so that no test of convergence waits for the device
_LEAST_WEIGHT = 1e-6  # of either state, so that the log odds stay finite
_States = tuple[Array, ...]  # the weight of the wide state, and the variances of the narrow and of the wide one


@dataclass(frozen=True)
class Mixture(Method):
    """The independent mixture prior (``"mixture"``).

    Each band is two zero-mean Gaussians plus the noise, fitted by expectation-maximisation. The estimate is
    the posterior mean.

    References
    ----------
    Figueiredo and Nowak, "Bayesian wavelet-based image estimation using noninformative priors", 1999, which
    compares with it, after Crouse, Nowak and Baraniuk.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Mixture()).shape
    (64, 64)
    """

    _stacked = True
    _temporaries = 2

    def measure(self, sample: Sample) -> _States:
        """The weight of the wide state, and the variances of both states with the noise, each as (items, 1)."""
        xp = sample.xp
        engine = sample._engine
        dot = engine.dot
        magnitudes, counts = engine.magnitude_quadrature(sample.values)
        # Zeros stand in for missing coefficients. One more zero, with a negative count, takes them out again.
        missing = xp.astype(sample.values.shape[1] - sample.valid, counts.dtype)
        energy = xp.concat([magnitudes * magnitudes, xp.zeros_like(missing)], axis=1)
        counts = xp.concat([counts, -missing], axis=1)
        total_energy = energy * counts
        floor = at_least(xp, sample.sigma**2, TINY)

        def start(all_energy: Array, valid: Array, floor: Array) -> _States:
            """A quarter of the coefficients have four times the mean square, and the rest a quarter of it."""
            mean = all_energy / valid
            return xp.full_like(mean, 0.25), xp.maximum(mean / 4, floor), xp.maximum(4 * mean, 2 * floor)

        def maximise(
            wide_count: Array, narrow_energy: Array, wide_energy: Array, valid: Array, floor: Array
        ) -> _States:
            weight = at_most(xp, at_least(xp, wide_count / valid, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
            narrow = xp.maximum(narrow_energy / valid / (1 - weight), floor)
            return weight, narrow, xp.maximum(wide_energy / valid / weight, narrow)

        def expect(fit: Callable[..., _States], energy: Array, *sums: Array) -> tuple[Array, Array]:
            of_wide = _posterior_of_wide(xp, energy, *(xp.astype(x, energy.dtype) for x in fit(*sums)))
            return 1 - of_wide, of_wide

        # Each fit runs within the next expectation, which saves a GPU a launch.
        fit: Callable[..., _States] = start
        sums = [dot(energy, counts)]
        for _ in range(_ITERATIONS):
            of_narrow, of_wide = engine.pointwise(partial(expect, fit), energy, *sums, sample.valid, floor)
            sums = [dot(of_wide, counts), dot(of_narrow, total_energy), dot(of_wide, total_energy)]
            fit = maximise
        return tuple(xp.astype(x, energy.dtype) for x in engine.pointwise(maximise, *sums, sample.valid, floor))

    def removed(self, band: Band, measured: Any) -> Array:
        """Each coefficient less its posterior mean."""

        def shrink(y: Array, sigma: Array, weight: Array, narrow: Array, wide: Array) -> Array:
            if_narrow = sigma**2 / narrow
            if_wide = sigma**2 / wide
            return y * (if_narrow + _posterior_of_wide(band.xp, y * y, weight, narrow, wide) * (if_wide - if_narrow))

        return band.pointwise(shrink, band.values, band.sigma, *map(band.per_item, measured))


def _posterior_of_wide(xp: Namespace, energy: Array, weight: Array, narrow: Array, wide: Array) -> Array:
    """The probability that a coefficient whose square is `energy` came from the wide state."""
    log_odds_against = xp.log((1 - weight) / weight) + (xp.log(wide) - xp.log(narrow)) / 2  # for a coefficient of 0
    return 1 / (1 + xp.exp(log_odds_against - energy * ((1 / narrow - 1 / wide) / 2)))
