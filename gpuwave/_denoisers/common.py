"""What both denoisers do around their transforms."""

from dataclasses import dataclass, field

import numpy as np

from gpuwave._noise.conditioning import Conditioning
from gpuwave._noise.field import NoiseField
from gpuwave._noise.gradients import Followed
from gpuwave._noise.local import relative_precision
from gpuwave._pieces.interface import Piece
from gpuwave._transforms.borders import extend_floats
from gpuwave._types import Array


@dataclass(frozen=True, eq=False)
class Measured:
    """What was found in a group of items."""

    conditioning: Conditioning
    noise: NoiseField | None  # in the conditioned data's units, times `strength`; None if no level is needed
    strength: float
    # Under autograd, these carry the gradient of the measurement: a factor of 1 on each item's level, or all of it.
    drift: Array | None = field(default=None, kw_only=True)
    followed: Followed | None = field(default=None, kw_only=True)

    @property
    def active(self) -> np.ndarray:
        """Which items have any noise to remove."""
        if self.noise is None:
            return np.ones(len(self.conditioning.fill_level), bool)
        active, colours = self.noise.variances > 0, self.conditioning.colours
        return active.reshape(-1, colours).any(axis=1).repeat(colours) if colours else active

    @property
    def noise_in_data(self) -> NoiseField | None:
        """In the data's units, before `strength`."""
        return self.noise and self.noise.scaled(self.conditioning.units / self.strength)


def conditioned(measured: Measured, piece: Piece, mode: str) -> tuple[Array, Array | None]:
    """The tile as clean floats of shape (parts, items, ...), with its margins; and its valid region."""
    x, valid = measured.conditioning.prepare(piece.engine, piece.data)
    return extend_floats(piece.engine, x, [(span.before, span.after) for span in piece.tile], mode), valid


def subtracted(measured: Measured, piece: Piece, removed: Array, valid: Array | None) -> Array:
    """The tile's core as it was stored, less what was removed from the conditioned tile."""
    removed = removed[(..., *(span.within(span.origin) for span in piece.tile))]
    core = (slice(None), *(span.within(span.start) for span in piece.tile))
    valid = None if valid is None else valid[core]
    return measured.conditioning.restore(piece.engine, piece.data.data[core], removed, valid, measured.active)


def local_precision(measured: Measured, piece: Piece, x: Array) -> Array | None:
    """1 over the relative noise variance at each sample of the conditioned tile `x`; None if the noise is even."""
    if measured.noise is None or not (measured.noise.place or measured.noise.law or measured.followed):
        return None
    places = places_in_item(piece, x, measured.conditioning.wrap)
    if measured.followed:
        return measured.followed.precision(piece.engine, measured.conditioning, x[0, ...], places)
    return relative_precision(piece.engine, measured.noise, measured.conditioning, x[0, ...], places)


def places_in_item(piece: Piece, x: Array, wrap: bool) -> list[np.ndarray]:
    """Those of the conditioned tile's samples, along each axis."""
    places = [span.origin + np.arange(length) for span, length in zip(piece.tile, x.shape[2:], strict=True)]
    return [along % span.length for along, span in zip(places, piece.tile, strict=True)] if wrap else places
