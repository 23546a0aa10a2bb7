"""The noise level at every sample of a tile."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpuwave._engines import Engine, Stencil
from gpuwave._engines.portable.noise import KNOTS
from gpuwave._noise.conditioning import Conditioning
from gpuwave._noise.estimator import brightness_of
from gpuwave._noise.field import NoiseField
from gpuwave._types import Array

_TAPS = {1: np.array([1, 2, 3, 4, 5, 4, 3, 2, 1]) / 25, 2: np.array([1, 4, 6, 4, 1]) / 16}


def reach(rank: int) -> tuple[int, ...]:
    """How far along each axis a sample's level looks. It keeps to its plane."""
    return (*[0] * (rank - 2), *[len(_TAPS[min(rank, 2)]) // 2] * min(rank, 2))


@lru_cache(maxsize=4)
def _blur(rank: int, wrap: bool) -> Stencil:
    return Stencil(_TAPS[rank][None, None], (-(len(_TAPS[rank]) // 2),), wrap=wrap)


def brightness(engine: Engine, x: Array, conditioning: Conditioning) -> Array:
    """Of conditioned (items, ...) samples: blurred just enough to quieten the noise, so thin structures keep theirs."""
    x, rank = brightness_of(engine, x, conditioning.colours), min(x.ndim - 1, 2)
    blur = _blur(rank, conditioning.wrap)
    return (engine.split_plane(x, [blur] * 2, x.shape[-2:]) if rank > 1 else engine.split(x, 1, blur, x.shape[1]))[0]


def relative_precision(
    engine: Engine, noise: NoiseField, conditioning: Conditioning, x: Array, places: Sequence[np.ndarray]
) -> Array | None:
    """1 over the map and the law, for conditioned samples at `places` in their items; None if the noise is even."""
    place = noise.place and replace(noise.place, values=1 / noise.place.values).at(engine, places, x.dtype)
    if noise.law is None:
        return place
    low, span = conditioning.conditioned_ranges(noise.law.ranges).T[..., None]
    return engine.divide_by_curve(place, brightness(engine, x, conditioning), low + span * KNOTS, noise.law.factors)
