"""Coefficients in order of magnitude, and the cut in that order of least cost: what SURE and the MDL methods need.

A cut keeps the coefficients above it and drops the rest. Equal magnitudes are never parted. `SortedRanking` tries every
cut. `binned_ranking` finds the same one without a sort.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpuwave._engines.limits import at_most
from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._types import Array, Namespace

KEEP_NOTHING = 1e30  # a threshold, or a cost, above any real one, and still finite in single precision


class BandStack(NamedTuple):
    """Bands of one size. A band's priority is a factor on its magnitudes, which gives their ranked magnitudes.

    Those set the order. The MDL methods use it to favour coarse bands.
    """

    values: Array  # (bands, items, n)
    priorities: tuple[float, ...]  # powers of two
    weights: Array | None  # (bands, items, 1) in the widest type: what one coefficient counts for; None for 1


def coefficient_count(stacks: Sequence[BandStack]) -> int:
    """How many coefficients each item has in all the `stacks`."""
    return sum(stack.values.shape[0] * stack.values.shape[2] for stack in stacks)


class Cuts(NamedTuple):
    """The candidate cuts of each item, as arrays of one shape in the widest type. The sums are weighted."""

    threshold: Array  # no lower than what the cut drops, and no higher than what it keeps
    kept: Array  # the number kept
    kept_magnitude: Array  # the sum of their magnitudes
    dropped_energy: Array  # the sum of squares of the others
    dropped_loss: Array  # and the sum of their `loss`


class Cut(NamedTuple):
    """The chosen cut of each item, by the ranked magnitudes on either side of it. Each is (items, 1)."""

    largest_dropped: Array  # negative if all are kept
    smallest_kept: Array  # infinite if none is
    kept: Array  # how many are kept, with no weights
    kept_energy: Array  # and the sum of their ranked squares
    midway: Array  # the hard threshold that makes this cut. It lies between the two, so that rounding flips neither.

    @classmethod
    def between(
        cls, engine: ArrayPrimitives, largest_dropped: Array, smallest_kept: Array, kept: Array, energy: Array
    ) -> "Cut":
        """The cut with these fields, and the threshold midway between its two magnitudes."""
        xp = engine.xp

        def midway(below: Array, above: Array) -> Array:
            return xp.where(below < 0, 0.0, at_most(xp, (below + above) / 2, KEEP_NOTHING))

        return cls(
            largest_dropped, smallest_kept, kept, energy, engine.pointwise(midway, largest_dropped, smallest_kept)
        )


# Elementwise functions, of `Cuts` or of magnitudes, and then of each item's constants.
Cost = Callable[..., Array]
Loss = Callable[..., Array]


class Ranking(ABC):
    """The coefficients of each item, from one or more bands, in order."""

    @abstractmethod
    def least(self, cost: Cost, *constants: Array, loss: Loss | None = None, is_smooth: bool = False) -> Cut:
        """The cut where ``cost(cuts, *constants)`` is least. The `constants` are (items, 1).

        ``loss(magnitudes, *constants)`` is what `Cuts.dropped_loss` adds up. A cost that `is_smooth` has a slope that
        does not jump from one cut to the next, and is quicker to search.
        """

    @abstractmethod
    def above(self, threshold: Array) -> tuple[Array, Array]:
        """How many ranked magnitudes exceed each item's `threshold`, and the sum of their squares, with no weights."""


