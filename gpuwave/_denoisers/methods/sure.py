"""SureShrink."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.formulas import at_minimum
from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array


@dataclass(frozen=True)
class Sure(Method):
    """SureShrink (``"sure"``): the soft threshold that minimises Stein's unbiased risk estimate in each band.

    Parameters
    ----------
    hybrid : bool
        Cap it at the band's universal threshold, and use that where the band is too sparse to trust the
        estimate. False gives pure SURE.

    References
    ----------
    Chang, Yu and Vetterli, "Adaptive wavelet thresholding for image denoising and compression", 2000,
    equation (34), after Donoho and Johnstone.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Sure(hybrid=False)).shape
    (64, 64)
    """

    hybrid: bool = True

    _temporaries = 0
    _measuring_bytes = 72

    def measure(self, sample: Sample) -> Array:
        xp, n, threshold = sample.xp, sample.count, _least_risk(sample)
        if not self.hybrid:
            return threshold
        universal = sample.sigma * xp.sqrt(2 * xp.log(n))
        excess = sample.mean_square() / at_least(xp, sample.sigma**2, TINY) - 1
        return xp.where(excess <= xp.log2(n) ** 1.5 / xp.sqrt(n), universal, xp.minimum(threshold, universal))


def _least_risk(sample: Sample) -> Array:
    """The risk is least at zero or at some magnitude. Missing values are zeros, and only shift it."""
    xp = sample.xp
    sizes = xp.astype(xp.sort(xp.abs(sample.values), axis=1, stable=False), sample.sigma.dtype)
    sizes = xp.concat([0 * sizes[:, :1], sizes], axis=1)
    below = xp.cumulative_sum(xp.ones_like(sizes[:1, :]), axis=1) - 1
    energy = sizes * sizes
    risk = xp.cumulative_sum(energy, axis=1) + (sizes.shape[1] - 1 - below) * energy - 2 * below * sample.sigma**2
    return at_minimum(xp, risk, sizes)
