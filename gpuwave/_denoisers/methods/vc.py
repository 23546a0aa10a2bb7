"""Model selection by the Vapnik-Chervonenkis bound."""

from dataclasses import dataclass

from gpuwave._denoisers.methods.ranking import RankingMethod
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import Cuts
from gpuwave._types import Array, Namespace

_LARGEST_SHARE = 0.15  # of the details that may be kept; the docstring below says why


@dataclass(frozen=True)
class VC(RankingMethod):
    """The Vapnik-Chervonenkis criterion (``"vc"``), which needs no noise level.

    In the order of `MDL`, keep the share p of the n details that minimises the dropped energy divided by
    ``1 - sqrt(p - p ln p + ln(n) / 2n)``, where that is positive. Past p = 0.15 this falls again even
    for pure noise, and on large data it would keep nearly everything; so p stops there.

    References
    ----------
    Our formulation after Cherkassky and Shao, not checked against their paper.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.VC()).shape
    (64, 64)
    """

    def _cost(self, xp: Namespace, cuts: Cuts, total: Array) -> Array:
        """The log of the bound on the risk."""
        p = at_least(xp, cuts.kept / total, TINY)
        slack = 1 - xp.sqrt(p - p * xp.log(p) + xp.log(total) / (2 * total))
        cost = xp.log(cuts.dropped_energy) - xp.log(at_least(xp, slack, TINY))
        return xp.where((slack > 0) & (p <= _LARGEST_SHARE), cost, xp.inf)
