"""Methods that rank the details of several bands together and keep the first r."""

from collections.abc import Sequence
from typing import Any, ClassVar

from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._denoisers.methods.formulas import at_minimum, cut_thresholds, descending_order, running_sum
from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array


class Ranking:
    """The coefficients of several bands in descending order, with totals for keeping the first r, from 0 to n.

    Each total is (items, n + 1): `cuts` are the thresholds that keep r, `possible` says whether one can, and `kept` is
    their count. A sampled or undecimated coefficient counts for its share of the decimated band; `total` is all of
    them.
    """

    def __init__(self, samples: Sequence[Sample], priorities: Sequence[float]) -> None:
        """Order the coefficients of the `samples` by their magnitude times their band's priority."""
        self.xp = xp = samples[0].xp
        magnitudes = [xp.abs(xp.astype(s.values, s.sigma.dtype)) for s in samples]
        weights = [s.count / s.valid * (xp.ones_like(s.values) if s._mask is None else s._mask) for s in samples]
        keys = xp.concat(
            [magnitude * priority for magnitude, priority in zip(magnitudes, priorities, strict=True)], axis=1
        )
        order = descending_order(xp, keys)
        keys = xp.take_along_axis(keys, order, axis=1)
        self.cuts = cut_thresholds(xp, keys)
        # No threshold parts equal keys, and their order depends on how the tiles were cut.
        end = xp.ones_like(keys[:, :1], dtype=xp.bool)
        self.possible = xp.concat([end, keys[:, :-1] > keys[:, 1:], end], axis=1)
        self._magnitudes = xp.take_along_axis(xp.concat(magnitudes, axis=1), order, axis=1)
        self._weights = xp.take_along_axis(xp.concat(weights, axis=1), order, axis=1)
        self.kept = running_sum(xp, self._weights)
        self.total = at_least(xp, self.kept[:, -1:], 1.0)

    def mean_kept(self) -> Array:
        """The mean magnitude of the kept coefficients."""
        total = running_sum(self.xp, self._weights * self._magnitudes)
        return at_least(self.xp, total / at_least(self.xp, self.kept, TINY), TINY)

    def dropped_energy(self) -> Array:
        """The sum of squares of those not kept. It is summed from the small end, as a difference would lose it."""
        energy = self.xp.flip(self._weights * self._magnitudes * self._magnitudes, axis=1)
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
        """The criterion for keeping the first r coefficients, as (items, n + 1)."""
        raise NotImplementedError

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        """Each band's threshold, as (items, 1)."""
        priorities = [2.0**sample.level if self._by_frequency else 1.0 for sample in samples]
        ranking = Ranking(samples, priorities)
        xp = ranking.xp
        cost = self._cost(ranking)
        cut = at_minimum(xp, xp.where(ranking.possible, cost, xp.full_like(cost, xp.inf)), ranking.cuts)
        return [cut / priority for priority in priorities]
