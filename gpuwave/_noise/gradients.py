"""Gradients through what is measured from the data: exact for white noise, and otherwise held constant."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpuwave import _weights
from gpuwave._checks import callers_level
from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least, at_most
from gpuwave._engines.portable.noise import knot_weights
from gpuwave._noise import local, network
from gpuwave._noise.conditioning import Conditioning
from gpuwave._noise.estimator import LEAST_FACTOR, Selection
from gpuwave._noise.features import facts_of, features_of
from gpuwave._noise.field import Grid, NoiseField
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


@dataclass(frozen=True, eq=False)
class Followed:
    """White noise as `Reading.field` finds it, but on the device and with its gradients."""

    drift: Array  # of the level
    low: Array
    span: Array
    law: Array | None  # (items, 1, knots)
    place: Grid | None

    def precision(self, engine: Engine, conditioning: Conditioning, x: Array, places: Sequence[np.ndarray]) -> Array:
        """What `relative_precision` gives, with the drift."""
        xp = engine.xp
        found = xp.broadcast_to(xp.reshape(self.drift**-2, self.low.shape), x.shape)
        if self.place is not None:
            found = found * replace(self.place, values=1 / self.place.values).at(engine, places, x.dtype)
        if self.law is None:
            return found
        share = at_most(xp, at_least(xp, (local.brightness(engine, x, conditioning) - self.low) / self.span, 0.0), 1.0)
        return found / xp.reshape(self.law @ knot_weights(engine, xp.reshape(share, (x.shape[0], 1, -1)), 1), x.shape)


def followed(engine: Engine, selection: Selection, x: Array, field: NoiseField) -> Followed:
    """Measure the items `x` again where they live. `field` is what was found on the host."""
    xp, axes, bins = engine.xp, tuple(range(1, x.ndim)), selection.bins
    low = xp.min(xp.maximum(x[..., 1:], x[..., :-1]), axis=axes, keepdims=True)
    span = xp.max(xp.minimum(x[..., 1:], x[..., :-1]), axis=axes, keepdims=True) - low
    span = xp.where(span > 0, span, 1.0)
    blocks = selection.blocks(engine, (x - low) / span)
    described = engine.describe_blocks(blocks, blocks, None, np.tile([0.0, 1.0], (x.shape[0], 1)), bins.plan)
    facts = engine.asarray(facts_of(x.shape[0], bins, 0).copy(), x.dtype)
    seen = features_of(engine, described.blocks, facts, bins)
    weights = _weights.load(f"noise_{bins.kind}", float) | network.constants_for(bins, (1, *selection.grid)[-2:], float)
    guess = network.guess(xp, {name: engine.asarray(w.copy(), x.dtype) for name, w in weights.items()}, seen, True)
    logs, factors = xp.reshape(guess.level + seen.reference, (-1,)), []
    for own, weight, matters in ((guess.law, seen.seen, field.has_law), (guess.place, seen.usable, field.has_map)):
        mean = xp.sum(own * weight, axis=(1, 2)) / (xp.sum(weight, axis=(1, 2)) + 1e-9)
        around = (own - mean[:, None, None]) * engine.asarray(matters[:, None, None], x.dtype)
        logs = logs + mean
        factors.append(at_least(xp, xp.exp(around), LEAST_FACTOR))
    place = field.place and replace(field.place, values=xp.reshape(factors[1], field.place.values.shape))
    drift = drift_of(engine, xp.exp(logs / 2) * xp.reshape(span, (-1,)))
    return Followed(drift, low, span, field.law and factors[0], place)
