"""Spatially adaptive thresholds by context modelling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gpuwave._checks import check_number
from gpuwave._denoisers.methods.base import Band, Method, Sample
from gpuwave._engines.limits import TINY, at_least
from gpuwave._engines.rules import bayes_threshold
from gpuwave._types import Array, Namespace

_KNOTS = 512  # contexts at which the variance is tabulated; a power of two, for bisection
_FEWEST = 50  # coefficients on each side of the moving window, as in the paper
_RIDGE = 1e-7  # times the trace: about the rounding of single precision


@dataclass(frozen=True)
class Context(Method):
    """Context modelling (``"context"``): BayesShrink with a signal variance for every coefficient.

    A coefficient's context is the least-squares prediction of its magnitude from those of its neighbours and
    its parent. Its variance is the mean square of the coefficients nearest to it in context, which is tabulated
    at 512 contexts and interpolated. Neighbours share weights: one for the pair along each axis, and one for
    the rest of the surrounding box.

    Parameters
    ----------
    window : float
        The share of the band on each side of the moving window.

    References
    ----------
    Chang, Yu and Vetterli, "Spatially adaptive wavelet thresholding with context modeling for image
    denoising", 1998, section 2.2: AdaptDWT and AdaptNS.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Context(window=0.05)).shape
    (64, 64)
    """

    window: float = 0.1

    neighbours = 1
    _uses_parent = True
    _features = 5
    _temporaries = 12
    _measuring_bytes = 64

    def __post_init__(self) -> None:
        check_number(self.window, "window", most=1)

    def observe(self, band: Band) -> Sequence[Array]:
        """The magnitudes around each coefficient, which its context is a weighted sum of."""
        if "neighbours" not in band._memo:
            band._memo["neighbours"] = _neighbours(band)
        return band._memo["neighbours"]

    def measure(self, sample: Sample) -> tuple[Array, Array]:
        """The weights of the features, as (items, features), and the table of mean squares, as (items, knots + 1).

        The weights are scaled so that the mean prediction is about 1.
        """
        xp = sample.xp
        magnitudes = sample.xp.abs(sample.values)
        scale = at_least(xp, xp.sum(magnitudes, axis=1, keepdims=True, dtype=sample.sigma.dtype) / sample.valid, TINY)
        weights = xp.astype(_least_squares(sample, magnitudes) / scale, magnitudes.dtype)
        context = _context(xp, sample.features, [weights[:, i : i + 1] for i in range(weights.shape[1])])
        return weights, _moving_mean_square(sample, context, float(self.window))

    def threshold(self, band: Band, measured: Any) -> Array:
        """BayesShrink's threshold for each coefficient, with its mean square interpolated in the table."""
        xp = band.xp
        engine = band._engine
        weights, table = measured
        features = self.observe(band)
        flat = xp.reshape(xp.astype(table, band.values.dtype), (-1,))
        rows = xp.reshape(xp.arange(0, flat.shape[0], _KNOTS + 1, device=engine.device), band.sigma.shape)

        def look_up(*arrays: Array) -> Array:
            *terms, first_knot, sigma = arrays
            context = _context(xp, terms[: len(features)], terms[len(features) :]) * (_KNOTS - 1)
            index = xp.reshape(xp.astype(context, first_knot.dtype) + first_knot, (-1,))
            low = xp.reshape(xp.take(flat, index), context.shape)
            high = xp.reshape(xp.take(flat[1:], index), context.shape)
            return bayes_threshold(xp, low + (high - low) * (context - xp.floor(context)), sigma)

        columns = [band.per_item(weights[:, i : i + 1]) for i in range(len(features))]
        return engine.pointwise(look_up, *features, *columns, rows, band.sigma)


