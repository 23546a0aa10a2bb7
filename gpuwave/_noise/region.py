"""Find the constant padding of the data, and the level that stands in for it and for missing samples."""

from functools import lru_cache

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.portable.regions import FILL_RADIUS, Padding, patch_radii
from gpuwave._noise.mosaic import Mosaic
from gpuwave._types import Array, Shape

_BY_CHANCE = 2e-4  # a value found alone this often also occurs in the data themselves


def reach(rank: int) -> tuple[int, ...]:
    """How far along each axis `Engine.valid_samples` and `Engine.fill_invalid` together look.

    Both keep to their plane.
    """
    return (*[0] * (rank - 2), *(FILL_RADIUS + 2 * radius for radius in patch_radii(rank)))


def no_padding(items: int) -> Padding:
    return Padding(np.empty((items, 0)), np.empty((items, 0), bool))


@lru_cache(maxsize=64)
def corner_index(shape: Shape) -> list[np.ndarray | None] | None:
    """What selects a patch at each corner of the planes of (items, ...) samples; None if they are too small."""
    sides = [2 * radius + 1 for radius in patch_radii(len(shape) - 1)]
    plane = list(zip(shape[-len(sides) :], sides, strict=True))
    if any(length < side for length, side in plane):
        return None
    ends = [np.array([*range(side), *range(length - side, length)]) for length, side in plane]
    return [*[None] * (len(shape) - len(sides)), *ends]


def find_padding(engine: Engine, sample: Array, corners: np.ndarray, mosaic: Mosaic) -> Padding:
    """Padding is a constant that fills one of the `corners`. `sample` is what the mosaic's indices select."""
    values = _constants_in(corners)
    if not values.size:
        return no_padding(sample.shape[0])
    return Padding(values, engine.isolated_fractions(mosaic.blocks(engine, sample), values) > _BY_CHANCE)


def _constants_in(corners: np.ndarray) -> np.ndarray:
    """The lowest and the highest of each item; columns that no item needs are left out."""
    items, side = len(corners), corners.shape[-1] // 2
    rows = side if corners.ndim > 2 else 1
    patches = corners.reshape(items, -1, rows, 2, side).swapaxes(2, 3).reshape(items, -1, rows * side)
    constant = (patches == patches[..., :1]).all(axis=2) & np.isfinite(patches[..., 0])
    if not constant.any():
        return np.empty((items, 0))
    found = np.where(constant, patches[..., 0], np.nan)
    lowest, highest = np.fmin.reduce(found, axis=1), np.fmax.reduce(found, axis=1)
    values = np.stack([lowest, np.where(highest > lowest, highest, np.nan)], axis=1)
    return values[:, ~np.isnan(values).all(axis=0)]


def rim_level(engine: Engine, blocks: Array, valid: Array) -> np.ndarray:
    """Per item, the mean of the valid samples beside invalid ones; NaN if the blocks show no such place."""
    if blocks.shape[4] == 1:
        return np.full(blocks.shape[0], np.nan)
    total, count = engine.boundary_sums(blocks, valid)
    return total / np.where(count > 0, count, np.nan)


def mean_level(engine: Engine, x: Array, valid: Array) -> Array:
    """The mean of each item's valid samples, for where the host cannot see the rim."""
    xp, axes = engine.xp, tuple(range(1, x.ndim))
    total, count = (xp.sum(v, axis=axes, keepdims=True) for v in (xp.where(valid, x, 0.0), xp.astype(valid, x.dtype)))
    return total / (count + 1e-9)
