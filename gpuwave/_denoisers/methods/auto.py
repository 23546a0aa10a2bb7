"""The name of the default. By itself it selects `_denoisers.default`; its threshold serves the dyadic variant."""

from dataclasses import dataclass
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method
from gpuwave._engines.rules import bayes_threshold
from gpuwave._types import Array

# Times sigma**2 / sigma_x. Rules that spare large coefficients need a higher threshold for the same effect.
_LOCAL_THRESHOLD = {"soft": 1.4, "firm": 1.6, "garrote": 1.8, "hard": 2.4}


@dataclass(frozen=True)
class Auto(Method):
    """The default (``"auto"``): a fast, trained estimator. Its results may improve in any release.

    In each of two passes, it splits the data with an undecimated DCT filter bank, and scales each coefficient by a gain
    from 0 to 1. A small trained network sets the gain, from the coefficients around it and the noise that
    `estimate_noise` finds. `Best` makes more passes.
    Given a `wavelet`, `level` or `rule`, or without translation invariance, it uses a dyadic wavelet transform,
    and BayesShrink thresholds from the energy around each coefficient. That is much weaker, so the first three warn.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Auto()).shape
    (64, 64)
    """

    neighbours = 2
    _temporaries = 3

    def threshold(self, band: Band, measured: Any) -> Array:
        """BayesShrink's threshold for each coefficient, from the mean square of its neighbourhood."""
        xp = band.xp
        factor = _LOCAL_THRESHOLD[band._rule]
        energy = band.local_mean(band.pointwise(xp.square, band.values), self.neighbours)
        return band.pointwise(lambda mean, sigma: factor * bayes_threshold(xp, mean, sigma), energy, band.sigma)
