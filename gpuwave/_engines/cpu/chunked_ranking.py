"""The sorted ranking on the CPU, for many items of few coefficients each."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuwave._engines.cpu.threads import share, threads_for
from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.ranking import BandStack, Cost, Cut, Loss, Ranking, SortedRanking, coefficient_count
from gpuwave._types import Array

_SORTED_AT_ONCE = 1 << 15  # coefficients; a sorted ranking's tables for so many stay in cache


class ChunkedRanking(Ranking):
    """Sorted rankings of a few items at a time, on all the threads."""

    def __init__(self, stacks: Sequence[BandStack], workers: int | None) -> None:
        """Sort each item's coefficients."""
        self._workers = workers
        step = max(_SORTED_AT_ONCE // coefficient_count(stacks), 1)
        self._chunks = [slice(first, first + step) for first in range(0, stacks[0].values.shape[1], step)]
        portable = ArrayPrimitives(np, "cpu")

        def sort(i: int, items: slice) -> Ranking:
            weights = [None if stack.weights is None else stack.weights[:, items] for stack in stacks]
            parts = [BandStack(s.values[:, items], s.priorities, w) for s, w in zip(stacks, weights, strict=True)]
            return SortedRanking(portable, parts)

        self._rankings = self._for_each_chunk(sort)

    def least(self, cost: Cost, *constants: Array, loss: Loss | None = None, is_smooth: bool = False) -> Cut:
        """The cut of least `cost`, among all of them."""
        cuts = self._for_each_chunk(
            lambda i, items: self._rankings[i].least(cost, *(x[items] for x in constants), loss=loss)
        )
        return Cut(*map(np.concatenate, zip(*cuts, strict=True)))

    def above(self, threshold: Array) -> tuple[Array, Array]:
        """How many ranked magnitudes exceed each item's `threshold`, and the sum of their squares."""
        counts, energies = zip(
            *self._for_each_chunk(lambda i, items: self._rankings[i].above(threshold[items])), strict=True
        )
        return np.concatenate(counts), np.concatenate(energies)

    def _for_each_chunk(self, function: Callable[[int, slice], Any]) -> list[Any]:
        """``function(number, items)`` for each chunk."""
        results: list[Any] = [None] * len(self._chunks)

        def work(first: int, last: int) -> None:
            for i in range(first, last):
                results[i] = function(i, self._chunks[i])

        share(work, len(results), threads_for(len(results), self._workers))
        return results
