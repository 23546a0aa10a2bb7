"""The independent mixture prior."""

from dataclasses import dataclass
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._engines.limits import TINY, at_least, at_most
from gpuwave._types import Array, Namespace

_ITERATIONS = 30  # fixed, so that no test of convergence waits for the device
_LEAST_WEIGHT = 1e-6  # of either state, so that the log odds stay finite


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

    _temporaries = 2

    def measure(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The weight of the wide state, and the variances of both states with the noise, each as (items, 1)."""
        xp = sample.xp
        dot = sample._engine.dot
        floor = at_least(sample.xp, sample.sigma**2, TINY)
        energy = sample.values * sample.values
        mean = sample.mean_square()
        counted = xp.ones_like(energy) if sample._mask is None else sample._mask
        # The start: a quarter of the coefficients, with four times the mean square, and the rest with a quarter of it.
        weight = xp.full_like(mean, 0.25)
        narrow = xp.maximum(mean / 4, floor)
        wide = xp.maximum(4 * mean, 2 * floor)
        for _ in range(_ITERATIONS):
            posterior = _posterior_of_wide(xp, energy, *(xp.astype(x, energy.dtype) for x in (weight, narrow, wide)))
            weight = at_most(xp, at_least(xp, dot(posterior, counted) / sample.valid, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
            wide_energy = dot(posterior, energy) / sample.valid
            narrow = xp.maximum(dot(1 - posterior, energy) / sample.valid / (1 - weight), floor)
            wide = xp.maximum(wide_energy / weight, narrow)
        return weight, narrow, wide

    def removed(self, band: Band, measured: Any) -> Array:
        """Each coefficient less its posterior mean."""

        def shrink(y: Array, variance: Array, weight: Array, narrow: Array, wide: Array) -> Array:
            posterior = _posterior_of_wide(band.xp, y * y, weight, narrow, wide)
            return y * (posterior * (variance / wide) + (1 - posterior) * (variance / narrow))

        return band._engine.pointwise(shrink, band.values, band.sigma**2, *map(band.per_item, measured))


def _posterior_of_wide(xp: Namespace, energy: Array, weight: Array, narrow: Array, wide: Array) -> Array:
    """The probability that a coefficient whose square is `energy` came from the wide state: a sigmoid, by tanh."""
    prior = xp.log(weight / (1 - weight)) + (xp.log(narrow) - xp.log(wide)) / 2
    return 0.5 + 0.5 * xp.tanh(prior / 2 + energy * ((1 / narrow - 1 / wide) / 4))
