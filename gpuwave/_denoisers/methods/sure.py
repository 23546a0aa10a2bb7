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
    equation (34). doi:10.1109/83.862633

    After Donoho and Johnstone, "Adapting to unknown smoothness via wavelet shrinkage", 1995.
    doi:10.1080/01621459.1995.10476626

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Sure(hybrid=False)).shape
    (64, 64)
    """

    hybrid: bool = True

    _temporaries = 0
    _measuring_bytes = 72

    def measure(self, sample: Sample) -> Array:
        """Each item's threshold, as (items, 1)."""
        xp = sample.xp
        n = sample.count
        threshold = _least_risk(sample)
        if not self.hybrid:
            return threshold
        universal = sample.sigma * xp.sqrt(2 * xp.log(n))
        excess = sample.mean_square() / at_least(xp, sample.sigma**2, TINY) - 1
        return xp.where(excess <= xp.log2(n) ** 1.5 / xp.sqrt(n), universal, xp.minimum(threshold, universal))


def _least_risk(sample: Sample) -> Array:
    """The soft threshold that minimises SURE, as (items, 1).

    The risk is least at zero or at some coefficient's magnitude. Missing values are zeros, and only shift it.
    """
    xp = sample.xp
    magnitudes = xp.astype(xp.sort(xp.abs(sample.values), axis=1, stable=False), sample.sigma.dtype)
    magnitudes = xp.concat([0 * magnitudes[:, :1], magnitudes], axis=1)
    below = xp.cumulative_sum(xp.ones_like(magnitudes[:1, :]), axis=1) - 1
    energy = magnitudes * magnitudes
    risk = xp.cumulative_sum(energy, axis=1) + (magnitudes.shape[1] - 1 - below) * energy - 2 * below * sample.sigma**2
    return at_minimum(xp, risk, magnitudes)