class SortedRanking(Ranking):
    """A ranking by a sort, from the largest down. Its tables have a column for keeping the first 0, 1, ..., n."""

    def __init__(self, engine: ArrayPrimitives, stacks: Sequence[BandStack]) -> None:
        """Sort each item's coefficients."""
        self._engine = engine
        xp = engine.xp
        is_one_plain_band = len(stacks) == 1 and stacks[0].priorities == (1.0,) and stacks[0].weights is None
        if is_one_plain_band:  # Only its values need sorting.
            descending = -xp.sort(-xp.abs(stacks[0].values[0, ...]), axis=1, stable=False)
            self._magnitudes = self._ranked = xp.astype(descending, engine.widest_float)
            self._weights = xp.ones_like(self._ranked[:1, :])
            return
        magnitudes = []
        ranked = []
        weights = []
        for stack in stacks:
            of_stack = xp.abs(xp.astype(stack.values, engine.widest_float))
            priorities = engine.asarray([[[priority]] for priority in stack.priorities], engine.widest_float)
            magnitudes.append(_by_item(xp, of_stack))
            ranked.append(_by_item(xp, of_stack * priorities))
            weights.append(_by_item(xp, xp.ones_like(of_stack) * (1 if stack.weights is None else stack.weights)))
        order = descending_order(xp, xp.concat(ranked, axis=1))
        self._magnitudes, self._ranked, self._weights = (
            xp.take_along_axis(xp.concat(parts, axis=1), order, axis=1) for parts in (magnitudes, ranked, weights)
        )

    def least(self, cost: Cost, *constants: Array, loss: Loss | None = None, is_smooth: bool = False) -> Cut:
        """The cut of least `cost`, among all of them."""
        engine = self._engine
        xp = engine.xp
        column = self._ranked[:, :1]
        largest_dropped = xp.concat([self._ranked, xp.full_like(column, -1.0)], axis=1)
        smallest_kept = xp.concat([xp.full_like(column, xp.inf), self._ranked], axis=1)
        dropped_energy = self._sum_of_dropped(self._magnitudes * self._magnitudes)
        dropped_loss = dropped_energy
        if loss is not None:
            dropped_loss = self._sum_of_dropped(engine.pointwise(loss, self._magnitudes, *constants))
        cuts = Cuts(
            threshold=xp.concat([self._ranked, xp.zeros_like(column)], axis=1),
            kept=running_sum(xp, self._weights),
            kept_magnitude=running_sum(xp, self._weights * self._magnitudes),
            dropped_energy=dropped_energy,
            dropped_loss=dropped_loss,
        )

        def cost_if_possible(below: Array, above: Array, *arrays: Array) -> Array:
            return xp.where(below < above, cost(Cuts(*arrays[: len(cuts)]), *arrays[len(cuts) :]), xp.inf)

        costs = engine.pointwise(cost_if_possible, largest_dropped, smallest_kept, *cuts, *constants)
        best = xp.argmin(costs, axis=1, keepdims=True)
        below, above = (xp.take_along_axis(side, best, axis=1) for side in (largest_dropped, smallest_kept))
        return Cut.between(engine, below, above, *self.above(below))

    def above(self, threshold: Array) -> tuple[Array, Array]:
        """How many ranked magnitudes exceed each item's `threshold`, and the sum of their squares."""
        xp = self._engine.xp
        is_above = xp.astype(self._ranked > threshold, self._ranked.dtype)
        energy = is_above * self._ranked * self._ranked
        return xp.sum(is_above, axis=1, keepdims=True), xp.sum(energy, axis=1, keepdims=True)

    def _sum_of_dropped(self, terms: Array) -> Array:
        """The weighted sum of the `terms` past each cut. It runs from the small end, as a difference would lose it."""
        xp = self._engine.xp
        return xp.flip(running_sum(xp, xp.flip(self._weights * terms, axis=1)), axis=1)


def _by_item(xp: Namespace, x: Array) -> Array:
    """From (bands, items, n) to (items, bands * n)."""
    return xp.reshape(xp.permute_dims(x, (1, 0, 2)), (x.shape[1], -1))


def running_sum(xp: Namespace, x: Array) -> Array:
    """Sums of the first 0, 1, ..., n entries of each row."""
    return xp.cumulative_sum(x, axis=1, include_initial=True)


def descending_order(xp: Namespace, x: Array) -> Array:
    """The indices that sort each row from its largest entry down."""
    return xp.argsort(-x, axis=1, stable=False)
