"""Minimum description length under a Laplacian prior."""

from dataclasses import dataclass
from functools import cache
from math import pi, sqrt

import numpy as np

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.formulas import mask_length
from gpuwave._denoisers.methods.ranking import ranking_of
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import Cuts
from gpuwave._types import Array, Namespace

_ROUNDS = 3  # of choosing k and fitting the Laplacian in turn
_FIRST_CUT = 2.0  # sigmas: the threshold that they start from
_ERFCX_DEGREE = 10  # of the polynomial for erfcx, which is then good to 1e-7
_WEAKEST = 1e-2  # the least signal variance, over the noise's


@dataclass(frozen=True)
class LaplaceMDL(Method):
    """Laplacian MDL (``"laplace-mdl"``).

    In each band keep the k largest coefficients, to minimise the cost of coding them as Laplacian plus noise,
    the others as noise, and the mask at its entropy. The Laplacian is fitted to the variance of those kept:
    k and the fit take three turns, starting from the coefficients above 2 sigma. Keeping all needs no mask,
    and would win on pure noise; so k is at most half in a band with less signal than noise.

    References
    ----------
    Our formulation after Hansen and Yu, not checked against their paper.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.LaplaceMDL()).shape
    (64, 64)
    """

    rule = "hard"
    _stacked = True
    _temporaries = 0

    def measure(self, sample: Sample) -> Array:
        """Each item's hard threshold, as (items, 1)."""
        xp = sample.xp
        pointwise = sample._engine.pointwise
        ranking = ranking_of(sample)
        sigma = at_least(xp, sample.sigma, sqrt(TINY))
        most = xp.where(sample.mean_square() > 2 * sigma**2, sample.valid, sample.valid / 2)

        def fitted_rate(count: Array, energy: Array, sigma: Array) -> Array:
            return xp.sqrt(2 / at_least(xp, energy / sigma**2 / at_least(xp, count, 1.0) - 1, _WEAKEST))

        def loss(magnitude: Array, rate: Array, sigma: Array, *_: Array) -> Array:
            return _log_likelihood_ratio(xp, magnitude / sigma, rate)

        def code_length(cuts: Cuts, rate: Array, sigma: Array, valid: Array, most: Array) -> Array:
            kept = xp.minimum(cuts.kept, valid)  # Zeros stand in for missing coefficients, and do not count.
            return xp.where(kept <= most, mask_length(xp, kept, valid) + cuts.dropped_loss, xp.inf)

        kept = ranking.above(_FIRST_CUT * sigma)
        for _ in range(_ROUNDS):
            rate = pointwise(fitted_rate, *kept, sigma)
            cut = ranking.least(code_length, rate, sigma, sample.valid, most, loss=loss, is_smooth=True)
            kept = cut.kept, cut.kept_energy
        return xp.astype(xp.where(cut.kept > 0, cut.midway, 2 * cut.largest_dropped), sample.values.dtype)


def _log_likelihood_ratio(xp: Namespace, y: Array, rate: Array) -> Array:
    """ln of the density of `y` as Laplacian plus unit noise, over its density as unit noise."""
    near = _log_erfcx(xp, (rate - y) / sqrt(2))
    far = _log_erfcx_of_positive(xp, (rate + y) / sqrt(2))
    return xp.log(rate * (sqrt(2 * pi) / 4)) + near + xp.log(1 + xp.exp(far - near))


def _log_erfcx(xp: Namespace, z: Array) -> Array:
    """``ln(exp(z**2) * erfc(z))``, which the array API lacks, to 1e-7."""
    mirrored = _log_erfcx_of_positive(xp, xp.abs(z))
    return xp.where(z >= 0, mirrored, z * z + xp.log(2 - xp.exp(mirrored - z * z)))


def _log_erfcx_of_positive(xp: Namespace, z: Array) -> Array:
    """`_log_erfcx`, where `z` is not negative."""
    t = 2 / (2 + z)
    variable = 2 * t - 1
    series, *others = _erfcx_polynomial()
    for coefficient in others:
        series = series * variable + coefficient
    return xp.log(t) + series


@cache
def _erfcx_polynomial() -> list[float]:
    """The coefficients of ``ln(erfcx(z) / t)`` in ``2 t - 1``, with ``t = 2 / (2 + z)``, from the highest power."""
    from scipy.special import erfcx

    nodes = np.polynomial.chebyshev.chebpts1(_ERFCX_DEGREE + 1)
    t = (nodes + 1) / 2
    return np.polyfit(nodes, np.log(erfcx(2 / t - 2) / t), _ERFCX_DEGREE).tolist()
