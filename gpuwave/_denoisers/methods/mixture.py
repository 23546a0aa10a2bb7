"""The independent mixture prior."""

from dataclasses import dataclass
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._engines.limits import TINY, at_least, at_most
from gpuwave._types import Array, Namespace

_ITERATIONS = 30  # fixed, so that no test of convergence waits for the device


@dataclass(frozen=True)
class Mixture(Method):
    """The independent mixture prior (``"mixture"``).

    Each band is two zero-mean Gaussians plus the noise, fitted by expectation-maximisation. The estimate is
    the posterior mean.

    References
    ----------
    Figueiredo and Nowak, 1999, which compares with it, after Crouse, Nowak and Baraniuk.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Mixture()).shape
    (64, 64)
    """

    _temporaries = 2

    def measure(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The weight of the wide state, and the variances of both with the noise."""
        xp, dot, floor = sample.xp, sample._engine.dot, at_least(sample.xp, sample.sigma**2, TINY)
        energy, mean = sample.values * sample.values, sample.mean_square()
        counted = xp.ones_like(energy) if sample._mask is None else sample._mask
        weight, narrow, wide = (
            xp.full_like(mean, 0.25),
            xp.maximum(mean / 4, floor),
            xp.maximum(4 * mean, 2 * floor),
        )
        for _ in range(_ITERATIONS):
            chance = _chance_of_wide(xp, energy, *(xp.astype(x, energy.dtype) for x in (weight, narrow, wide)))
            weight = at_most(xp, at_least(xp, dot(chance, counted) / sample.valid, 1e-6), 1 - 1e-6)
            wide_energy = dot(chance, energy) / sample.valid
            narrow = xp.maximum(dot(1 - chance, energy) / sample.valid / (1 - weight), floor)
            wide = xp.maximum(wide_energy / weight, narrow)
        return weight, narrow, wide

    def removed(self, band: Band, measured: Any) -> Array:
        def shrink(y: Array, variance: Array, weight: Array, narrow: Array, wide: Array) -> Array:
            chance = _chance_of_wide(band.xp, y * y, weight, narrow, wide)
            return y * (chance * (variance / wide) + (1 - chance) * (variance / narrow))

        return band._engine.pointwise(shrink, band.values, band.sigma**2, *map(band.per_item, measured))


def _chance_of_wide(xp: Namespace, energy: Array, weight: Array, narrow: Array, wide: Array) -> Array:
    prior = xp.log(weight / (1 - weight)) + (xp.log(narrow) - xp.log(wide)) / 2
    return 0.5 + 0.5 * xp.tanh(prior / 2 + energy * ((1 / narrow - 1 / wide) / 4))
