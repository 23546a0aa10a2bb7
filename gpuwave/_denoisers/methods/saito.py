"""Saito's minimum description length."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.ranking import Ranking, RankingMethod
from gpuwave._types import Array


@dataclass(frozen=True)
class Saito(RankingMethod):
    """Saito's criterion (``"saito"``), which needs no noise level.

    Keep the k largest of the n details, to minimise ``1.5 k ln(n) + n/2 ln(dropped energy)``. That falls without
    bound as k nears n, so k is at most n/2.

    References
    ----------
    Our formulation after Saito, not checked against his paper.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Saito()).shape
    (64, 64)
    """

    _by_frequency = False

    def _cost(self, ranking: Ranking) -> Array:
        """Saito's description length."""
        xp = ranking.xp
        n = ranking.total
        cost = 1.5 * ranking.kept * xp.log(n) + n / 2 * xp.log(ranking.dropped_energy())
        return xp.where(ranking.kept <= n / 2, cost, xp.full_like(cost, xp.inf))
