"""The fitted network that tells noise from structure. It runs on NumPy arrays, and in training on tensors.

Each block is judged by itself, then twice more in the light of its neighbours and of a summary of all blocks.
The last summary gives the spectrum, the level and its dependence on brightness. What then remains in each block,
smoothed by how far it can be trusted, is the map.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gpuwave._engines.portable.noise import KNOTS
from gpuwave._noise.features import Bins, Features
from gpuwave._types import Array, Shape

ROUNDS = 2
# What the network says of an item as a whole. A trait that it denies leaves no trace in the estimate.
TRAITS = ("noisy", "correlated", "uneven", "follows_brightness")
_NEAR, _WIDE = 0.7, 2.0  # in blocks


@dataclass(frozen=True, eq=False)
class Guess:
    """The logarithm of the variance is ``level + spectrum + place + law``, relative to `Features.reference`."""

    traits: Array  # (items, 1, traits): log odds
    level: Array  # (items, 1, 1)
    spectrum: Array  # (items, 1, bins)
    place: Array  # (items, blocks, 1)
    law: Array  # (items, 1, knots)
    kinship: Array  # (items, 1, 1): the log of the error that denoising slices apart leaves, over that of together


@lru_cache(maxsize=64)
def constants_for(bins: Bins, grid: Shape, dtype: Any) -> dict[str, np.ndarray]:
    """`grid` is the blocks' lattice within a plane."""
    found = {"weights": bins.weights[:, None], "rings": bins.rings}
    for axis, length in zip(("down", "across"), grid, strict=True):
        distance = np.arange(length) - np.arange(length)[:, None]
        for name, width in (("near", _NEAR), ("wide", _WIDE)):
            bell = np.exp(-0.5 * (distance / width) ** 2) * (np.abs(distance) <= 3 * width)
            found[f"{name}_{axis}"] = bell / bell.sum(axis=1, keepdims=True)
    return {name: values.astype(dtype) for name, values in found.items()}


def _positive(x: Array) -> Array:
    return x.clip(0)


def guess(xp: Any, w: Mapping[str, Array], seen: Features, decisive: bool) -> Guess:
    """`w` holds the weights and the constants. Unless `decisive`, a denied trait is only faded out."""
    knots = len(KNOTS)

    def layer(name: str, x: Array) -> Array:
        return x @ w[name] + w[f"{name}_bias"]

    def joined(*parts: Array) -> Array:
        return xp.concatenate(parts, 2)

    def bounded(x: Array, limit: float) -> Array:
        return limit * xp.tanh(x / limit)

    def blurred(x: Array, name: str) -> Array:
        down, across = w[f"{name}_down"], w[f"{name}_across"]
        lines = down @ x.reshape(-1, len(down), len(across) * x.shape[2])
        return (across @ lines.reshape(-1, len(across), x.shape[2])).reshape(x.shape)

    def summarised(turn: int, hidden: Array, earlier: Array) -> tuple[Array, Array, Array]:
        """The item's state, the level of the blocks that look most like noise, and the weights on the blocks."""
        attention = (xp.exp(bounded(hidden @ w[f"attention{turn}"], 8)) * seen.usable).swapaxes(1, 2)
        attention = attention / (attention.sum(2)[..., None] + 1e-12)
        levels = (attention @ seen.levels).swapaxes(1, 2)
        level = levels[..., :1]
        by_brightness = (bounded(seen.by_brightness - level, 8) * seen.seen / 2).reshape(-1, 1, 2 * knots)
        pooled = joined((attention @ hidden).reshape(len(hidden), 1, -1), attention[:, :1] @ seen.spectra)
        state = layer(f"summary{turn}", joined(pooled, bounded(levels - level, 6), by_brightness, seen.item, earlier))
        return _positive(state), level, attention

    hidden = _positive(layer("block", joined(seen.spectra / 2, seen.others, bounded(seen.levels, 8) / 2)))
    hidden = hidden + _positive(layer("again", hidden)) @ w["again_out"]
    state, rings = seen.item[..., :0], seen.levels + seen.spectra @ w["rings"]
    for turn in range(ROUNDS):
        state, _, attention = summarised(turn, hidden, state)
        around = blurred((hidden @ w[f"message{turn}"]) * seen.usable, "near")
        inner = joined(hidden, around, 2 * bounded(rings - attention[:, :1] @ rings, 3)) @ w[f"inner{turn}"]
        hidden = hidden + _positive(inner + layer(f"told{turn}", state)) @ w[f"outer{turn}"]
    state, level, attention = summarised(ROUNDS, hidden, state)
    state = state + _positive(layer("ponder", state)) @ w["ponder_out"]

    traits = layer("traits", state)
    gates = (0.5 + traits / 3).clip(0, 1) * ((traits > 0) if decisive else 1)
    spectrum = attention[:, :1] @ seen.spectra + layer("spectrum", state)
    spectrum = (spectrum - spectrum @ w["weights"]) * gates[..., 1:2]
    trust = layer("trust", state).reshape(-1, 2, knots) * seen.seen
    law = layer("law", state) + (trust * bounded(seen.by_brightness - level, 8)).sum(1)[:, None]
    law = bounded(law, 12) * gates[..., 3:4]
    level = level + layer("level", state)

    excess = seen.levels - level - xp.log(seen.brightness @ xp.exp(law).swapaxes(1, 2))
    by_ring = (seen.spectra - spectrum) @ w["rings"]
    inner = joined(hidden, bounded(excess, 6), bounded(by_ring, 4)) @ w["last"] + layer("told_last", state)
    verdicts = layer("verdicts", _positive(inner))
    trust = xp.exp(bounded(verdicts[..., 1:], 6)) * seen.usable
    votes = joined(bounded(excess + verdicts[..., :1], 14) * trust, trust)
    votes = blurred(votes[..., 0::2], "near") + blurred(votes[..., 1::2], "wide")
    place = votes[..., :1] / (votes[..., 1:] + 0.003) * gates[..., 2:3]
    return Guess(traits, level, spectrum, place, law, layer("kinship", state))
