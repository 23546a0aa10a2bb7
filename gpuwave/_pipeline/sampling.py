"""Samples of bands, put together from the tiles' pieces."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._pipeline.lattice import lattice_size
from gpuwave._pipeline.recipe import BandName, Recipe
from gpuwave._types import Array
from gpuwave.methods import Sample


@dataclass(frozen=True)
class Request:
    bands: tuple[BandName, ...]
    for_noise: bool  # with no features, and away from mirrored borders, where the finest details fade


@dataclass(frozen=True, eq=False)
class Piece:
    """A tile's share of a band's sample: the values and the features, and which of them are valid."""

    arrays: list[Array]
    valid: Array | None

    def converted(self, convert: Callable[[Array], Array]) -> "Piece":
        return Piece([convert(x) for x in self.arrays], None if self.valid is None else convert(self.valid))


Pieces = dict[BandName, Piece]


def on_device(engine: Engine, measured: Any) -> Any:
    """What a method measured, with its NumPy arrays moved to the engine's device."""
    if isinstance(measured, tuple):
        return tuple(on_device(engine, entry) for entry in measured)
    return engine.asarray(measured) if isinstance(measured, np.ndarray) else measured


def make_sample(engine: Engine, recipe: Recipe, name: BandName, pieces: list[Piece]) -> Sample:
    xp, frame, (level, key) = engine.xp, recipe.frame, name
    arrays = [
        xp.concat(list(row), axis=1) if len(row) > 1 else row[0]
        for row in zip(*(p.arrays for p in pieces), strict=True)
    ]
    sigma = engine.asarray(recipe.band_sigma(level, key)[:, None], engine.widest)
    mask, valid = None, xp.full_like(sigma, arrays[0].shape[1])
    if any(piece.valid is not None for piece in pieces):
        marks = [xp.ones_like(p.arrays[0]) if p.valid is None else xp.astype(p.valid, arrays[0].dtype) for p in pieces]
        mask = xp.concat(marks, axis=1)
        arrays, valid = [x * mask for x in arrays], at_least(xp, engine.dot(mask, mask), 1.0)
    shape = frame.band_shape(recipe.settings.layout.extent, level)
    count = at_least(xp, valid * (prod(shape) / prod(frame.spacings(level)) / lattice_size(shape)), 1.0)
    return Sample(arrays[0], tuple(arrays[1:]), valid, count, sigma, level + 1, engine, mask)