def _neighbours(band: Band) -> list[Array]:
    """The features of each coefficient.

    They are sums of magnitudes: the pair along each axis, the rest of the box, and the parent.
    """
    xp = band.xp
    pointwise = band._engine.pointwise
    magnitudes = pointwise(xp.abs, band.values)
    rank = len(band._spacings)
    axes = [axis for axis in range(rank) if band._spacings[axis] and magnitudes.shape[axis + 1] > 1]
    means = (band.local_mean(magnitudes, [int(other == axis) for other in range(rank)]) for axis in axes)
    features = [pointwise(lambda mean, centre: 3 * mean - centre, mean, magnitudes) for mean in means]
    if len(axes) > 1:
        box = band.local_mean(magnitudes, 1)
        features.append(
            pointwise(
                lambda mean, *known_terms: 3 ** len(axes) * mean - reduce(add, known_terms), box, magnitudes, *features
            )
        )
    if band._parent is not None:
        features.append(pointwise(xp.abs, band._parent))
    return features or [magnitudes]


def _least_squares(sample: Sample, target: Array) -> Array:
    """The weights that predict `target` from the sample's features, as (items, features).

    It solves every item's normal equations at once, by elimination. A small ridge keeps them regular.
    """
    xp = sample.xp
    dot = sample._engine.dot
    features = sample.features
    columns = [*features, target]
    dots = {(i, j): dot(features[i], columns[j]) for i in range(len(features)) for j in range(i, len(columns))}
    rows = [xp.concat([dots[min(i, j), max(i, j)] for j in range(len(columns))], axis=1) for i in range(len(features))]
    ridge = _RIDGE * reduce(add, (row[:, i : i + 1] for i, row in enumerate(rows))) + TINY
    identity = sample._engine.asarray(np.eye(len(rows), len(rows) + 1), ridge.dtype)
    rows = [row + ridge * identity[i : i + 1, :] for i, row in enumerate(rows)]
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][:, i : i + 1]
        rows = [pivot if j == i else row - row[:, i : i + 1] * pivot for j, row in enumerate(rows)]
    return xp.concat([row[:, -1:] for row in rows], axis=1)


def _context(xp: Namespace, features: Sequence[Array], weights: Sequence[Array]) -> Array:
    """Each coefficient's context: the weighted sum of its `features`, mapped in order onto 0 to 1."""
    context = at_least(xp, reduce(add, (f * w for f, w in zip(features, weights, strict=True))), 0.0)
    return context / (1 + context)


def _moving_mean_square(sample: Sample, context: Array, window: float) -> Array:
    """At each knot, the mean square of the coefficients nearest to it in `context`, as (items, knots + 1).

    It comes from a histogram by context. A window that ends inside a bin takes its share of it.
    """
    xp = sample.xp
    engine = sample._engine
    scaled = context * (_KNOTS - 1) + 1
    bins = xp.astype(scaled if sample._mask is None else scaled * sample._mask, engine.index_type) - 1
    ranks, energy = engine.cumulative_histogram(bins, sample.values * sample.values, _KNOTS)
    side = xp.maximum(window * sample.valid, _FEWEST * sample.valid / sample.count)
    start = at_least(xp, ranks - side, 0.0)
    stop = xp.minimum(ranks + side, ranks[:, -1:])
    before = _interpolate(sample, start, ranks, energy)
    through = _interpolate(sample, stop, ranks, energy)
    return (through - before) / at_least(xp, stop - start, 1.0)


def _interpolate(sample: Sample, at: Array, ranks: Array, values: Array) -> Array:
    """Interpolate `values` linearly `at` some ranks, in all rows at once, by bisection.

    `values` are given at `ranks`, which never fall along a row.
    """
    xp = sample.xp
    below = xp.zeros_like(at, dtype=sample._engine.index_type)
    for power in reversed(range(_KNOTS.bit_length() - 1)):
        below = xp.where(xp.take_along_axis(ranks, below + 2**power, axis=1) <= at, below + 2**power, below)
    x0, x1, y0, y1 = (xp.take_along_axis(row, below + i, axis=1) for row in (ranks, values) for i in (0, 1))
    return y0 + (y1 - y0) * (at - x0) / at_least(xp, x1 - x0, 1.0)
