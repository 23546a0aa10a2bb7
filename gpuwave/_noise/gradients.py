"""Gradients through what is measured from the data: exact for one white level, and otherwise held constant."""

import warnings
from functools import cache

import numpy as np

from gpuwave import _weights
from gpuwave._checks import callers_level
from gpuwave._engines import Engine
from gpuwave._noise import network
from gpuwave._noise.estimator import Selection
from gpuwave._noise.features import features_of
from gpuwave._types import Array


@cache
def held_constant(what: str) -> None:
    """Say so, once."""
    message = f"the gradient of denoise holds {what} constant, though it depends on the data"
    warnings.warn(message, RuntimeWarning, stacklevel=callers_level())


def drift_of(engine: Engine, level: Array) -> Array:
    """A factor of 1 for each item, which carries the relative gradient of its `level`."""
    fetched = engine.to_host(level)
    return 1 + (level - engine.asarray(fetched)) / engine.asarray(np.where(fetched > 0, fetched, 1))


def white_level(engine: Engine, selection: Selection, x: Array) -> Array:
    """The standard deviation that `Reading.field` finds for white, even noise, computed where the items `x` live."""
    xp, axes, bins = engine.xp, tuple(range(1, x.ndim)), selection.bins
    low = xp.min(xp.maximum(x[..., 1:], x[..., :-1]), axis=axes, keepdims=True)
    span = xp.max(xp.minimum(x[..., 1:], x[..., :-1]), axis=axes, keepdims=True) - low
    span = xp.where(span > 0, span, 1.0)
    blocks = selection.blocks(engine, (x - low) / span)
    described = engine.describe_blocks(blocks, blocks, None, np.tile([0.0, 1.0], (x.shape[0], 1)), bins.plan)
    seen = features_of(engine, described.blocks, described.by_brightness, bins, 0)
    weights = _weights.load(f"noise_{bins.kind}", float) | network.constants_for(bins, (1, *selection.grid)[-2:], float)
    guess = network.guess(xp, {name: engine.asarray(w.copy(), x.dtype) for name, w in weights.items()}, seen, True)
    logs = xp.reshape(guess.level + seen.reference, (-1,))
    for slight, weight in ((guess.law, seen.seen), (guess.place, seen.usable)):  # Too slight to be a law or a map.
        logs = logs + xp.sum(slight * weight, axis=(1, 2)) / (xp.sum(weight, axis=(1, 2)) + 1e-9)
    return xp.exp(logs / 2) * xp.reshape(span, (-1,))
