"""Samples of bands, put together from the tiles' shares.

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

_SAMPLE_LIMIT = 1 << 18

# A tile's share of a band's sample: which entries are valid (None for all), the values, then the features.
Share = list[Array]


@lru_cache(maxsize=256)
def _steps(shape: Shape) -> Shape:
    """Odd, so that the lattice visits every shift of a dyadic transform."""
    steps = [1] * len(shape)
    while prod(counts := [-(-length // step) for length, step in zip(shape, steps, strict=True)]) > _SAMPLE_LIMIT:
        axis = counts.index(max(counts))
        steps[axis] += 2 * (1 + steps[axis] // 32)
    return tuple(steps)


def lattice_size(shape: Shape) -> int:
    return prod(-(-length // step) for length, step in zip(shape, _steps(shape), strict=True))


def lattice_in(tile: Tile, frame: Frame, level: int, inset: bool) -> Window | None:
    """The lattice points that a tile is responsible for, as an index into its band; None if it has none.

    With `inset`, those at the very ends of the transformed axes are left out.
    """
    shape = frame.band_shape(tuple(span.length for span in tile), level)
    insets = [
        min(2, length // 4) if inset and step else 0 for length, step in zip(shape, frame.levels[level], strict=True)
    ]
    window = tuple(map(_along, tile, shape, frame.strides(level), _steps(shape), insets))
    return window if all(part.start < part.stop for part in window) else None


def _along(span: Span, length: int, stride: int, step: int, inset: int) -> slice:
    start, origin = max(span.core.start // stride, inset), span.origin // stride
    stop = min(length if span.core.stop == span.length else span.core.stop // stride, length - inset)
    return slice(start + -start % step - origin, stop - origin, step)


def on_device(engine: Engine, measured: Any) -> Any:
    """What a method measured, with its NumPy arrays moved to the engine's device."""
    if isinstance(measured, tuple):
        return tuple(on_device(engine, entry) for entry in measured)
    return engine.asarray(measured) if isinstance(measured, np.ndarray) else measured


class Columns:
    """The numbers that each band has for each item. They go to the device together, as uploads are slow to start."""

    def __init__(self, engine: Engine, recipe: Recipe) -> None:
        self.engine, self.recipe, frame = engine, recipe, recipe.frame
        self._rows = {name: row for row, name in enumerate(frame.bands)}
        self._sigmas = np.array([recipe.band_sigma(*name) for name in frame.bands])
        self._on_device: dict[DType, Array] = {}

    def sigma(self, name: BandName, dtype: DType) -> Array:
        """(items, 1)."""
        if dtype not in self._on_device:
            xp, table, drift = self.engine.xp, self.engine.asarray(self._sigmas[..., None], dtype), self.recipe.drift
            self._on_device[dtype] = table if drift is None else table * xp.astype(drift[:, None], dtype)
        return self._on_device[dtype][self._rows[name], ...]

    def counts(self, level: int, valid: Array | None) -> tuple[Array, Array]:
        """`Sample.valid` and `Sample.count`; the first is None if the whole lattice is."""
        if valid is None:
            return self._whole[level, 0, ...], self._whole[level, 1, ...]
        size, count = self._sizes(level)
        return valid, at_least(self.engine.xp, valid * (count / size), 1.0)

    @cached_property
    def _whole(self) -> Array:
        sizes = np.maximum([self._sizes(level) for level in range(len(self.recipe.frame.levels))], 1)
        return self.engine.asarray(
            sizes[..., None, None].repeat(self._sigmas.shape[1], axis=2), self.engine.widest_float
        )

    def _sizes(self, level: int) -> tuple[int, float]:
        shape = self.recipe.frame.band_shape(self.recipe.extent, level)
        return lattice_size(shape), prod(shape) / prod(self.recipe.frame.spacings(level))


def _joined(engine: Engine, shares: list[Share]) -> tuple[list[Array], Array | None, Array | None]:
    """The values and the features, with zeros for invalid ones; and if there are any, the mask and its sum."""
    xp, rows = engine.xp, zip(*(share[1:] for share in shares), strict=True)
    arrays = [xp.concat(list(row), axis=1) if len(row) > 1 else row[0] for row in rows]
    if all(share[0] is None for share in shares):
        return arrays, None, None
    marks = [xp.ones_like(x) if valid is None else xp.astype(valid, x.dtype) for valid, x, *_ in shares]
    mask = xp.concat(marks, axis=1) if len(marks) > 1 else marks[0]
    return [x * mask for x in arrays], mask, at_least(xp, engine.dot(mask, mask), 1.0)


def make_sample(columns: Columns, name: BandName, shares: list[Share]) -> Sample:
    engine, level = columns.engine, name[0]
    (values, *features), mask, valid = _joined(engine, shares)
    valid, count = columns.counts(level, valid)
    return Sample(
        values, tuple(features), valid, count, columns.sigma(name, engine.widest_float), level + 1, engine, mask
    )


def median_of(engine: Engine, shares: list[Share]) -> Array:
    """That of the valid magnitudes, as (items, 1)."""
    (values,), _, valid = _joined(engine, shares)
    if valid is None:
        valid = engine.asarray(np.full((values.shape[0], 1), values.shape[1]), engine.widest_float)
    return engine.median_magnitude(values, valid)
