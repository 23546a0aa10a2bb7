"""Methods that rank details by their magnitude, and keep the first r."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from math import sqrt
from operator import add
from typing import Any, ClassVar

from gpuwave._denoisers.methods.base import Method, Sample, of_equal_size, stacked
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.ranking import BandStack, Cuts, Ranking
from gpuwave._types import Array, Namespace


def ranking_of(sample: Sample) -> Ranking:
    """The values of one band in order. Those that do not count are among its zeros."""
    return sample._engine.ranking([BandStack(sample.values[None, ...], (1.0,), None)])


def band_stack(sample: Sample, priorities: Sequence[float]) -> BandStack:
    """A `stacked` sample, whose items are those of one band for each of the `priorities`, ready to be ranked together.

    A sampled or undecimated coefficient counts for its share of the decimated band.
    """
    xp = sample.xp
    bands = len(priorities)
    values = xp.reshape(sample.values, (bands, -1, sample.values.shape[1]))
    return BandStack(values, tuple(priorities), xp.reshape(sample.count / sample.valid, (bands, -1, 1)))


def joint_ranking(
    samples: Sequence[Sample], priority: Callable[[Sample], float], over_sigma: bool = False
) -> tuple[Ranking, Array]:
    """The values of several bands in one order, by magnitude times `priority`; and their number, as (items, 1).

    They are in units of their band's noise if `over_sigma`.
    """
    engine = samples[0]._engine
    xp = engine.xp
    stacks = []
    counts = []
    for alike in of_equal_size(samples):
        stack = stacked(alike)
        if over_sigma:
            sigma = xp.astype(at_least(xp, stack.sigma, sqrt(TINY)), stack.values.dtype)
            stack = replace(stack, values=engine.pointwise(xp.divide, stack.values, sigma))
        stacks.append(band_stack(stack, [priority(sample) for sample in alike]))
        counts.append(xp.sum(xp.reshape(stack.count, (len(alike), -1, 1)), axis=0))
    return engine.ranking(stacks), reduce(add, counts)


class RankingMethod(Method):
    """Keep the r details of all bands that minimise `_cost`, by a hard threshold per band."""

    rule = "hard"
    needs_noise = False
    _joint = True
    _temporaries = 0
    _by_frequency: ClassVar[bool] = True  # order by magnitude / frequency

    def _cost(self, xp: Namespace, cuts: Cuts, total: Array) -> Array:
        """The criterion at some `cuts` among the `total` number of details."""
        raise NotImplementedError

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        """Each band's threshold, as (items, 1)."""
        xp = samples[0].xp

        def priority(sample: Sample) -> float:
            return 2.0**sample.level if self._by_frequency else 1.0

        def cost(cuts: Cuts, total: Array) -> Array:
            kept = xp.minimum(cuts.kept, total)  # Zeros stand in for missing coefficients, and do not count.
            return self._cost(
                xp, cuts._replace(kept=kept, dropped_energy=at_least(xp, cuts.dropped_energy, TINY)), total
            )

        ranking, total = joint_ranking(samples, priority)
        threshold = xp.astype(ranking.least(cost, total).midway, samples[0].values.dtype)
        by_priority = {factor: threshold / factor for factor in set(map(priority, samples))}
        return [by_priority[priority(sample)] for sample in samples]
