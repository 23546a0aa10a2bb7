"""The part of noise estimation that touches samples: a few dozen numbers for each small block."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpuwave._engines.limits import at_least, at_most
from gpuwave._types import Array

if TYPE_CHECKING:
    from gpuwave._engines.portable import Engine

# The brightnesses, from 0 to 1, between which the noise level is interpolated. Shot noise changes fastest in the dark.
KNOTS = np.array([0, 0.015, 0.05, 0.12, 0.25, 0.45, 0.7, 1])
SILENCE = 1e-12  # a power, in units of the squared range, below which single precision holds only rounding
DEPTH = 1e-5  # no power counts as less than this share of its block's mean
MOMENTS = 11
BY_KNOT = 3 * len(KNOTS)


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """How blocks of (layers, rows, columns) are described. Each layer is also cut into cells."""

    cosines: tuple[np.ndarray, ...]  # the transform along each axis
    bins: np.ndarray  # (bins, coefficients): means over patches of frequencies
    rings: np.ndarray  # (rings, coefficients): means over low, middle and high ones
    cell_cosines: tuple[np.ndarray, ...]  # the transform of all cells, along the rows and the columns
    cell_means: np.ndarray  # (cells, samples of a layer)
    cell_bands: np.ndarray  # (2 * cells, coefficients of a layer): means over each cell's fine ones, then its coarse


@dataclass(frozen=True, eq=False)
class Description:
    """Blocks as numbers. Powers are in units of the squared range, and brightness runs from 0 to 1 across it."""

    # (items, blocks, ...): the bins' powers; the rings' mean magnitudes; means over the cells of `_products`; and
    # for each knot the share in it of the cells' weight, then of their weighted log powers, fine and coarse
    blocks: Array
    brightness: Array  # (items, blocks, layers * cells)


def describe_blocks(
    engine: "Engine", x: Array, guide: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
) -> Description:
    """`x` is (items, blocks, layers, rows, columns). Brightness is that of `guide`, whose `ranges` are (low, span)."""
    xp, (items, count, layers) = engine.xp, x.shape[:3]
    low, span = (engine.asarray(column[:, None, None], x.dtype) for column in ranges.T)

    def pooled(values: Array, matrix: np.ndarray) -> Array:
        lines = xp.reshape(values, (items, count, -1, matrix.shape[1]))
        return xp.reshape(engine.apply_matrix(lines, matrix, 3), (items, count, -1))

    coefficients = _transformed(engine, x, plan.cosines)
    bins = pooled(coefficients * coefficients, plan.bins) / span**2
    rings = pooled(xp.abs(coefficients), plan.rings) / span
    coefficients = _transformed(engine, x, plan.cell_cosines)
    powers = xp.reshape(pooled(coefficients * coefficients, plan.cell_bands) / span**2, (items, count, layers, 2, -1))
    fine, coarse = (xp.reshape(powers[:, :, :, band, :], (items, count, -1)) for band in (0, 1))
    del coefficients

    brightness = at_most(xp, at_least(xp, (pooled(guide, plan.cell_means) - low) / span, 0.0), 1.0)
    weight = xp.ones_like(fine) if valid is None else pooled(xp.astype(valid, x.dtype), plan.cell_means) ** 4
    mean = xp.mean(fine + coarse, axis=2, keepdims=True) / 2 + SILENCE
    fine, coarse = xp.log(fine / mean + DEPTH), xp.log(coarse / mean + DEPTH)
    moments = xp.mean(xp.stack(_products(weight, brightness, fine, coarse), axis=2), axis=3)

    shares = hats(engine, brightness[:, :, None, :], 2)
    terms = weight, weight * (fine + xp.log(mean)), weight * (coarse + xp.log(mean))
    by_knot = [xp.mean(shares * term[:, :, None, :], axis=3) for term in terms]
    return Description(xp.concat([bins, rings, moments, *by_knot], axis=2), brightness)


def hats(engine: "Engine", brightness: Array, axis: int) -> Array:
    """The weights of linear interpolation between the knots, along an `axis` whose length was 1."""
    knots = np.concatenate([[-1], KNOTS, [2]]).reshape(-1, *[1] * (brightness.ndim - axis - 1))
    before, knot, after = (engine.asarray(knots[i : i + len(KNOTS)], brightness.dtype) for i in range(3))
    rising, falling = (brightness - before) / (knot - before), (after - brightness) / (after - knot)
    return at_least(engine.xp, engine.xp.minimum(rising, falling), 0.0)


def _transformed(engine: "Engine", x: Array, matrices: tuple[np.ndarray, ...]) -> Array:
    for axis, matrix in enumerate(matrices, x.ndim - len(matrices)):
        x = engine.apply_matrix(x, matrix, axis) if len(matrix) > 1 else x
    return x


def _products(weight: Array, brightness: Array, fine: Array, coarse: Array) -> list[Array]:
    u, f, c = weight * brightness, weight * fine, weight * coarse
    return [weight, u, f, c, u * brightness, f * fine, c * coarse, f * fine * fine, f * coarse, u * fine, u * coarse]
