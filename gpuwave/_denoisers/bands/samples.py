"""Samples of bands for the methods to measure, put together from what each tile holds of them.

They lie on a lattice that depends on the shape alone, so every tiling takes the same coefficients.
"""

from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.methods.base import Sample
from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._pieces.tiles import Span, Tile
from gpuwave._transforms.frames import Frame
from gpuwave._types import Array, DType, Shape, Window

_SAMPLE_LIMIT = 1 << 18  # coefficients of one band of one item: all those of a 512 x 512 image
_INSET = 2  # coefficients left out at each end of a mirrored axis, when the noise is measured

# A tile's part of a band's sample, each (items, n): which are valid (None for all), the values, then the features.
TileSample = list[Array]


@lru_cache(maxsize=256)
def _lattice_steps(shape: Shape) -> Shape:
    """The lattice's step along each axis of a band of `shape`.

    Each is odd, so it visits every shift of the transform.
    """
    steps = [1] * len(shape)
    while prod(counts := [-(-length // step) for length, step in zip(shape, steps, strict=True)]) > _SAMPLE_LIMIT:
        axis = counts.index(max(counts))
        steps[axis] += 2 * (1 + steps[axis] // 32)
    return tuple(steps)


def lattice_size(shape: Shape) -> int:
    """How many points the lattice has in a band of `shape`."""
    return prod(-(-length // step) for length, step in zip(shape, _lattice_steps(shape), strict=True))


def lattice_in(tile: Tile, frame: Frame, level: int, inset: bool) -> Window | None:
    """The lattice points that a tile is responsible for, as an index into its band; None if it has none.

    With `inset`, those at the very ends of the transformed axes are left out.
    """
    shape = frame.band_shape(tuple(span.length for span in tile), level)
    insets = [
        min(_INSET, length // 4) if inset and step else 0
        for length, step in zip(shape, frame.levels[level], strict=True)
    ]
    window = tuple(map(_lattice_along, tile, shape, frame.strides(level), _lattice_steps(shape), insets))
    return window if all(part.start < part.stop for part in window) else None


def _lattice_along(span: Span, length: int, stride: int, step: int, inset: int) -> slice:
    """The lattice points of a tile's `span`, as a slice of its band, which is `length` long in the whole item."""
    start = max(span.core.start // stride, inset)
    origin = span.origin // stride
    stop = min(length if span.core.stop == span.length else span.core.stop // stride, length - inset)
    return slice(start + -start % step - origin, stop - origin, step)


def on_device(engine: Engine, measured: Any) -> Any:
    """What a method measured, with its NumPy arrays moved to the engine's device."""
    if isinstance(measured, tuple):
        return tuple(on_device(engine, entry) for entry in measured)
    return engine.asarray(measured) if isinstance(measured, np.ndarray) else measured


class BandConstants:
    """The noise level and the counts of each band. They go to the device together, as uploads are slow to start."""

    def __init__(self, engine: Engine, recipe: Recipe) -> None:
        self.engine = engine
        self.recipe = recipe
        frame = recipe.frame
        self._rows = {name: row for row, name in enumerate(frame.bands)}
        self._sigmas = np.array([recipe.band_sigma(*name) for name in frame.bands])
        self._on_device: dict[DType, Array] = {}

    def sigma(self, name: BandName, dtype: DType) -> Array:
        """The noise's standard deviation in a band, as (items, 1)."""
        if dtype not in self._on_device:
            xp = self.engine.xp
            table = self.engine.asarray(self._sigmas[..., None], dtype)
            carrier = self.recipe.carrier
            if self.recipe.noise is not None and self.recipe.strength_carrier is not None:
                table = table * xp.astype(self.recipe.strength_carrier, dtype)
            self._on_device[dtype] = table if carrier is None else table * xp.astype(carrier[:, None], dtype)
        return self._on_device[dtype][self._rows[name], ...]

    def counts(self, level: int, valid: Array | None) -> tuple[Array, Array]:
        """`Sample.valid` and `Sample.count` at a level, given how many lattice points are `valid` (None for all)."""
        if valid is None:
            return self._whole[level, 0, ...], self._whole[level, 1, ...]
        size, count = self._sizes(level)
        return valid, self.engine.pointwise(lambda n: at_least(self.engine.xp, n * (count / size), 1.0), valid)

    @cached_property
    def _whole(self) -> Array:
        """`counts` where all are valid, as (levels, 2, items, 1)."""
        sizes = np.maximum([self._sizes(level) for level in range(len(self.recipe.frame.levels))], 1)
        return self.engine.asarray(
            sizes[..., None, None].repeat(self._sigmas.shape[1], axis=2), self.engine.widest_float
        )

    def _sizes(self, level: int) -> tuple[int, float]:
        """The points of a level's lattice, and the coefficients that one of its bands would have if decimated."""
        shape = self.recipe.frame.band_shape(self.recipe.extent, level)
        return lattice_size(shape), prod(shape) / prod(self.recipe.frame.spacings(level))


def _join(engine: Engine, tile_samples: list[TileSample]) -> tuple[list[Array], Array | None]:
    """Join the tiles' parts of a sample.

    Returns the values and the features, each (items, n), with zeros for invalid coefficients; and the number of valid
    ones, as (items, 1), or None if all are.
    """
    xp = engine.xp
    rows = zip(*(tile_sample[1:] for tile_sample in tile_samples), strict=True)
    arrays = [xp.concat(list(row), axis=1) if len(row) > 1 else row[0] for row in rows]
    if all(tile_sample[0] is None for tile_sample in tile_samples):
        return arrays, None
    masks = [xp.ones_like(x) if valid is None else xp.astype(valid, x.dtype) for valid, x, *_ in tile_samples]
    mask = xp.concat(masks, axis=1) if len(masks) > 1 else masks[0]
    valid_count = engine.pointwise(lambda count: at_least(xp, count, 1.0), engine.dot(mask, mask))
    return [x * mask for x in arrays], valid_count


def make_sample(constants: BandConstants, name: BandName, tile_samples: list[TileSample]) -> Sample:
    """The `Sample` of one band, from what each tile holds of it."""
    engine = constants.engine
    level = name[0]
    (values, *features), valid = _join(engine, tile_samples)
    valid, count = constants.counts(level, valid)
    return Sample(values, tuple(features), valid, count, constants.sigma(name, engine.widest_float), level + 1, engine)


def median_of(engine: Engine, tile_samples: list[TileSample]) -> Array:
    """The median magnitude of the valid coefficients that the tiles hold, as (items, 1)."""
    (values,), valid = _join(engine, tile_samples)
    if valid is None:
        valid = engine.asarray(np.full((values.shape[0], 1), values.shape[1]), engine.widest_float)
    return engine.median_magnitude(values, valid)
