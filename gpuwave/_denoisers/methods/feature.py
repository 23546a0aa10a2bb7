"""Feature-adaptive shrinkage."""

from dataclasses import dataclass
from math import log
from numbers import Integral
from typing import Any

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Band, Method
from gpuwave._engines.limits import TINY
from gpuwave._types import Array


@dataclass(frozen=True)
class Feature(Method):
    """Feature-adaptive shrinkage (``"feature"``): keep coefficients whose surroundings have energy.

    With ``s2`` the mean square over the window and ``limit = 4 sigma**2 ln(window)``, a coefficient is scaled
    by ``1 - alpha * limit / s2`` where ``s2 >= beta * limit``, and is zero elsewhere.

    Parameters
    ----------
    window : int
        The window's side: odd, and 3 or more.
    alpha, beta : float
        The paper's constants.

    References
    ----------
    Xiao and Zhang, "A comparative study on thresholding methods in wavelet-based image denoising", 2011,
    equations (9) and (10).

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Feature(window=7)).shape
    (64, 64)
    """

    window: int = 5
    alpha: float = 0.1
    beta: float = 0.3

    _temporaries = 3

    def __post_init__(self) -> None:
        if not isinstance(self.window, Integral) or self.window < 3 or self.window % 2 == 0:
            raise ValueError(f"window must be an odd integer of 3 or more, not {self.window!r}")
        check_number(self.alpha, "alpha")
        check_number(self.beta, "beta")
        object.__setattr__(self, "neighbours", self.window // 2)

    def removed(self, band: Band, measured: Any) -> Array:
        """``alpha * limit / s2`` of each coefficient whose surroundings have enough energy, and all of the others."""
        xp = band.xp
        alpha = float(self.alpha)
        beta = float(self.beta)

        def shrink(values: Array, energy: Array, sigma: Array) -> Array:
            limit = 4 * log(self.window) * sigma**2
            is_kept = xp.astype(energy >= beta * limit, values.dtype)
            return values * ((1 - is_kept) + alpha * limit * is_kept / (energy + TINY))

        energy = band.local_mean(band.pointwise(xp.square, band.values), self.neighbours)
        return band.pointwise(shrink, band.values, energy, band.sigma)
