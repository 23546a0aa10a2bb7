"""Step 8: correct the samples, and interpolate across the defective columns."""

from collections.abc import Sequence

import numpy as np

from gpuwave._artefacts.remover import zeroed
from gpuwave._artefacts.stripes.blocks import Blocks
from gpuwave._artefacts.stripes.estimate import Correction
from gpuwave._engines import Engine
from gpuwave._engines.portable.regions import as_column
from gpuwave._types import Array

_ROUNDING = 1e-5  # relative; a cell's mean may differ by this from the constant that fills it


def corrected(
    engine: Engine, x: Array, valid: Array | None, corrections: Sequence[Correction], blocks: Blocks, rows: np.ndarray
) -> Array:
    """These `rows` of some (items, rows, columns) pictures, with their `corrections`. Invalid samples stay."""
    xp = engine.xp
    tables = engine.asarray(np.stack([correction.table for correction in corrections]), x.dtype)
    darkest, growth, padding = (
        as_column(engine, np.array([getattr(correction, name) for correction in corrections]), x)
        for name in ("darkest", "growth", "padding")
    )

    def with_correction(x: Array, table: Array, darkest: Array, growth: Array) -> Array:
        result = x - darkest  # The other steps work in place, since fresh memory would take longer than they do.
        result *= growth
        result += 1
        result *= table
        result += x
        return result

    def sparing_padding(result: Array, x: Array, padding: Array) -> Array:
        return xp.where(xp.abs(x - padding) <= _ROUNDING * xp.abs(padding), x, result)

    finite = zeroed(engine, x, valid)
    result = engine.pointwise(
        with_correction, finite, engine.resample(tables, 1, blocks.positions(rows)), darkest, growth
    )
    if not all(np.isnan(correction.padding) for correction in corrections):
        result = engine.pointwise(sparing_padding, result, finite, padding)
    is_defective = np.stack([correction.is_defective for correction in corrections])
    if is_defective.any():
        result = _interpolated(engine, result, valid, is_defective, blocks.holding(rows))
    return result if valid is None else engine.pointwise(lambda y, x, valid: xp.where(valid, y, x), result, x, valid)


def _interpolated(engine: Engine, x: Array, valid: Array | None, is_defective: np.ndarray, blocks: np.ndarray) -> Array:
    """`x`, interpolated linearly along its rows across the defective cells. `blocks` has the block of each row."""
    xp = engine.xp
    _, rows, columns = x.shape
    # For each defective cell, the nearest sound columns. Beyond the picture's sides there are none.
    sound = np.where(is_defective, -1, np.arange(columns))
    to_left = np.maximum.accumulate(sound, axis=2)
    to_right = np.minimum.accumulate(np.where(is_defective, columns, sound)[..., ::-1], axis=2)[..., ::-1]
    affected = np.flatnonzero(is_defective.any(axis=(0, 1)))
    item, row, which = np.nonzero(is_defective[..., affected][:, blocks])
    if not item.size:
        return x
    column = affected[which]
    left, right = (nearest[item, blocks[row], column] for nearest in (to_left, to_right))
    row_start = (item * rows + row) * columns

    flat = engine.reshape(x, (-1,))
    total = weight = 0
    for own, other in ((left, right), (right, left)):
        places = row_start + own.clip(0, columns - 1)
        share = engine.asarray(np.abs(other - column) * (own >= 0) * (own < columns), x.dtype)
        if valid is not None:
            share = share * xp.astype(engine.take(engine.reshape(valid, (-1,)), places, 0), x.dtype)
        total = total + share * engine.take(flat, places, 0)
        weight = weight + share
    places = row_start + column
    values = xp.where(weight > 0, total / xp.where(weight > 0, weight, 1.0), engine.take(flat, places, 0))
    return xp.reshape(engine.replaced(flat, places, values), x.shape)
