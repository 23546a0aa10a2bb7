"""The remover of stripes, in the two halves that `_pieces` runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.remover import Remover, floats_and_valid
from gpuwave._artefacts.stripes import repair
from gpuwave._artefacts.stripes.blocks import Blocks, Cells, describe
from gpuwave._artefacts.stripes.estimate import Correction, correction_for
from gpuwave._engines import Engine
from gpuwave._engines.cpu.blas import one_blas_thread
from gpuwave._pieces.interface import Cost, Group, Piece
from gpuwave._pieces.tiles import AxisTiling
from gpuwave._types import Array

LEAST_SIDE = 12  # samples: four blocks, and room for a stripe with its flanks
# The memory, which the tests of budgets check: floats for each sample of a tile, and bytes for each cell.
_ARRAYS = 8
_FOR_EACH_ITEM = 100
_WHILE_ESTIMATING = 300


@dataclass(frozen=True, eq=False)
class StripeRemover(Remover):
    """Removes stripes that run along the first of the layout's two axes. Tiles are whole blocks of rows."""

    is_stored: bool = False  # whether the data are read from a file or a store

    @property
    def reads_in_bulk(self) -> bool:
        """Whether the data are stored. Each sinogram of a stack touches every projection, so few reads are best."""
        return self.is_stored

    @property
    def _blocks(self) -> Blocks:
        """How the rows are cut."""
        return Blocks(self.layout.extent[0])

    def tilings(self) -> tuple[AxisTiling, ...]:
        """The rows may be cut between blocks, and the columns not at all."""
        rows, columns = self.layout.extent
        return AxisTiling(rows, 0, 0, self._blocks.length, False), AxisTiling(columns, 0, 0, 0, False)

    def cost(self, engine: Engine) -> Cost:
        """The memory that it needs on that engine."""
        cells = len(self._blocks.lengths) * self.layout.extent[1]
        per_sample = (_ARRAYS + engine.temporaries // 2) * self.storage.width
        return Cost(per_sample, survey=0, reserved=_FOR_EACH_ITEM * cells, shared=_WHILE_ESTIMATING * cells)

    def measure(self, group: Group) -> list[Correction]:
        """The correction of each item."""
        by_tile = [found["cells"] for found in group.visit(self._describe) if found["cells"]]
        means, roughness = (np.concatenate(parts, axis=1, dtype=float) for parts in zip(*by_tile, strict=True))
        by_item = (Cells(*item) for item in zip(means, roughness, strict=True))
        with one_blas_thread():
            return [correction_for(cells, self._blocks, self.strength) for cells in by_item]

    def _describe(self, piece: Piece) -> dict[str, list[np.ndarray]]:
        """The fields of `Cells` in one tile, on the host."""
        engine = piece.engine
        piece.cache = x, valid = floats_and_valid(engine, piece.data)
        return {"cells": [engine.to_host(table) for table in describe(engine, x, valid, self._blocks.length)]}

    def apply(self, measurement: list[Correction], piece: Piece, progress: Callable[[float], None]) -> Array:
        """The tile without its stripes, as (items, rows, columns)."""
        x, valid = piece.cache or floats_and_valid(piece.engine, piece.data)
        rows = np.arange(piece.tile[0].start, piece.tile[0].stop)
        result = repair.corrected(piece.engine, x, valid, measurement, self._blocks, rows)
        progress(1.0)
        return result
