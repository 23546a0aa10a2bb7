"""The sample that noise and padding are measured on: a lattice of small blocks, set by the shape alone."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from gpuwave._engines import Engine
from gpuwave._types import Array, Shape

_SIDE, _LINE, _DEPTH = 16, 64, 4  # a block's side in a plane, its length in a signal, its depth in a stack
_WHOLE_STACK, _WHOLE_PLANE, _MOST, _SHARE = 1 << 16, 1 << 18, 1 << 21, 8


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The shape of a block, and where the blocks start along each axis."""

    block: Shape
    starts: tuple[np.ndarray, ...]

    @cached_property
    def grid(self) -> Shape:
        return tuple(len(starts) for starts in self.starts)

    @property
    def size(self) -> int:
        return prod(self.grid) * prod(self.block)

    @cached_property
    def indices(self) -> list[slice | np.ndarray]:
        """Along each axis; a slice where the blocks adjoin."""
        runs = (
            (starts[:, None] + np.arange(side)).ravel() for starts, side in zip(self.starts, self.block, strict=True)
        )
        return [slice(0, len(run)) if (np.diff(run) == 1).all() else run for run in runs]

    @cached_property
    def centres(self) -> tuple[np.ndarray, ...]:
        return tuple(starts + (side - 1) / 2 for starts, side in zip(self.starts, self.block, strict=True))

    def blocks(self, engine: Engine, x: Array) -> Array:
        """Cut gathered (items, ...) samples into (items, blocks, layers, rows, columns)."""
        xp, rank = engine.xp, len(self.block)
        pairs = xp.reshape(x, (x.shape[0], *(n for pair in zip(self.grid, self.block, strict=True) for n in pair)))
        by_block = xp.permute_dims(pairs, (0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2)))
        return engine.reshape(by_block, (x.shape[0], prod(self.grid), -1, *(1, *self.block)[-2:]))


@lru_cache(maxsize=64)
def mosaic_for(shape: Shape) -> Mosaic:
    """Blocks that reach both ends of every axis. The axes before the last two are stack axes."""
    sides = [_LINE] if len(shape) == 1 else [*[2] * (len(shape) - 3), _DEPTH, _SIDE, _SIDE][-len(shape) :]
    block = tuple(min(side, length) for side, length in zip(sides, shape, strict=True))
    counts = [max(length // side, min(2, length - side + 1)) for length, side in zip(shape, block, strict=True)]
    # A stack repeats itself, so a third of even a small one is enough.
    least = _WHOLE_PLANE if len(shape) < 3 else min(max(prod(shape) // 3, _WHOLE_STACK), _WHOLE_PLANE)
    most = min(max(prod(shape) // _SHARE, least), _MOST) // prod(block)
    # Noise changes slowly along a stack, so it is thinned first.
    need = [4 if axis < len(shape) - 2 else 1 for axis in range(len(shape))]
    while prod(counts) > most and max(counts) > 2:
        axis = max(range(len(shape)), key=lambda a: counts[a] * need[a] * (counts[a] > 2))
        counts[axis] -= -(-counts[axis] // 32)
    spots = (np.linspace(0, length - side, count) for length, side, count in zip(shape, block, counts, strict=True))
    return Mosaic(block, tuple(np.rint(starts).astype(np.int64) for starts in spots))
