"""Methods that rank the details of several bands together and keep the first r."""

from collections.abc import Sequence
from typing import Any, ClassVar

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.formulas import at_minimum, cuts, descending_order, running_sum
from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array


class Ranking:
    """Running totals down the order, for r = 0 to n. Each has shape (items, n + 1).

    A sampled or undecimated coefficient counts for its share of the decimated band.
    """

    def __init__(self, samples: Sequence[Sample], priorities: Sequence[float]) -> None:
        self.xp = xp = samples[0].xp
        sizes = [xp.abs(xp.astype(s.values, s.sigma.dtype)) for s in samples]
        shares = [s.count / s.valid * (xp.ones_like(s.values) if s._mask is None else s._mask) for s in samples]
        keys = xp.concat([size * priority for size, priority in zip(sizes, priorities, strict=True)], axis=1)
        order = descending_order(xp, keys)
        keys = xp.take_along_axis(keys, order, axis=1)
        self.cuts = cuts(xp, keys)
        # No threshold parts equal keys, and their order depends on how the tiles were cut.
        end = xp.ones_like(keys[:, :1], dtype=xp.bool)
        self.possible = xp.concat([end, keys[:, :-1] > keys[:, 1:], end], axis=1)
        self._size, self._share = (xp.take_along_axis(xp.concat(x, axis=1), order, axis=1) for x in (sizes, shares))
        self.kept = running_sum(xp, self._share)
        self.total = at_least(xp, self.kept[:, -1:], 1.0)

    def mean_kept(self) -> Array:
        """The mean magnitude of the kept coefficients."""
        total = running_sum(self.xp, self._share * self._size)
        return at_least(self.xp, total / at_least(self.xp, self.kept, TINY), TINY)

    def dropped_energy(self) -> Array:
        """Summed from the small end, where a difference of two totals would lose it."""
        energy = self.xp.flip(self._share * self._size * self._size, axis=1)
        return at_least(self.xp, self.xp.flip(running_sum(self.xp, energy), axis=1), TINY)


class RankingMethod(Method):
    """Keep the r details that minimise `_cost`, by a hard threshold per band."""

    rule = "hard"
    needs_noise = False
    _joint = True
    _temporaries = 0
    _measuring_bytes = 150
    _by_frequency: ClassVar[bool] = True  # order by magnitude / frequency

    def _cost(self, ranking: Ranking) -> Array:
        raise NotImplementedError

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        priorities = [2.0**sample.level if self._by_frequency else 1.0 for sample in samples]
        ranking = Ranking(samples, priorities)
        xp, cost = ranking.xp, self._cost(ranking)
        cut = at_minimum(xp, xp.where(ranking.possible, cost, xp.full_like(cost, xp.inf)), ranking.cuts)
        return [cut / priority for priority in priorities]
