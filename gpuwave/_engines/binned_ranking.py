"""The tuned engines' ranking, which takes histograms of the magnitudes in place of a sort.

Positive floats are ordered as their bits are, so a bin is a range of leading bits. The first histogram has 16 bins to
an octave. The cost is taken at the bins' edges, and each bin beside one of its least values becomes a segment of finer
bins. After three such steps the bins are as narrow as single precision allows, and the best edge is the best cut. Every
table has a fixed size, of at most 1,024 bins, so nothing waits for a device.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.portable.statistics import StatisticsPrimitives
from gpuwave._engines.ranking import BandStack, Cost, Cut, Cuts, Loss, Ranking, coefficient_count
from gpuwave._types import Array

# Magnitudes beyond these count as lying just within them. Preprocessing scales data to lie far inside.
LOWEST = 2.0**-32
HIGHEST = 2.0**32
MOST_SEGMENTS = 16  # bins that are cut up at one step. A cost that jumps has many near-equal minima.
_SEGMENTS_IF_SMOOTH = 3  # the two beside the best edge, and one to spare
_MOST_SORTED = 4096  # coefficients of one item; with so few, a sort costs less than the tables do


class Bins(NamedTuple):
    """The bins of one histogram: so many `per_segment`, each ``2**shift`` steps of a double wide."""

    per_segment: int
    shift: int

    @property
    def offsets(self) -> np.ndarray:
        """How far the bits of each edge lie from those of its segment's start."""
        return np.arange(self.per_segment + 1, dtype=np.int64) << self.shift


COARSE = Bins(1024, 48)  # A double has 52 bits to an octave, and there are 64 octaves from LOWEST to HIGHEST.
_FINER = Bins(64, 42), Bins(64, 36), Bins(128, 29)  # The last is one step of single precision wide.


class HistogramPrimitives(StatisticsPrimitives):
    """`ranking` and `magnitude_quadrature` for an engine that can take histograms. Tables are in double precision."""

    def ranking(self, stacks: Sequence[BandStack]) -> Ranking:
        """The coefficients of each item in order: binned, unless they are few."""
        if coefficient_count(stacks) <= _MOST_SORTED:
            return self.sorted_ranking(stacks)
        return BinnedRanking(self, stacks)

    def sorted_ranking(self, stacks: Sequence[BandStack]) -> Ranking:
        """The ranking of few coefficients."""
        return super().ranking(stacks)

    def ranking_bytes(self, length: int) -> int:
        """What a sort would hold, or if less, two copies of the band and tables that cost no more than a short sort."""
        one_copy = length * np.dtype(np.float64).itemsize
        return min(super().ranking_bytes(length), 2 * one_copy + super().ranking_bytes(_MOST_SORTED))

    def magnitude_quadrature(self, x: Array) -> tuple[Array, Array]:
        """Magnitudes and counts that stand for the rows of `x` in a sum of a smooth function.

        Each bin of the coarse histogram gives two, which have its count, its mean and its variance.
        """
        if x.shape[1] <= _MOST_SORTED:
            return super().magnitude_quadrature(x)
        xp = self.xp

        def points(count: Array, magnitude: Array, energy: Array) -> tuple[Array, ...]:
            mean = magnitude / at_least(xp, count, 1.0)
            deviation = xp.sqrt(at_least(xp, energy / at_least(xp, count, 1.0) - mean * mean, 0.0))
            return tuple(xp.astype(part, x.dtype) for part in (mean - deviation, mean + deviation, count / 2))

        histogram, _ = BinnedRanking(self, [BandStack(x[None], (1.0,), None)]).coarse_histogram
        below, above, counts = self.pointwise(points, *histogram[:, :, 0])
        return xp.concat([below, above], axis=1), xp.concat([counts, counts], axis=1)

    def occupied(self, counts: Array) -> slice:
        """A range of the coarse bins that holds all the `counts`. An engine that cannot look cheaply gives them all."""
        return slice(0, COARSE.per_segment)

    @abstractmethod
    def magnitude_histogram(self, stack: BandStack, starts: Array, bins: Bins) -> Array:
        """The weighted count, sum of magnitudes and sum of squares in each bin, as (3, items, segments, bins).

        A coefficient's bin is that of its magnitude times its priority. `starts` is (items, segments), in rising order.
        """

    @abstractmethod
    def running_sums(self, x: Array, first: Array) -> Array:
        """`first`, plus the first 0, 1, ..., n entries along the last axis of `x`. It has the other axes of `x`."""

    @abstractmethod
    def least_bins(self, costs: Array, counts: Array, wanted: int) -> Array:
        """Each item's `wanted` bins with the least cost at either edge, the empty ones last.

        `costs` is (items, segments, bins + 1), and `counts` has one column fewer. The result is (items, wanted), in
        rising order: the flat indices into `costs` of the bins' lower edges.
        """

    @abstractmethod
    def split_at(self, stack: BandStack, threshold: Array) -> Array:
        """The ranked magnitudes on either side of each item's `threshold`, as (4, items, 1).

        These are the largest below it, or -1; the smallest of the others, or infinity; and the number and the sum of
        squares of those others, with no weights.
        """


class _Table(NamedTuple):
    """A histogram, and what lies below each of its edges."""

    histogram: Array  # (3, items, segments, bins)
    edges: Array  # (items, segments, bins + 1)
    totals: Array  # (3, items, segments, bins + 1)


