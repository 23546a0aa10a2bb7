"""The primitives of `binned_ranking`, on the CPU."""

from collections.abc import Sequence

import numpy as np

from gpuwave._engines.binned_ranking import COARSE, MOST_SEGMENTS, Bins, HistogramPrimitives
from gpuwave._engines.cpu.chunked_ranking import ChunkedRanking
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.launcher import Launcher, flat
from gpuwave._engines.ranking import BandStack, Ranking
from gpuwave._types import Array

_HISTOGRAM = Kernel("histograms", "histogram")
_SPLIT_AT = Kernel("histograms", "split_at")


class CpuHistogramPrimitives(HistogramPrimitives, Launcher):
    """Kernels go through the coefficients, a band of one item at a time. NumPy does the small tables."""

    def sorted_ranking(self, stacks: Sequence[BandStack]) -> Ranking:
        """A ranking by a sort, which takes the items a few at a time."""
        return ChunkedRanking(stacks, self.workers)

    def occupied(self, counts: Array) -> slice:
        """The coarse bins from the first to the last that holds any of the `counts`, and enough to choose among."""
        (filled,) = counts.any(axis=(0, 1)).nonzero()
        start = min(filled[0], COARSE.per_segment - MOST_SEGMENTS)
        return slice(start, max(filled[-1] + 1, start + MOST_SEGMENTS))

    def magnitude_histogram(self, stack: BandStack, starts: Array, bins: Bins) -> Array:
        """The weighted count, sum of magnitudes and sum of squares in each bin, as (3, items, segments, bins)."""
        bands, items, length = stack.values.shape
        by_band = np.zeros((bands, items, starts.shape[1] * bins.per_segment, 3))
        arrays = flat(stack.values), np.array(stack.priorities), flat(starts), by_band.ravel()
        self.run_jobs(_HISTOGRAM, bands * items, stack.values.size, *arrays, length, items, *bins)
        if stack.weights is not None:
            by_band *= stack.weights[..., None]
        summed = by_band.sum(axis=0) if bands > 1 else by_band[0]
        return np.ascontiguousarray(summed.transpose(2, 0, 1)).reshape(3, items, -1, bins.per_segment)

    def running_sums(self, x: Array, first: Array) -> Array:
        """`first`, plus the first 0, 1, ..., n entries along the last axis of `x`."""
        return np.concatenate([first[..., None], x], axis=-1).cumsum(axis=-1)

    def least_bins(self, costs: Array, counts: Array, wanted: int) -> Array:
        """The flat indices into `costs` of the lower edges of each item's `wanted` best bins, in rising order."""
        scores = np.where(counts > 0, np.minimum(costs[..., :-1], costs[..., 1:]), np.inf).reshape(len(costs), -1)
        chosen = np.sort(scores.argpartition(wanted - 1, axis=1)[:, :wanted], axis=1)
        chosen += np.arange(0, scores.size, scores.shape[1])[:, None]
        return chosen + chosen // counts.shape[-1]  # Each segment has one more edge than it has bins.

    def split_at(self, stack: BandStack, threshold: Array) -> Array:
        """The ranked magnitudes on either side of each item's `threshold`, as (4, items, 1)."""
        bands, items, length = stack.values.shape
        by_band = np.empty((bands, items, 4))
        arrays = flat(stack.values), np.array(stack.priorities), flat(threshold), by_band.ravel()
        self.run_jobs(_SPLIT_AT, bands * items, stack.values.size, *arrays, length)
        below, above, count, energy = by_band.transpose(2, 0, 1)
        return np.array([below.max(axis=0), above.min(axis=0), count.sum(axis=0), energy.sum(axis=0)])[..., None]
