"""Spatially adaptive thresholds by context modelling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gpuwave._types import Array, Namespace
from gpuwave.methods._base import Band, Method, Sample
from gpuwave.methods._formulas import TINY, at_least, bayes_threshold, check_number, running_sum

_KNOTS = 512
_FEWEST = 50  # coefficients on each side of the moving window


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
        if "neighbours" not in band._memo:
            band._memo["neighbours"] = _neighbours(band)
        return band._memo["neighbours"]

    def measure(self, sample: Sample) -> tuple[Array, Array]:
        """The weights, scaled so that the mean context is about 1, and the table of mean squares."""
        xp, sizes = sample.xp, sample.xp.abs(sample.values)
        scale = at_least(
            xp, xp.sum(sizes, axis=1, keepdims=True, dtype=sample.sigma.dtype) / sample.valid, TINY
        )
        weights = xp.astype(_least_squares(sample, sizes) / scale, sizes.dtype)
        place = _place(xp, sample.features, [weights[:, i : i + 1] for i in range(weights.shape[1])])
        return weights, _moving_mean_square(sample, place, float(self.window))

    def threshold(self, band: Band, measured: Any) -> Array:
        xp, engine, (weights, table), features = band.xp, band._engine, measured, self.observe(band)
        flat = xp.reshape(xp.astype(table, band.values.dtype), (-1,))
        rows = xp.reshape(xp.arange(0, flat.shape[0], _KNOTS + 1, device=engine.device), band.sigma.shape)

        def look_up(*arrays: Array) -> Array:
            *terms, first_knot, sigma = arrays
            place = _place(xp, terms[: len(features)], terms[len(features) :]) * (_KNOTS - 1)
            index = xp.reshape(xp.astype(place, first_knot.dtype) + first_knot, (-1,))
            low, high = (xp.reshape(xp.take(knots, index), place.shape) for knots in (flat, flat[1:]))
            return bayes_threshold(xp, low + (high - low) * (place - xp.floor(place)), sigma)

        columns = [band.per_item(weights[:, i : i + 1]) for i in range(len(features))]
        return engine.pointwise(look_up, *features, *columns, rows, band.sigma)


def _neighbours(band: Band) -> list[Array]:
    """Sums of magnitudes: the pair along each axis, the rest of the box, and the parent."""
    xp, pointwise = band.xp, band._engine.pointwise
    sizes, rank = pointwise(xp.abs, band.values), len(band._spacings)
    axes = [axis for axis in range(rank) if band._spacings[axis] and sizes.shape[axis + 1] > 1]
    means = (band.local_mean(sizes, [int(other == axis) for other in range(rank)]) for axis in axes)
    features = [pointwise(lambda mean, own: 3 * mean - own, mean, sizes) for mean in means]
    if len(axes) > 1:
        box = band.local_mean(sizes, 1)
        features.append(
            pointwise(lambda mean, *known: 3 ** len(axes) * mean - reduce(add, known), box, sizes, *features)
        )
    if band._parent is not None:
        features.append(pointwise(xp.abs, band._parent))
    return features or [sizes]


def _least_squares(sample: Sample, target: Array) -> Array:
    """Solve every item's normal equations at once, by elimination. A small ridge keeps them regular."""
    xp, dot, features = sample.xp, sample._engine.dot, sample.features
    rows = [xp.concat([dot(feature, other) for other in (*features, target)], axis=1) for feature in features]
    ridge = 1e-7 * reduce(add, (row[:, i : i + 1] for i, row in enumerate(rows))) + TINY
    identity = sample._engine.asarray(np.eye(len(rows), len(rows) + 1), ridge.dtype)
    rows = [row + ridge * identity[i : i + 1, :] for i, row in enumerate(rows)]
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][:, i : i + 1]
        rows = [pivot if j == i else row - row[:, i : i + 1] * pivot for j, row in enumerate(rows)]
    return xp.concat([row[:, -1:] for row in rows], axis=1)


def _place(xp: Namespace, features: Sequence[Array], weights: Sequence[Array]) -> Array:
    """The context, mapped in order onto 0 to 1."""
    context = at_least(xp, reduce(add, (f * w for f, w in zip(features, weights, strict=True))), 0.0)
    return context / (1 + context)


def _moving_mean_square(sample: Sample, place: Array, window: float) -> Array:
    xp, engine, (items, length), wide = sample.xp, sample._engine, place.shape, sample.sigma.dtype
    if sample._mask is not None:
        place = place + (sample._mask - 1) / 2  # Missing values sort first.
    order = xp.argsort(place, axis=1, stable=False)
    totals = running_sum(xp, xp.astype(xp.take_along_axis(sample.values, order, axis=1), wide) ** 2)
    # One search serves all items, each moved to its own stretch of the number line.
    item = engine.asarray(np.arange(items)[:, None], wide)
    ordered = xp.astype(xp.take_along_axis(place, order, axis=1), wide) + 2 * item
    knots = engine.asarray(np.arange(_KNOTS + 1) / (_KNOTS - 1), wide) + 2 * item
    found = xp.searchsorted(xp.reshape(ordered, (-1,)), xp.reshape(knots, (-1,)))
    rank = xp.clip(xp.astype(xp.reshape(found, knots.shape), wide) - item * length, None, length - 1.0)
    side = xp.floor(xp.maximum(window * sample.valid, _FEWEST * sample.valid / sample.count))
    start, stop = (
        xp.maximum(rank - side, length - sample.valid),
        xp.clip(rank + side + 1, None, float(length)),
    )
    before, through = (
        xp.take_along_axis(totals, xp.astype(end, found.dtype), axis=1) for end in (start, stop)
    )
    return (through - before) / at_least(xp, stop - start, 1.0)
