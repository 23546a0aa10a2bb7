"""Step 3: choose the blocks that the noise network reads."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpuwave._engines import ArrayPrimitives
from gpuwave._noise.bins import FrequencyBins, bins_for
from gpuwave._noise.field import Grid
from gpuwave._noise.lattice import BLOCK_LENGTH, BLOCK_SIDE, BlockLattice
from gpuwave._types import Array, Shape

_LONGEST = 512  # blocks along an axis; the network's work grows with the square of that


@dataclass(frozen=True, eq=False)
class BlockSelection:
    """The blocks of a lattice that the network reads: usually all. Beyond three axes, it reads one volume of each."""

    lattice: BlockLattice

    @property
    def is_readable(self) -> bool:
        """Whether the blocks have their full size. Smaller ones cannot tell one kind of noise from another."""
        return self.lattice.block[-2:] in ((BLOCK_LENGTH,), (BLOCK_SIDE, BLOCK_SIDE))

    @cached_property
    def bins(self) -> FrequencyBins:
        """The bins of frequency for these blocks."""
        return bins_for((1, 1, *self.lattice.block)[-3:])

    @cached_property
    def _steps(self) -> list[slice]:
        """Along each axis, which of the lattice's blocks are read."""
        return [slice(0, count, -(-count // _LONGEST)) for count in self.lattice.grid]

    @cached_property
    def centres(self) -> tuple[np.ndarray, ...]:
        """Where in the item the blocks' centres lie, along each axis."""
        return tuple(centres[step] for centres, step in zip(self.lattice.centres, self._steps, strict=True))

    @cached_property
    def grid(self) -> Shape:
        """How many blocks there are along each axis."""
        return tuple(map(len, self.centres))

    @property
    def plane_grid(self) -> Shape:
        """How many blocks there are down and across a plane."""
        return (1, *self.grid)[-2:]

    def blocks(self, engine: ArrayPrimitives, sample: Array) -> Array:
        """From the lattice's (items, ...) sample, these blocks as (items, blocks, layers, rows, columns)."""
        blocks = self.lattice.blocks(engine, sample)[:, :, : self.bins.block[0], ...]
        if self.grid == self.lattice.grid:
            return blocks
        chosen = np.arange(blocks.shape[1]).reshape(self.lattice.grid)[tuple(self._steps)]
        return engine.take(blocks, chosen.ravel(), 1)

    def cell_grid(self, values: np.ndarray) -> Grid:
        """Lay out values of shape (items, blocks, cells) where their cells lie in the item."""
        rank = len(self.grid)
        sides = (*self.lattice.block[:-3], 1, *self.bins.cell)[-rank:]
        counts = [block // side for block, side in zip(self.lattice.block, sides, strict=True)]
        block_then_cell = (axis + part for axis in range(rank) for part in (1, 1 + rank))
        values = values.reshape(-1, *self.grid, *counts).transpose(0, *block_then_cell)
        values = values.reshape(-1, *np.multiply(self.grid, counts))
        centres = []
        for axis, (middles, count, side) in enumerate(zip(self.centres, counts, sides, strict=True), 1):
            positions = (middles[:, None] + side * (np.arange(count) - (count - 1) / 2)).ravel()
            positions, first = np.unique(positions, return_index=True)
            if middles[-1] - middles[0] < count * side:  # The two blocks of a short axis overlap.
                values = values.take(first, axis)
            centres.append(positions)
        return Grid(values, tuple(centres))


selection_for = lru_cache(maxsize=64)(BlockSelection)
