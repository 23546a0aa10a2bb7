"""Step 1: reduce the rows of a picture to blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuwave._artefacts.remover import zeroed
from gpuwave._engines import Engine, Stencil
from gpuwave._types import Array

_MOST_BLOCKS = 32  # More follow a partial stripe more closely, but are noisier, and slower.
_LEAST_ROWS = 3  # in a block; a second difference needs them
_SECOND_DIFFERENCE = Stencil(np.array([[[1.0, -2.0, 1.0]]]), (0,))


@dataclass(frozen=True)
class Blocks:
    """How so many `rows` are cut into blocks. The last may be shorter. Rows too few for it go with the one before."""

    rows: int

    @property
    def length(self) -> int:
        """The rows in a block."""
        return max(-(-self.rows // _MOST_BLOCKS), _LEAST_ROWS)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The rows that are measured in each block."""
        whole, left_over = divmod(self.rows, self.length)
        return np.array([self.length] * whole + [left_over] * (left_over >= _LEAST_ROWS))

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where some `rows` lie among the blocks: at a whole number if in a block's middle."""
        middles = np.cumsum(self.lengths) - (self.lengths + 1) / 2
        return np.interp(rows, middles, np.arange(len(middles)))

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """The block of each of some `rows`."""
        return np.minimum(rows // self.length, len(self.lengths) - 1)


@dataclass(frozen=True, eq=False)
class Cells:
    """What each column shows in each block, as (..., blocks, columns). NaN marks cells with too few valid samples."""

    means: np.ndarray
    roughness: np.ndarray  # the mean magnitude of second differences down the column, which a steady stripe leaves be


def describe(engine: Engine, x: Array, valid: Array | None, length: int) -> list[Array]:
    """The fields of `Cells` on the device, for (items, rows, columns) in blocks of `length`; none if they hold none."""
    items, rows, columns = x.shape
    whole = rows // length * length
    by_part = []
    for first, last, in_block in ((0, whole, length), (whole, rows, rows - whole)):
        if last - first >= _LEAST_ROWS:
            shape = items, -1, in_block, columns
            blocks = engine.reshape(x[:, first:last, :], shape)
            valid_in_blocks = None if valid is None else engine.reshape(valid[:, first:last, :], shape)
            by_part.append(_describe_blocks(engine, blocks, valid_in_blocks))
    return [engine.xp.concat(parts, axis=1) for parts in zip(*by_part, strict=True)]


def _describe_blocks(engine: Engine, x: Array, valid: Array | None) -> tuple[Array, Array]:
    """The means and the roughness of (items, blocks, rows, columns)."""
    xp = engine.xp
    x = zeroed(engine, x, valid)
    bends = engine.pointwise(xp.abs, *engine.split(x, 2, _SECOND_DIFFERENCE, x.shape[2] - 2))
    if valid is None:
        return xp.mean(x, axis=2), xp.mean(bends, axis=2)

    def mean_where(values: Array, is_known: Array) -> Array:
        count = xp.sum(xp.astype(is_known, values.dtype), axis=2)
        return xp.sum(values, axis=2) / xp.where(count > 0, count, xp.nan)

    has_bend = valid[..., :-2, :] & valid[..., 1:-1, :] & valid[..., 2:, :]
    return mean_where(x, valid), mean_where(zeroed(engine, bends, has_bend), has_bend)
