"""The amplitude-scale-invariant Bayes estimator."""

from dataclasses import dataclass
from math import sqrt
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method


@dataclass(frozen=True)
class ABE(Method):
    """The amplitude-scale-invariant Bayes estimator (``"abe"``): the garrote at ``sqrt(3) * sigma``.

    References
    ----------
    Figueiredo and Nowak, "Bayesian wavelet-based image estimation using noninformative priors", 1999.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.ABE()).shape
    (64, 64)
    """

    rule = "garrote"
    _temporaries = 0
    _measuring_bytes = 8

    def threshold(self, band: Band, measured: Any) -> Any:
        """``sqrt(3) * sigma``, at which the garrote is the paper's rule."""
        return band.sigma * sqrt(3)
