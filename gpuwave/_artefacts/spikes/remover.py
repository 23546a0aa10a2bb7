"""The remover of spikes, in the two halves that `_pieces` runs."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuwave._artefacts.remover import Remover, floats_and_valid
from gpuwave._artefacts.spikes.candidates import RADIUS
from gpuwave._artefacts.spikes.noise import SURVEYED, Noise, measure_noise
from gpuwave._artefacts.spikes.search import AT_ONCE, LONGEST_TRACK, TileSearch
from gpuwave._engines import Engine
from gpuwave._noise.survey import survey_bytes
from gpuwave._pieces.interface import Cost, Group, Piece
from gpuwave._pieces.tiles import AxisTiling, core_within
from gpuwave._types import Array

LEAST_SIDE = 2 * RADIUS + 1  # pixels
LEAST_FRAMES = 3  # With two, a spike in one could be a hole in the other.
_HALO = LONGEST_TRACK + 16  # pixels: a cluster's reach, the search for a line, and the filling of gaps
# The memory, which the tests of budgets check: floats for each sample of a tile, and bytes for each candidate.
_ARRAYS = 14
_FOR_EACH_CANDIDATE = 5000


@dataclass(frozen=True, eq=False)
class SpikeRemover(Remover):
    """Removes spikes from pictures. If the layout has three axes, the first is that of the frames."""

    def tilings(self) -> tuple[AxisTiling, ...]:
        """All axes may be cut anywhere. The first and the last frame are compared with two on one side."""
        halos = [LEAST_FRAMES - 1, _HALO, _HALO][-len(self.layout.axes) :]
        return tuple(
            AxisTiling(length, halo, 0, 1, False) for length, halo in zip(self.layout.extent, halos, strict=True)
        )

    def cost(self, engine: Engine) -> Cost:
        """The memory that it needs on that engine."""
        per_sample = (_ARRAYS + engine.temporaries) * self.storage.width
        survey = survey_bytes(self.layout.extent, self.storage, SURVEYED)
        return Cost(per_sample, survey, shared=_FOR_EACH_CANDIDATE * AT_ONCE)

    def measure(self, group: Group) -> Noise:
        """The noise of each item."""
        return measure_noise(group, self.layout)

    def apply(self, measurement: Noise, piece: Piece, progress: Callable[[float], None]) -> Array:
        """The tile's core without its spikes, as (items, ...)."""
        engine = piece.engine
        x, valid = floats_and_valid(engine, piece.data)
        places, values = TileSearch(piece, x, valid, measurement, self.strength).spikes()
        if places.size:
            flat = engine.reshape(x, (-1,))
            x = engine.xp.reshape(engine.replaced(flat, places, engine.asarray(values, x.dtype)), x.shape)
        core = x[core_within(piece.tile)]
        progress(1.0)
        return core if places.size else engine.xp.asarray(core, copy=True)
