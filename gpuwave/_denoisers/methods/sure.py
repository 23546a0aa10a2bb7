"""SureShrink."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.ranking import ranking_of
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import Cuts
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

    _stacked = True
    _temporaries = 0

    def measure(self, sample: Sample) -> Array:
        """Each item's threshold, as (items, 1)."""
        xp = sample.xp
        threshold = at_least(xp, ranking_of(sample).least(_risk, sample.sigma).largest_dropped, 0.0)

        def capped(threshold: Array, mean_square: Array, sigma: Array, n: Array) -> Array:
            universal = sigma * xp.sqrt(2 * xp.log(n))
            excess = mean_square / at_least(xp, sigma**2, TINY) - 1
            return xp.where(excess <= xp.log2(n) ** 1.5 / xp.sqrt(n), universal, xp.minimum(threshold, universal))

        if self.hybrid:
            threshold = sample._engine.pointwise(capped, threshold, sample.mean_square(), sample.sigma, sample.count)
        return xp.astype(threshold, sample.values.dtype)


def _risk(cuts: Cuts, sigma: Array) -> Array:
    """SURE for the soft rule, less a constant. It is least at zero or at some coefficient's magnitude."""
    return cuts.dropped_energy + cuts.kept * (cuts.threshold**2 + 2 * sigma**2)
