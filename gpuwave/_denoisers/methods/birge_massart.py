"""The Birgé-Massart strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.formulas import at_minimum
from gpuwave._denoisers.methods.ranking import Ranking


@dataclass(frozen=True)
class BirgeMassart(Method):
    """The Birgé-Massart strategy (``"birge-massart"``), which needs no noise level.

    At level i of J (1 is the finest) keep the ``M / (J + 2 - i)**alpha`` largest details of all orientations,
    rounded to the nearest count, where M is the size of the approximation.

    Parameters
    ----------
    alpha : float
        A larger value keeps fewer.

    References
    ----------
    Our reading of "B-M" in Xiao and Zhang, "A comparative study on thresholding methods in wavelet-based image
    denoising", 2011.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.BirgeMassart(alpha=2)).shape
    (64, 64)
    """

    alpha: float = 3.0

    rule = "hard"
    needs_noise = False
    _joint = True
    _temporaries = 0
    _measuring_bytes = 100

    def __post_init__(self) -> None:
        check_number(self.alpha, "alpha", most=100)

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        """Each band's threshold, as (items, 1). The bands of a level share one."""
        coarsest = max(samples, key=lambda sample: sample.level)
        xp = coarsest.xp
        thresholds = {}
        for level in range(1, coarsest.level + 1):
            bands = [sample for sample in samples if sample.level == level]
            ranking = Ranking(bands, [1.0] * len(bands))
            wanted = coarsest.count / float((coarsest.level + 2 - level) ** self.alpha)
            thresholds[level] = at_minimum(xp, xp.abs(ranking.kept - wanted), ranking.cuts)
        return [thresholds[sample.level] for sample in samples]
