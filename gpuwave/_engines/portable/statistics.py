"""Statistics of coefficients, and the threshold rules: the primitives of the named methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwave._engines.portable.transforms import TransformPrimitives
from gpuwave._engines.ranking import BandStack, Ranking, SortedRanking
from gpuwave._engines.rules import REMOVED, bayes_threshold
from gpuwave._engines.stencil import box
from gpuwave._types import Array

_SORTING_BYTES = 150  # for each coefficient: about 18 arrays in double precision


class StatisticsPrimitives(TransformPrimitives):
    """Local means, shrinkage, and reductions. The reductions take (items, n) matrices, and give a row for each item."""

    def local_mean(self, x: Array, window: Sequence[tuple[int, int]], wrap: bool) -> Array:
        """The mean over a box around each sample. The box is given as (radius, spacing) for each of the last axes."""
        in_plane = len(window) >= 2 and all(radius for radius, _ in window[-2:])
        one_by_one = window[:-2] if in_plane else window
        for axis, (radius, spacing) in enumerate(one_by_one, x.ndim - len(window)):
            if radius and x.shape[axis] > 1:
                (x,) = self.split(x, axis, box(radius, spacing, wrap), x.shape[axis])
        if in_plane:  # The tuned engines do both axes in one pass.
            boxes = [box(radius, spacing, wrap) for radius, spacing in window[-2:]]
            (x,) = self.split_plane(x, boxes, x.shape[-2:])
        return x

    def removed_by_rule(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        """The part of `x` that a threshold rule takes away. Only the firm rule reads `upper`."""
        return REMOVED[rule](self.xp, x, threshold, upper)

    def removed_for_merging(self, x: Array, rule: str, threshold: Array, upper: Array) -> Any:
        """`removed_by_rule` as (1, items, ...), for a result that goes only to `merge` or `merge_plane`.

        An engine may give a stand-in with its shape and type, and apply the rule as it merges.
        """
        return self.removed_by_rule(x, rule, threshold, upper)[None, ...]

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of products along each row, as a column in the widest float type."""
        wide_x = self.xp.astype(x, self.widest_float, copy=False)
        wide_y = self.xp.astype(y, self.widest_float, copy=False)
        return self.xp.sum(wide_x * wide_y, axis=1, keepdims=True)

    def bayes_threshold(self, x: Array, count: Array, sigma: Array) -> Array:
        """BayesShrink's threshold for items of any shape, with `count` coefficients and else zeros, as a column.

        It is at least as precise as `x`.
        """
        rows = self.reshape(x, (x.shape[0], -1))
        return bayes_threshold(self.xp, self.dot(rows, rows) / count, sigma)

    def ranking(self, stacks: Sequence[BandStack]) -> Ranking:
        """The coefficients of each item in order of magnitude, in which to search for the best cut."""
        return SortedRanking(self, stacks)

    def ranking_bytes(self, length: int) -> int:
        """A bound on what a `ranking` or a `magnitude_quadrature`, and their use, hold for a band of that `length`."""
        return _SORTING_BYTES * length

    def magnitude_quadrature(self, x: Array) -> tuple[Array, Array]:
        """Magnitudes and counts that stand for the rows of `x` in a sum of a smooth function, in its type."""
        magnitudes = self.xp.abs(x)
        return magnitudes, self.xp.ones_like(magnitudes)

    def cumulative_histogram(self, bins: Array, weights: Array, count: int) -> tuple[Array, Array]:
        """How many entries lie in the bins below 0, 1, ..., `count`, and the sum of their weights.

        `bins` holds integers below `count`; -1 is left out. Both results are (items, count + 1), in the widest type.
        """
        xp = self.xp
        rows, length = bins.shape
        order = xp.argsort(bins, axis=1, stable=False)
        ordered_weights = xp.take_along_axis(weights, order, axis=1)
        sums = xp.cumulative_sum(ordered_weights, axis=1, dtype=self.widest_float, include_initial=True)
        del ordered_weights
        # One search serves all rows, each moved to its own stretch of the number line.
        row = self.asarray(np.arange(rows)[:, None], bins.dtype)
        ordered_bins = xp.take_along_axis(bins, order, axis=1) + row * (count + 1)
        edges = self.asarray(np.arange(rows * (count + 1)), bins.dtype)
        ranks = xp.searchsorted(xp.reshape(ordered_bins, (-1,)), edges)
        ranks = xp.reshape(ranks, (rows, -1)) - row * length
        below = xp.take_along_axis(sums, ranks, axis=1)
        return xp.astype(ranks - ranks[:, :1], self.widest_float), below - below[:, :1]

    def sums_by_bin(self, x: Array, bins: np.ndarray, count: int) -> np.ndarray:
        """The sums of each row's entries in `count` bins, as (rows, count) on the host. It waits for the device.

        `bins` is on the host, and has the bin of each column. The sums are taken in the widest float type.
        """
        by_bin = self.take(x, np.argsort(bins, kind="stable"), 1)
        running = self.xp.cumulative_sum(by_bin, axis=1, dtype=self.widest_float, include_initial=True)
        ends = np.cumsum([0, *np.bincount(bins, minlength=count)])
        return np.diff(self.to_host(self.take(running, ends, 1)).astype(float))

    def median_magnitude(self, x: Array, count: Array) -> Array:
        """The median of each row's `count` largest magnitudes, `count` being a column of whole numbers from 1."""
        xp = self.xp
        ordered = xp.sort(xp.abs(x), axis=1)
        last = x.shape[1] - 1
        count = xp.astype(count, self.index_type)
        lower = xp.take_along_axis(ordered, last - count // 2, axis=1)
        upper = xp.take_along_axis(ordered, last - (count - 1) // 2, axis=1)
        return lower + (upper - lower) / 2
