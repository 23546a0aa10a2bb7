"""Saito's minimum description length."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.ranking import RankingMethod
from gpuwave._engines.ranking import Cuts
from gpuwave._types import Array, Namespace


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

    def _cost(self, xp: Namespace, cuts: Cuts, total: Array) -> Array:
        """Saito's description length."""
        cost = 1.5 * cuts.kept * xp.log(total) + total / 2 * xp.log(cuts.dropped_energy)
        return xp.where(cuts.kept <= total / 2, cost, xp.inf)
