"""Context modelling: predict each coefficient's magnitude from its neighbours', and pool those of like prediction.

A coefficient's features are sums of magnitudes: the pair of neighbours along each axis, the rest of the surrounding
box, and its parent. Its context is a weighted sum of them, mapped in order onto 0 to 1.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.portable.statistics import StatisticsPrimitives
from gpuwave._engines.rules import bayes_threshold
from gpuwave._types import Array, Namespace, Window

KNOTS = 512  # contexts at which the variance is tabulated; a power of two, for bisection
RIDGE = 1e-7  # times the trace of the normal equations: about the rounding of single precision
MOST_AXES = 3  # that the tuned engines' kernels take
MOST_FEATURES = MOST_AXES + 2


class Neighbourhood(NamedTuple):
    """A band, and where each coefficient's neighbours are."""

    values: Array  # (items, ...)
    parent: Array | None  # in the same shape
    spacings: tuple[int, ...]  # between neighbours along each axis; 0 if there are none
    wrap: bool

    @property
    def axes(self) -> list[int]:
        """The axes of an item that have neighbours."""
        return [axis for axis, spacing in enumerate(self.spacings) if spacing and self.values.shape[axis + 1] > 1]

    @property
    def feature_count(self) -> int:
        """How many features each coefficient has, unless it has no neighbours."""
        return len(self.axes) + (len(self.axes) > 1) + (self.parent is not None)

    @property
    def suits_kernels(self) -> bool:
        """Whether the tuned engines' kernels can take it."""
        return bool(self.axes) and len(self.spacings) <= MOST_AXES

    def as_volume(self, window: Window | None = None) -> np.ndarray:
        """The band and a `window` of it as the kernels see them, with three axes, as integers of shape (5, 3).

        The rows are the lengths, the spacings, and the window's starts, steps and lengths.
        """
        axes = [(1, 0, 0, 1, 1)] * (MOST_AXES - len(self.spacings))
        for axis, length in enumerate(self.values.shape[1:]):
            points = range(length)[window[axis] if window else slice(None)]
            spacing = self.spacings[axis] if length > 1 else 0
            axes.append((length, spacing, points.start, points.step, len(points)))
        return np.array(axes, np.int64).T.copy()


