"""The Birgé-Massart strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Method, Sample, rows_of, stacked
from gpuwave._denoisers.methods.ranking import band_stack, joint_ranking
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import Cuts
from gpuwave._types import Array


@dataclass(frozen=True)
class BirgeMassart(Method):
    """The Birgé-Massart strategy (``"birge-massart"``), which needs no noise level; or its penalised form, which does.

    At level i of J (1 is the finest) keep the ``M / (J + 2 - i)**alpha`` largest details of all orientations,
    rounded to the nearest count, where M is the size of the approximation.

    Parameters
    ----------
    alpha : float
        A larger value keeps fewer.
    penalised : bool
        Instead keep the t largest of all n details, for the t that minimises the energy of the others plus
        ``2 sigma**2 t (alpha + ln(n / t))``. With an `alpha` of 6.25 this comes nearest to the paper's table.

    References
    ----------
    Our readings of "B-M" in Xiao and Zhang, "A comparative study on thresholding methods in wavelet-based image
    denoising", 2011.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.BirgeMassart(alpha=2)).shape
    (64, 64)
    >>> gw.denoise(noisy, gw.methods.BirgeMassart(alpha=6.25, penalised=True), sigma=20).shape
    (64, 64)
    """

    alpha: float = 3.0
    penalised: bool = False

    rule = "hard"
    needs_noise = False
    _joint = True
    _temporaries = 0

    def __post_init__(self) -> None:
        check_number(self.alpha, "alpha", most=100)
        if self.penalised:
            object.__setattr__(self, "needs_noise", True)

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        """Each band's threshold, as (items, 1)."""
        return self._by_penalty(samples) if self.penalised else self._by_level(samples)

    def _by_level(self, samples: Sequence[Sample]) -> list[Array]:
        """The thresholds that keep a set number at each level. Levels of one shape are ranked at once, as items."""
        coarsest = max(samples, key=lambda sample: sample.level)
        xp = coarsest.xp
        items = coarsest.values.shape[0]

        def miss(cuts: Cuts, wanted: Array) -> Array:
            return xp.abs(cuts.kept - wanted)

        thresholds = []
        levels = [list(bands) for _, bands in groupby(samples, key=lambda sample: sample.level)]
        for (orientations, _), run in groupby(levels, key=lambda bands: (len(bands), bands[0].values.shape)):
            alike = list(run)
            stack = stacked([bands[i] for i in range(orientations) for bands in alike])
            ranking = coarsest._engine.ranking([band_stack(stack, [1.0] * orientations)])
            divisors = [float((coarsest.level + 2 - bands[0].level) ** self.alpha) for bands in alike]
            wanted = xp.concat([coarsest.count / divisor for divisor in divisors], axis=0)
            by_level = xp.astype(ranking.least(miss, wanted, is_smooth=True).midway, stack.values.dtype)
            for i in range(len(alike)):
                thresholds += [rows_of(by_level, i * items, items)] * orientations
        return thresholds

    def _by_penalty(self, samples: Sequence[Sample]) -> list[Array]:
        """The thresholds of the penalised form. It is one threshold, in units of each band's noise."""
        xp = samples[0].xp
        alpha = float(self.alpha)

        def criterion(cuts: Cuts, total: Array) -> Array:
            return cuts.dropped_energy + 2 * cuts.kept * (alpha + xp.log(total / at_least(xp, cuts.kept, TINY)))

        ranking, total = joint_ranking(samples, lambda sample: 1.0, over_sigma=True)
        threshold = ranking.least(criterion, total).midway
        return [threshold * sample.sigma for sample in samples]
