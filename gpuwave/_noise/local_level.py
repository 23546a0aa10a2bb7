"""The noise level at every sample of a tile, from the noise map and the noise level function."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpuwave._engines import Engine, Stencil, TransformPrimitives
from gpuwave._engines.portable.noise import KNOTS
from gpuwave._engines.stencil import in_plane
from gpuwave._noise.field import NoiseField
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._types import Array

# The blur that brightness is read from: a triangle in signals, and a binomial in planes. It is just enough to quieten
# the noise, so thin structures keep their own brightness.
_BLUR_TAPS = {1: np.array([1, 2, 3, 4, 5, 4, 3, 2, 1]) / 25, 2: np.array([1, 4, 6, 4, 1]) / 16}


def reach(rank: int) -> tuple[int, ...]:
    """How many samples away, along each of `rank` axes, a sample's level looks. It keeps to its plane."""
    return in_plane(len(_BLUR_TAPS[min(rank, 2)]) // 2, rank)


@lru_cache(maxsize=4)
def _blur(rank: int, wrap: bool) -> Stencil:
    """The blur along one axis of a signal (`rank` 1) or a plane (2)."""
    taps = _BLUR_TAPS[rank]
    return Stencil(taps[None, None], (-(len(taps) // 2),), wrap=wrap)


def smoothed_brightness(engine: TransformPrimitives, x: Array, preprocessing: Preprocessing) -> Array:
    """The brightness that the noise follows, at each of the preprocessed (items, ...) samples `x`."""
    rank = x.ndim - 1
    return engine.blur(preprocessing.brightness_of(engine, x), _blur(min(rank, 2), preprocessing.region.wrap), rank)


def relative_precision(
    engine: Engine, noise: NoiseField, preprocessing: Preprocessing, x: Array, positions: Sequence[np.ndarray]
) -> Array | None:
    """1 over the relative noise variance at each of the preprocessed (items, ...) samples `x`; None if it is even.

    `positions` says where in their items the samples lie, along each axis.
    """
    precision = noise.noise_map and noise.noise_map.reciprocal().at(engine, positions, x.dtype)
    if noise.level_function is None:
        return precision
    low, span = preprocessing.rescale_ranges(noise.level_function.ranges).T[..., None]
    brightness = smoothed_brightness(engine, x, preprocessing)
    return engine.divide_by_curve(precision, brightness, low + span * KNOTS, noise.level_function.factors)
