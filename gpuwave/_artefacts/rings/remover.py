"""The remover of rings, in the two halves that `_pieces` runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from gpuwave._artefacts.remover import Remover
from gpuwave._artefacts.rings.gradients import REACH, SURVEYED, Levels, measure_levels, weighted_gradient
from gpuwave._artefacts.rings.polar import PER_PIXEL, SECTORS, PolarGrid
from gpuwave._artefacts.rings.profiles import ring_table, slopes_of
from gpuwave._engines import Engine
from gpuwave._engines.cpu.blas import one_blas_thread
from gpuwave._noise.survey import survey_bytes
from gpuwave._pieces.interface import Cost, Group, Piece
from gpuwave._pieces.tiles import AxisTiling, core_of, core_within
from gpuwave._types import Array

LEAST_SIDE = 16  # pixels
_PASSES = 2  # A ring lowers its own weights, most where the noise adds to it. Once it is out, they are fair.
# The memory, which the tests of budgets check: floats and further bytes for each pixel of a tile, and bytes for each
# cell of the polar table.
_ARRAYS = 14
_FOR_COORDINATES = 48
_FOR_EACH_ITEM = 80
_WHILE_SOLVING = 120


@dataclass(frozen=True, eq=False)
class Rings:
    """What was found in a group of slices."""

    levels: Levels
    tables: np.ndarray | None  # (items, sectors, radii), in preprocessed units; None before the first pass


@dataclass(frozen=True, eq=False)
class RingRemover(Remover):
    """Removes the rings about a `centre` from each slice. With none, it changes nothing."""

    centre: tuple[float, float] | None = None  # row and column

    @property
    def changes_nothing(self) -> bool:
        """Whether the result is the data themselves."""
        return super().changes_nothing or self.centre is None

    @property
    def _grid(self) -> PolarGrid:
        """The polar table's layout."""
        assert self.centre is not None
        return PolarGrid(self.layout.extent, self.centre)

    def tilings(self) -> tuple[AxisTiling, ...]:
        """Both axes may be cut anywhere."""
        return tuple(AxisTiling(length, REACH, 0, 1, False) for length in self.layout.extent)

    def cost(self, engine: Engine) -> Cost:
        """The memory that it needs on that engine."""
        cells = SECTORS * self._grid.radii
        per_sample = (_ARRAYS + 2 * engine.temporaries) * self.storage.width + _FOR_COORDINATES
        survey = survey_bytes(self.layout.extent, self.storage, SURVEYED)
        return Cost(per_sample, survey, reserved=_FOR_EACH_ITEM * cells, shared=_WHILE_SOLVING * cells)

    def measure(self, group: Group) -> Rings:
        """The rings of each slice."""
        levels = measure_levels(group, self.layout)
        noise = levels.noise[:, None, None]
        rings = Rings(levels, None)
        for _ in range(_PASSES):
            by_tile = group.visit(partial(self._radial_sums, rings))
            sums, weights = reduce(add, (found["sums"][0] for found in by_tile))
            if rings.tables is not None:  # They were measured without these.
                sums = sums + weights * slopes_of(rings.tables / noise) * PER_PIXEL
            by_item = zip(sums, weights, levels.contrast / levels.noise, strict=True)
            with one_blas_thread():
                rings = Rings(levels, np.array([ring_table(*item, self.strength) for item in by_item]) * noise)
        return rings

    def _radial_sums(self, rings: Rings, piece: Piece) -> dict[str, list[np.ndarray]]:
        """`PolarGrid.radial_sums` over the core of one tile, less the `rings` that are known so far."""
        engine = piece.engine
        x, valid = _prepared(rings, piece)
        if rings.tables is not None:
            read = tuple(slice(span.start, span.stop) for span in piece.tile)
            x = engine.pointwise(engine.xp.subtract, x, self._grid.at_pixels(engine, rings.tables, read, x))
        # The last row and column have no gradient beyond them.
        window = tuple(slice(span.core.start, min(span.core.stop, span.length - 1)) for span in piece.tile)
        within = [slice(part.start - s.start, part.stop - s.start) for part, s in zip(window, piece.tile, strict=True)]
        if any(part.start == part.stop for part in window):
            return {"sums": [np.zeros((2, x.shape[0], SECTORS, self._grid.radii))]}
        gradient = [along[(..., *within)] for along in weighted_gradient(engine, x, valid, rings.levels.noise)]
        return {"sums": [self._grid.radial_sums(engine, gradient, window)]}

    def apply(self, measurement: Rings, piece: Piece, progress: Callable[[float], None]) -> Array:
        """The tile's core without its rings, as (items, rows, columns)."""
        assert measurement.tables is not None
        engine = piece.engine
        x, valid = _prepared(measurement, piece)
        core = core_within(piece.tile)
        rings = self._grid.at_pixels(engine, measurement.tables, core_of(piece.tile), x)
        scale = measurement.levels.preprocessing.scale
        result = engine.subtract_where_valid(
            piece.data.data[core], rings, scale, None if valid is None else valid[core]
        )
        progress(1.0)
        return result


def _prepared(rings: Rings, piece: Piece) -> tuple[Array, Array | None]:
    """A tile as preprocessed floats, (items, rows, columns), and the mask of its valid pixels, or None if all are."""
    if piece.cache is None:
        x, valid = rings.levels.preprocessing.prepare(piece.engine, piece.data)
        piece.cache = x[0, ...], valid
    return piece.cache