class BinnedRanking(Ranking):
    """A ranking by ever finer histograms."""

    def __init__(self, engine: HistogramPrimitives, stacks: Sequence[BandStack]) -> None:
        self._engine = engine
        self._stacks = stacks

    @cached_property
    def coarse_histogram(self) -> tuple[Array, Array]:
        """The histogram of all the coefficients, as (3, items, 1, bins), and its edges."""
        engine = self._engine
        starts = engine.xp.full((self._stacks[0].values.shape[1], 1), LOWEST)
        histogram, edges = self._histogram(starts, COARSE)
        bins = engine.occupied(histogram[0])
        return histogram[..., bins], edges[..., bins.start : bins.stop + 1]

    @cached_property
    def _coarse(self) -> _Table:
        """The table that every search starts from."""
        histogram, edges = self.coarse_histogram
        nothing = self._engine.xp.zeros(histogram.shape[:-1])
        return _Table(histogram, edges, self._engine.running_sums(histogram, nothing))

    def least(self, cost: Cost, *constants: Array, loss: Loss | None = None, is_smooth: bool = False) -> Cut:
        """The cut of least `cost`. A bin's `loss` is taken at its root mean square."""
        engine = self._engine
        xp = engine.xp
        constants = tuple(column[..., None] for column in constants)
        table = self._coarse
        first_loss = xp.zeros(table.edges.shape[:-1])
        for bins in (*_FINER, None):  # The last round only costs the finest table.
            losses = table.totals[2] if loss is None else self._losses(table, first_loss, loss, constants)
            costs = self._costs(table, losses, cost, constants)
            if bins is None:
                break
            segments = _SEGMENTS_IF_SMOOTH if is_smooth else COARSE.per_segment // bins.per_segment
            chosen = engine.least_bins(costs, table.histogram[0], segments)
            histogram, edges = self._histogram(table.edges.take(chosen), bins)
            first_totals = table.totals.reshape(3, -1).take(chosen, axis=1)
            first_loss = first_loss if loss is None else losses.take(chosen)
            table = _Table(histogram, edges, engine.running_sums(histogram, first_totals))

        # Of cuts that cost the same, the highest is taken, as in a sort from the largest down.
        from_the_top = costs.reshape(len(costs), -1)[:, ::-1]
        tops = engine.constant(np.arange(1, len(costs) + 1)[:, None] * from_the_top.shape[1] - 1)
        edge = table.edges.take(tops - from_the_top.argmin(axis=1, keepdims=True))
        return Cut.between(engine, *self._split_at(engine.pointwise(self._unclamped, edge)))

    def above(self, threshold: Array) -> tuple[Array, Array]:
        """How many ranked magnitudes exceed each item's `threshold`, and the sum of their squares."""
        _, _, count, energy = self._split_at(self._engine.xp.nextafter(threshold, np.inf))
        return count, energy

    def _histogram(self, starts: Array, bins: Bins) -> tuple[Array, Array]:
        """The histogram of all the stacks in the segments from `starts`, and its edges."""
        engine = self._engine
        histogram = reduce(add, (engine.magnitude_histogram(stack, starts, bins) for stack in self._stacks))
        edge_bits = starts.view(np.int64)[..., None] + engine.constant(bins.offsets)
        return histogram, edge_bits.view(np.float64)

    def _losses(self, table: _Table, first: Array, loss: Loss, constants: Sequence[Array]) -> Array:
        """The sum of the `loss` below each edge of a `table`, given that below the `first` of each segment."""
        xp = self._engine.xp

        def loss_of_bin(count: Array, energy: Array, *constants: Array) -> Array:
            return count * loss(xp.sqrt(energy / at_least(xp, count, TINY)), *constants)

        counts, _, energy = table.histogram
        return self._engine.running_sums(self._engine.pointwise(loss_of_bin, counts, energy, *constants), first)

    def _costs(self, table: _Table, losses: Array, cost: Cost, constants: Sequence[Array]) -> Array:
        """The `cost` at each edge of a `table`."""
        xp = self._engine.xp

        def cost_at_edge(
            edge: Array, count: Array, magnitude: Array, energy: Array, loss: Array, *rest: Array
        ) -> Array:
            all_count, all_magnitude, *constants = rest
            kept = at_least(xp, all_count - count, 0.0)
            threshold = xp.where(count > 0, edge, 0.0)
            return cost(Cuts(threshold, kept, all_magnitude - magnitude, energy, loss), *constants)

        of_all = self._coarse.totals[:2, ..., -1:]
        return self._engine.pointwise(cost_at_edge, table.edges, *table.totals, losses, *of_all, *constants)

    def _unclamped(self, edge: Array) -> Array:
        """An `edge` as a threshold. The outermost ones stand for all that lies beyond them."""
        xp = self._engine.xp
        return xp.where(edge <= LOWEST, 0.0, xp.where(edge >= HIGHEST, np.inf, edge))

    def _split_at(self, threshold: Array) -> Sequence[Array]:
        """`HistogramPrimitives.split_at`, over all the stacks."""
        xp = self._engine.xp

        def combined(first: Sequence[Array], second: Sequence[Array]) -> Sequence[Array]:
            ways = xp.maximum, xp.minimum, add, add
            return [combine(a, b) for combine, a, b in zip(ways, first, second, strict=True)]

        return reduce(combined, (self._engine.split_at(stack, threshold) for stack in self._stacks))