class ContextPrimitives(StatisticsPrimitives):
    """The steps of context modelling. A sample of a band is (items, n), with zeros for the values that do not count."""

    def context_features(self, band: Neighbourhood, window: Window) -> list[Array]:
        """The features of the coefficients in a `window` of each item, each as (items, n)."""
        items = band.values.shape[0]
        return [self.reshape(x[(slice(None), *window)], (items, -1), True) for x in self._features(band)]

    def context_weights(self, features: Sequence[Array], values: Array, valid: Array) -> Array:
        """The weights that best predict the magnitudes of the `valid` values from their features, as (items, features).

        They are scaled so that the mean prediction is about 1.
        """
        xp = self.xp
        magnitudes = xp.abs(values)
        mean = at_least(xp, xp.sum(magnitudes, axis=1, keepdims=True, dtype=self.widest_float) / valid, TINY)
        return xp.astype(self._least_squares(features, magnitudes) / mean, values.dtype)

    def context_table(
        self, features: Sequence[Array], weights: Array, values: Array, valid: Array, side: Array
    ) -> Array:
        """At each knot, the mean square of the `side` values on either side of it in context, as (items, KNOTS + 1).

        It comes from a histogram by context. A window that ends inside a bin takes its share of it.
        """
        xp = self.xp
        context = _context(xp, features, [weights[:, i : i + 1] for i in range(len(features))])
        bins = xp.astype(context * (KNOTS - 1), self.index_type)
        ranks, energy = self.cumulative_histogram(bins, values * values, KNOTS)
        ranks = at_least(xp, ranks - (values.shape[1] - valid), 0.0)  # Those that do not count are all in bin 0.
        start = at_least(xp, ranks - side, 0.0)
        stop = xp.minimum(ranks + side, ranks[:, -1:])
        in_window = self._interpolate(stop, ranks, energy) - self._interpolate(start, ranks, energy)
        return xp.astype(in_window / at_least(xp, stop - start, 1.0), values.dtype)

    def context_thresholds(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array) -> Array:
        """BayesShrink's threshold for each coefficient, with its mean square interpolated in the `table`.

        `sigma` has one value for each item, and the band's rank.
        """
        return self.thresholds_from_features(self._features(band), weights, table, sigma)

    def removed_by_context(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array, rule: str) -> Array:
        """What a `rule` takes from the band at its `context_thresholds`. The firm rule's upper ones are twice those."""
        thresholds = self.context_thresholds(band, weights, table, sigma)
        return self.removed_by_rule(band.values, rule, thresholds, 2 * thresholds if rule == "firm" else thresholds)

    def thresholds_from_features(self, features: Sequence[Array], weights: Array, table: Array, sigma: Array) -> Array:
        """`context_thresholds`, given the `features` of every coefficient."""
        xp = self.xp
        columns = [xp.reshape(weights[:, i : i + 1], sigma.shape) for i in range(len(features))]
        position = _context(xp, features, columns) * (KNOTS - 1)
        knot = xp.reshape(xp.astype(position, self.index_type), (table.shape[0], -1))
        low, high = (xp.reshape(xp.take_along_axis(table, knot + i, axis=1), position.shape) for i in (0, 1))
        return bayes_threshold(xp, low + (high - low) * (position - xp.floor(position)), sigma)

    def _features(self, band: Neighbourhood) -> list[Array]:
        """The features of every coefficient. One with no neighbours and no parent has its own magnitude."""
        magnitudes = self.xp.abs(band.values)

        def box_sum(axes: Sequence[int]) -> Array:
            window = [(int(axis in axes), spacing) for axis, spacing in enumerate(band.spacings)]
            return 3 ** len(axes) * self.local_mean(magnitudes, window, band.wrap)

        features = [box_sum([axis]) - magnitudes for axis in band.axes]
        if len(band.axes) > 1:
            features.append(box_sum(band.axes) - reduce(add, features, magnitudes))
        if band.parent is not None:
            features.append(self.xp.abs(band.parent))
        return features or [magnitudes]

    def _least_squares(self, features: Sequence[Array], target: Array) -> Array:
        """The weights that predict `target` from the `features`, as (items, features).

        It solves every item's normal equations at once, by elimination. A small ridge keeps them regular.
        """
        xp = self.xp
        columns = [*features, target]
        count = len(features)
        dots = {(i, j): self.dot(columns[i], columns[j]) for i in range(count) for j in range(i, count + 1)}
        rows = [xp.concat([dots[min(i, j), max(i, j)] for j in range(count + 1)], axis=1) for i in range(count)]
        ridge = RIDGE * reduce(add, (dots[i, i] for i in range(count))) + TINY
        identity = self.asarray(np.eye(count, count + 1), ridge.dtype)
        rows = [row + ridge * identity[i : i + 1, :] for i, row in enumerate(rows)]
        for i in range(count):
            pivot = rows[i] / rows[i][:, i : i + 1]
            rows = [pivot if j == i else row - row[:, i : i + 1] * pivot for j, row in enumerate(rows)]
        return xp.concat([row[:, -1:] for row in rows], axis=1)

    def _interpolate(self, at: Array, ranks: Array, values: Array) -> Array:
        """Interpolate `values` linearly `at` some ranks, in all rows at once, by bisection.

        `values` are given at `ranks`, which never fall along a row.
        """
        xp = self.xp
        below = xp.zeros_like(at, dtype=self.index_type)
        for power in reversed(range(KNOTS.bit_length() - 1)):
            below = xp.where(xp.take_along_axis(ranks, below + 2**power, axis=1) <= at, below + 2**power, below)
        x0, x1, y0, y1 = (xp.take_along_axis(row, below + i, axis=1) for row in (ranks, values) for i in (0, 1))
        return y0 + (y1 - y0) * (at - x0) / at_least(xp, x1 - x0, 1.0)


def _context(xp: Namespace, features: Sequence[Array], weights: Sequence[Array]) -> Array:
    """Each coefficient's context: the weighted sum of its `features`, mapped in order onto 0 to 1."""
    context = at_least(xp, reduce(add, (f * w for f, w in zip(features, weights, strict=True))), 0.0)
    return context / (1 + context)
