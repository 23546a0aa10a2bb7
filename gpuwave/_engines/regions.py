"""The passes over samples that find the valid region, and put something in the place of the rest.

Arrays are (items, ...), and what differs from item to item comes from the host.
"""

from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import TYPE_CHECKING

import numpy as np

from gpuwave._engines.stencil import along
from gpuwave._types import Array, DType

if TYPE_CHECKING:
    from gpuwave._engines.portable import Engine

FILL_RADIUS = 3
FADE = 0.002  # the weight of the level in a filled sample, against that of a window full of valid ones
_RUN = 8  # the radius of a run that is padding in a signal; in a plane, a 3 x 3 patch is


@dataclass(frozen=True, eq=False)
class Padding:
    """The values that pad each item, as (items, k) with NaN for none; k is at most 2.

    Where a value is `shared` with real data (0 HU is also water), only constant patches of it are padding.
    """

    values: np.ndarray
    shared: np.ndarray


def patch_radii(rank: int) -> tuple[int, ...]:
    """Those of the smallest patch of padding, along the last axes."""
    return (_RUN,) if rank == 1 else (1, 1)


def as_column(engine: "Engine", values: np.ndarray, like: Array, dtype: DType = None) -> Array:
    """Per-item host values, shaped to broadcast against `like`."""
    return engine.asarray(values.reshape(-1, *[1] * (like.ndim - 1)), like.dtype if dtype is None else dtype)


def ranges(engine: "Engine", x: Array, valid: Array | None) -> np.ndarray:
    xp, axes, rows = engine.xp, tuple(range(1, x.ndim)), []
    for reduction, weaker, ignored in ((xp.min, xp.maximum, xp.inf), (xp.max, xp.minimum, -xp.inf)):
        values = x if valid is None else xp.where(valid, x, ignored)
        shared = weaker(values[..., 1:], values[..., :-1]) if x.shape[-1] > 1 else values
        rows += [reduction(values, axis=axes), reduction(shared, axis=axes)]
    return engine.to_host(xp.stack(rows)).reshape(2, 2, -1)


def valid_samples(
    engine: "Engine", parts: list[Array], mask: Array | None, fence: np.ndarray | None, padding: Padding, wrap: bool
) -> Array | None:
    xp, tests = engine.xp, [] if mask is None else [mask]
    if fence is not None:
        low, high = (as_column(engine, limit, parts[0]) for limit in fence)
        tests += [engine.pointwise(lambda x, low, high: (x >= low) & (x <= high), x, low, high) for x in parts]
    if padding.values.size:
        covered = _covered(engine, parts[0], padding, wrap)
        tests.append(~(covered if len(parts) == 1 else covered & (parts[1] == 0)))
    valid = reduce(and_, tests) if tests else None
    return None if valid is None or (not engine.opaque and bool(xp.all(valid))) else valid


def _covered(engine: "Engine", x: Array, padding: Padding, wrap: bool) -> Array:
    found = []
    for values, shared in zip(padding.values.T, padding.shared.T, strict=True):
        equal = engine.pointwise(engine.xp.equal, x, as_column(engine, values, x))
        if shared.any():
            equal = _in_patches(engine, equal, wrap) | (equal & as_column(engine, ~shared, x, engine.xp.bool))
        found.append(equal)
    return reduce(or_, found)


def _in_patches(engine: "Engine", marked: Array, wrap: bool) -> Array:
    """The morphological opening by the patch."""
    xp, patch = engine.xp, [(radius, 1) for radius in patch_radii(marked.ndim - 1)]
    share = engine.local_mean(xp.astype(marked, xp.float32), patch, wrap)
    return engine.local_mean(xp.astype(share > 0.99, xp.float32), patch, wrap) > 0.01


def shares_alone(engine: "Engine", blocks: Array, values: np.ndarray) -> np.ndarray:
    xp, inner, shares = engine.xp, slice(1, blocks.shape[3] - 1) if blocks.shape[3] > 2 else slice(None), []
    for column in values.T:
        marked = blocks == as_column(engine, column, blocks)
        alone = marked[..., inner, 1:-1] & ~marked[..., inner, :-2] & ~marked[..., inner, 2:]
        if marked.shape[3] > 2:
            alone = alone & ~marked[..., :-2, 1:-1] & ~marked[..., 2:, 1:-1]
        shares.append(xp.mean(xp.astype(alone, xp.float32), axis=(1, 2, 3, 4)))
    return engine.to_host(xp.stack(shares, axis=1))


def rim_totals(engine: "Engine", blocks: Array, valid: Array) -> np.ndarray:
    xp, axes, left, right = engine.xp, (1, 2, 3, 4), along(4, 0, blocks.shape[4] - 1), along(4, 1, None)
    rim = valid[left] != valid[right]
    values = xp.where(rim, xp.where(valid[left], blocks[left], blocks[right]), 0.0)
    sums = [xp.sum(x, axis=axes, dtype=engine.widest) for x in (values, xp.astype(rim, blocks.dtype))]
    return engine.to_host(xp.stack(sums))


def rescaled(engine: "Engine", x: Array, centre: np.ndarray | None, unit: np.ndarray | None) -> Array:
    for operation, values in ((engine.xp.subtract, centre), (engine.xp.divide, unit)):
        x = x if values is None else engine.pointwise(operation, x, as_column(engine, values, x))
    return x


def filled(engine: "Engine", x: Array, valid: Array, level: Array, wrap: bool) -> Array:
    xp, window = engine.xp, [(FILL_RADIUS, 1)] * min(x.ndim - 1, 2)
    zero = engine.asarray(0, x.dtype)
    total = engine.local_mean(
        engine.pointwise(lambda v, ok, base: xp.where(ok, v - base, zero), x, valid, level), window, wrap
    )
    weight = engine.local_mean(engine.pointwise(lambda ok: xp.astype(ok, x.dtype), valid), window, wrap)

    def choose(value: Array, ok: Array, base: Array, total: Array, weight: Array) -> Array:
        return xp.where(ok, value, base + total / (weight + FADE))

    return engine.pointwise(choose, x, valid, level, total, weight)


def subtracted(engine: "Engine", data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
    xp, dtype = engine.xp, change.dtype
    if factor is not None:
        change = engine.pointwise(xp.multiply, change, as_column(engine, factor, change))
    if valid is None:
        return engine.pointwise(lambda x, r: xp.astype(x, dtype, copy=False) - r, data, change)
    zero = engine.asarray(0, dtype)
    return engine.pointwise(
        lambda x, r, ok: xp.astype(x, dtype, copy=False) - xp.where(ok, r, zero), data, change, valid
    )
