"""What both denoisers measure in a group of items, and the steps that both take around their transforms."""

from dataclasses import dataclass, field

import numpy as np

from gpuwave._noise import local_level
from gpuwave._noise.field import NoiseField
from gpuwave._noise.gradients import DifferentiableNoise
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._pieces.interface import Piece
from gpuwave._transforms.borders import extend_floats
from gpuwave._types import Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """What was found in a group of items. Given this, denoising any tile of them is local."""

    preprocessing: Preprocessing
    noise: NoiseField | None  # in preprocessed units, times `strength`; None if no level is needed
    strength: float
    # Under autograd, one of these carries the gradient of the measurement: that of each item's level, or all of it.
    carrier: Array | None = field(default=None, kw_only=True)
    differentiable: DifferentiableNoise | None = field(default=None, kw_only=True)

    @property
    def active(self) -> np.ndarray:
        """Which items have any noise to remove. The channels of a colour picture go together."""
        if self.noise is None:
            return np.ones(self.preprocessing.items, bool)
        active = self.noise.variances > 0
        colours = self.preprocessing.colours
        return active.reshape(-1, colours).any(axis=1).repeat(colours) if colours else active

    @property
    def noise_in_data(self) -> NoiseField | None:
        """The noise in the data's units, before `strength`."""
        return self.noise and self.noise.scaled(self.preprocessing.scales / self.strength)

    def preprocess(self, piece: Piece, mode: str) -> tuple[Array, Array | None]:
        """A tile as preprocessed floats, and the mask of its valid samples, or None if all are.

        The floats are (parts, items, ...), with margins in the border `mode`. The mask has no margins.
        """
        x, valid = self.preprocessing.prepare(piece.engine, piece.data)
        return extend_floats(piece.engine, x, [(span.before, span.after) for span in piece.tile], mode), valid

    def subtract(self, piece: Piece, removed: Array, valid: Array | None) -> Array:
        """The denoised core of a tile, as (items, ...): its data, less what was `removed` after preprocessing."""
        removed = removed[(..., *(span.core_from(span.origin) for span in piece.tile))]
        core = (slice(None), *(span.core_from(span.start) for span in piece.tile))
        valid = None if valid is None else valid[core]
        return self.preprocessing.restore(piece.engine, piece.data.data[core], removed, valid, self.active)

    def relative_precision(self, piece: Piece, x: Array) -> Array | None:
        """1 over the relative noise variance in the preprocessed tile `x`, as (items, ...); None if it is even."""
        noise = self.noise
        if noise is None or not (noise.noise_map or noise.level_function or self.differentiable):
            return None
        positions = self.positions(piece, x)
        if self.differentiable:
            return self.differentiable.relative_precision(piece.engine, self.preprocessing, x[0, ...], positions)
        return local_level.relative_precision(piece.engine, noise, self.preprocessing, x[0, ...], positions)

    def positions(self, piece: Piece, x: Array) -> list[np.ndarray]:
        """Where in their item the samples of the preprocessed tile `x` lie, along each axis."""
        positions = [span.origin + np.arange(length) for span, length in zip(piece.tile, x.shape[2:], strict=True)]
        if self.preprocessing.region.wrap:
            return [along % span.length for along, span in zip(positions, piece.tile, strict=True)]
        return positions
