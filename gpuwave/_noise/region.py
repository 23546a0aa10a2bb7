"""The valid region: what is neither missing nor constant padding, and what to put in place of the rest."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import or_

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.stencil import along
from gpuwave._noise.mosaic import Mosaic
from gpuwave._types import Array

_FILL_RADIUS = 3
_RUN = 8  # the radius of a run that is padding in a signal; in a plane, a 3 x 3 patch is
_BY_CHANCE = 2e-4  # a value found alone this often also occurs in the data themselves


def reach(rank: int) -> tuple[int, ...]:
    """How far along each axis `Padding.covers` and `fill` together look. Both keep to their plane."""
    return (*[0] * (rank - 2), *(_FILL_RADIUS + 2 * radius for radius, _ in _patch(rank)))


def _patch(rank: int) -> list[tuple[int, int]]:
    return [(_RUN, 1)] if rank == 1 else [(1, 1)] * 2


def as_column(engine: Engine, values: np.ndarray, like: Array, dtype: object = None) -> Array:
    """Per-item host values, shaped to broadcast against `like`."""
    return engine.asarray(values.reshape(-1, *[1] * (like.ndim - 1)), like.dtype if dtype is None else dtype)


@dataclass(frozen=True, eq=False)
class Padding:
    """The values that pad each item, as (items, k) with NaN for none.

    Where a value is `shared` with real data (0 HU is also water), only constant patches of it are padding.
    """

    values: np.ndarray
    shared: np.ndarray

    def covers(self, engine: Engine, x: Array, wrap: bool) -> Array | None:
        found = []
        for values, shared in zip(self.values.T, self.shared.T, strict=True):
            equal = engine.pointwise(engine.xp.equal, x, as_column(engine, values, x))
            if shared.any():
                unique = as_column(engine, ~shared, x, engine.xp.bool)
                equal = _in_patches(engine, equal, wrap) | (equal & unique)
            found.append(equal)
        return reduce(or_, found) if found else None


def _in_patches(engine: Engine, marked: Array, wrap: bool) -> Array:
    """The morphological opening by the patch."""
    xp, patch = engine.xp, _patch(marked.ndim - 1)
    share = engine.local_mean(xp.astype(marked, xp.float32), patch, wrap)
    return engine.local_mean(xp.astype(share > 0.99, xp.float32), patch, wrap) > 0.01


def no_padding(items: int) -> Padding:
    return Padding(np.empty((items, 0)), np.empty((items, 0), bool))


def find_padding(engine: Engine, sample: Array, mosaic: Mosaic) -> Padding:
    """Padding is a constant that fills a corner of a plane. `sample` is what the mosaic's indices select."""
    values = _constant_corners(engine, sample)
    if not values.size:
        return no_padding(sample.shape[0])
    blocks = mosaic.blocks(engine, sample)
    alone = [_share_alone(engine, blocks == as_column(engine, column, blocks)) for column in values.T]
    return Padding(values, engine.to_host(engine.xp.stack(alone, axis=1)) > _BY_CHANCE)


def _constant_corners(engine: Engine, x: Array) -> np.ndarray:
    """The lowest and the highest such constant of each item; columns that no item needs are left out."""
    items, sides = x.shape[0], [2 * radius + 1 for radius, _ in _patch(x.ndim - 1)]
    if any(length < side for length, side in zip(x.shape[-len(sides) :], sides, strict=True)):
        return np.empty((items, 0))
    ends = [
        (slice(0, side), slice(length - side, length))
        for length, side in zip(x.shape[-len(sides) :], sides, strict=True)
    ]
    corners = engine.to_host(engine.xp.concat([x[(..., *corner)] for corner in product(*ends)], axis=-len(sides)))
    patches = corners.reshape(items, -1, prod(sides))
    constant = (patches == patches[..., :1]).all(axis=2) & np.isfinite(patches[..., 0])
    if not constant.any():
        return np.empty((items, 0))
    found = np.where(constant, patches[..., 0], np.nan)
    lowest, highest = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
    values = np.stack([lowest, np.where(highest > lowest, highest, np.nan)], axis=1)
    return values[:, ~np.isnan(values).all(axis=0)]


def _share_alone(engine: Engine, marked: Array) -> Array:
    """The share of samples that are marked while their neighbours in the plane are not."""
    xp, inner = engine.xp, slice(1, marked.shape[3] - 1) if marked.shape[3] > 2 else slice(None)
    alone = marked[..., inner, 1:-1] & ~marked[..., inner, :-2] & ~marked[..., inner, 2:]
    if marked.shape[3] > 2:
        alone = alone & ~marked[..., :-2, 1:-1] & ~marked[..., 2:, 1:-1]
    return xp.mean(xp.astype(alone, xp.float32), axis=(1, 2, 3, 4))


def rim_level(engine: Engine, blocks: Array, valid: Array) -> np.ndarray:
    """Per item, the mean of the valid samples beside invalid ones; NaN if the blocks show no such place."""
    xp, axes, left, right = engine.xp, (1, 2, 3, 4), along(4, 0, blocks.shape[4] - 1), along(4, 1, None)
    if blocks.shape[4] == 1:
        return np.full(blocks.shape[0], np.nan)
    rim = valid[left] != valid[right]
    values = xp.where(rim, xp.where(valid[left], blocks[left], blocks[right]), 0.0)
    sums = [xp.sum(x, axis=axes, dtype=engine.widest) for x in (values, xp.astype(rim, blocks.dtype))]
    total, count = engine.to_host(xp.stack(sums))
    return total / np.where(count > 0, count, np.nan)


def mean_level(engine: Engine, x: Array, valid: Array) -> Array:
    """The mean of each item's valid samples, for where the host cannot see the rim."""
    xp, axes = engine.xp, tuple(range(1, x.ndim))
    total, count = (xp.sum(v, axis=axes, keepdims=True) for v in (xp.where(valid, x, 0.0), xp.astype(valid, x.dtype)))
    return total / (count + 1e-9)


def fill(engine: Engine, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
    """Replace invalid samples by the mean of the valid ones nearby, fading to `level`: no edge is left to ring."""
    xp, window = engine.xp, [(_FILL_RADIUS, 1)] * min(x.ndim - 1, 2)
    zero = engine.asarray(0, x.dtype)
    total = engine.local_mean(
        engine.pointwise(lambda v, ok, base: xp.where(ok, v - base, zero), x, valid, level), window, wrap
    )
    weight = engine.local_mean(engine.pointwise(lambda ok: xp.astype(ok, x.dtype), valid), window, wrap)

    def choose(value: Array, ok: Array, base: Array, total: Array, weight: Array) -> Array:
        return xp.where(ok, value, base + total / (weight + 0.002))

    return engine.pointwise(choose, x, valid, level, total, weight)
