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

    _stacked = True
    _temporaries = 2
    _measuring_bytes = 100

    def measure(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The weight of the wide state, and the variances of both states with the noise, each as (items, 1)."""
        xp = sample.xp
        engine = sample._engine
        magnitudes, counts = engine.magnitude_quadrature(sample.values)
        # Zeros stand in for missing coefficients. One more zero, with a negative count, takes them out again.
        energy = xp.concat([magnitudes * magnitudes, xp.zeros_like(sample.valid)], axis=1)
        shares = xp.concat([counts, sample.valid - sample.values.shape[1]], axis=1) / sample.valid
        energy_shares = energy * shares
        floor = at_least(xp, sample.sigma**2, TINY)

        def first_posteriors(energy: Array, mean: Array, floor: Array) -> tuple[Array, Array]:
            """A quarter of the coefficients have four times the mean square, and the rest a quarter of it."""
            narrow = xp.maximum(mean / 4, floor)
            wide = xp.maximum(4 * mean, 2 * floor)
            return _posteriors(xp, energy, xp.full_like(mean, 0.25), narrow, wide)

        def fitted(wide_share: Array, narrow_energy: Array, wide_energy: Array, floor: Array) -> tuple[Array, ...]:
            weight = at_most(xp, at_least(xp, wide_share, _LEAST_WEIGHT), 1 - _LEAST_WEIGHT)
            narrow = xp.maximum(narrow_energy / (1 - weight), floor)
            return weight, narrow, xp.maximum(wide_energy / weight, narrow)

        def next_posteriors(energy: Array, *moments: Array) -> tuple[Array, Array]:
            return _posteriors(xp, energy, *fitted(*moments))

        of_narrow, of_wide = engine.pointwise(
            first_posteriors, energy, xp.sum(energy_shares, axis=1, keepdims=True), floor
        )
        for iteration in range(_ITERATIONS):
            moments = (
                engine.dot(of_wide, shares),
                engine.dot(of_narrow, energy_shares),
                engine.dot(of_wide, energy_shares),
            )
            if iteration + 1 < _ITERATIONS:
                of_narrow, of_wide = engine.pointwise(next_posteriors, energy, *moments, floor)
        weight, narrow, wide = (xp.astype(x, sample.values.dtype) for x in engine.pointwise(fitted, *moments, floor))
        return weight, narrow, wide

    def removed(self, band: Band, measured: Any) -> Array:
        """Each coefficient less its posterior mean."""

        def shrink(y: Array, sigma: Array, weight: Array, narrow: Array, wide: Array) -> Array:
            of_narrow, of_wide = _posteriors(band.xp, y * y, weight, narrow, wide)
            return y * (of_wide * (sigma**2 / wide) + of_narrow * (sigma**2 / narrow))

        return band.pointwise(shrink, band.values, band.sigma, *map(band.per_item, measured))


def _posteriors(xp: Namespace, energy: Array, weight: Array, narrow: Array, wide: Array) -> tuple[Array, Array]:
    """The probabilities that a coefficient whose square is `energy` came from the narrow and from the wide state."""
    prior = xp.log(weight / (1 - weight)) + (xp.log(narrow) - xp.log(wide)) / 2
    of_wide = 0.5 + 0.5 * xp.tanh(prior / 2 + energy * ((1 / narrow - 1 / wide) / 4))  # a sigmoid of the log odds
    return 1 - of_wide, of_wide
