"""Samples of bands, put together from the tiles' shares.

They lie on a lattice that depends on the shape alone, so every tiling takes the same coefficients.
"""

from functools import lru_cache
from math import log, prod, sqrt
from typing import Any

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.methods.base import Sample
from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL
from gpuwave._pieces.tiles import Span, Tile
from gpuwave._transforms.frames import Frame
from gpuwave._types import Array, Shape, Window

_SAMPLE_LIMIT = 1 << 18
_MEDIAN_OF_COMPLEX_NORMAL = sqrt(log(2))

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


def make_sample(engine: Engine, recipe: Recipe, name: BandName, shares: list[Share]) -> Sample:
    xp, frame, (level, _) = engine.xp, recipe.frame, name
    arrays = [
        xp.concat(list(row), axis=1) if len(row) > 1 else row[0]
        for row in zip(*(share[1:] for share in shares), strict=True)
    ]
    sigma = recipe.sigma_on(engine, name, (-1, 1), engine.widest)
    mask, valid = None, xp.full_like(sigma, arrays[0].shape[1])
    if any(share[0] is not None for share in shares):
        marks = [xp.ones_like(x) if valid is None else xp.astype(valid, x.dtype) for valid, x, *_ in shares]
        mask = xp.concat(marks, axis=1)
        arrays, valid = [x * mask for x in arrays], at_least(xp, engine.dot(mask, mask), 1.0)
    shape = frame.band_shape(recipe.extent, level)
    count = at_least(xp, valid * (prod(shape) / prod(frame.spacings(level)) / lattice_size(shape)), 1.0)
    return Sample(arrays[0], tuple(arrays[1:]), valid, count, sigma, level + 1, engine, mask)


def median_sigma(sample: Sample, is_complex: bool) -> Array:
    """The papers' estimate of white noise, as (items, 1), from a band whose ``sigma`` is that of unit noise."""
    xp = sample.xp
    median = sample._engine.median_magnitude(sample.values, xp.astype(sample.valid, sample._engine.index_type))
    return xp.astype(median, sample.sigma.dtype) / (
        sample.sigma * (_MEDIAN_OF_COMPLEX_NORMAL if is_complex else MEDIAN_OF_NORMAL)
    )
