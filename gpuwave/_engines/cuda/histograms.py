"""The primitives of `binned_ranking`, as the kernels of histograms.cu."""

import numpy as np

from gpuwave._engines.binned_ranking import HIGHEST, LOWEST, Bins, HistogramPrimitives
from gpuwave._engines.cuda.launcher import Launcher, blocks_for
from gpuwave._engines.cuda.variants import THREADS
from gpuwave._engines.ranking import BandStack
from gpuwave._types import Array


class CudaHistogramPrimitives(HistogramPrimitives, Launcher):
    """Each primitive is one launch, for all the bands of a stack."""

    def magnitude_histogram(self, stack: BandStack, starts: Array, bins: Bins) -> Array:
        """The weighted count, sum of magnitudes and sum of squares in each bin, as (3, items, segments, bins)."""
        items, segments = starts.shape
        out = self.cupy.zeros((3, items, segments, bins.per_segment))
        tables = {"priorities": self._priorities(stack), "weights": self.packed(stack.weights), "starts": starts}
        sizes = {"items": items, "segments": segments, "bins": bins.per_segment, "shift": bins.shift}
        constants = {"LOWEST": LOWEST, "HIGHEST": HIGHEST}
        self.over_items("magnitude_histogram", self._rows(stack), constants, out=out, **tables, **sizes)
        return out

    def running_sums(self, x: Array, first: Array) -> Array:
        """`first`, plus the first 0, 1, ..., n entries along the last axis of `x`."""
        out = self.empty((*x.shape[:-1], x.shape[-1] + 1), x.dtype)
        arrays = {"x": self.packed(x), "first": self.packed(first), "out": out}
        self.launch(
            "running_sums", x.dtype, -(-first.size // THREADS), {}, **arrays, lines=first.size, length=x.shape[-1]
        )
        return out

    def least_bins(self, costs: Array, counts: Array, wanted: int) -> Array:
        """The flat indices into `costs` of the lower edges of each item's `wanted` best bins, in rising order."""
        items, segments, bins = counts.shape
        out = self.empty((items, wanted), np.int64)
        arrays = {"costs": self.packed(costs), "counts": self.packed(counts), "out": out}
        self.launch("least_bins", costs.dtype, items, {}, **arrays, segments=segments, bins=bins, wanted=wanted)
        return out

    def split_at(self, stack: BandStack, threshold: Array) -> Array:
        """The ranked magnitudes on either side of each item's `threshold`, as (4, items, 1)."""
        bands, items, length = stack.values.shape
        out = self.empty((4, items, 1), np.float64)
        tables = {"priorities": self._priorities(stack), "thresholds": self.packed(threshold)}
        memory = {
            "partial": self.empty((items, 4, bands, blocks_for(length)), np.float64),
            "counters": self.counters(items),
        }
        self.over_items("split_at", self._rows(stack), {}, out=out, **tables, **memory, bands=bands, items=items)
        return out

    def _priorities(self, stack: BandStack) -> Array:
        """The bands' priorities, on the device."""
        return self.constant(np.array(stack.priorities))

    def _rows(self, stack: BandStack) -> Array:
        """The values, as (bands * items, n)."""
        return self.reshape(stack.values, (-1, stack.values.shape[2]))
