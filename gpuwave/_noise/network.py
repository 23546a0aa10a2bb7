"""Step 4: the trained network that tells noise from structure. It runs on traced arrays, and in training on tensors.

An MLP encodes each block. Then, twice, attention pools all the blocks into a summary of the item, and each block is
updated from that summary and from its neighbours. Heads on a last summary give the noise power spectrum, the level and
the noise level function. What then remains in each block, smoothed by how far it can be trusted, is the noise map.
docs/default-method.md has a diagram.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpuwave import _weights
from gpuwave._engines import ArrayPrimitives
from gpuwave._engines.portable.noise import KNOTS
from gpuwave._noise.bins import FrequencyBins
from gpuwave._noise.features import Features, features_of
from gpuwave._types import Array, Namespace, Shape

# The weights were trained with these constants, so a change to one needs new weights.
ROUNDS = 2  # of updates to the blocks
# What the network decides of an item as a whole. A property that it denies leaves no trace in the estimate.
PROPERTIES = ("noisy", "correlated", "uneven", "signal_dependent")
NOISY, CORRELATED, UNEVEN, SIGNAL_DEPENDENT = range(len(PROPERTIES))
_GATE_WIDTH = 3  # of a property's logit, over which its gate goes from shut to open
_BLUR_WIDTHS = {"near": 0.7, "wide": 2.0}  # Gaussian sigmas, in blocks
_LEAST_CONFIDENCE = 0.003  # where the blocks nearby have less, the noise map fades to the item's level
# Soft limits on natural logarithms, which keep odd data from driving the network far beyond what it has seen.
_ATTENTION_LIMIT = 8
_CONFIDENCE_LIMIT = 6
_LEVEL_LIMIT = 8  # a block's or a brightness's power, against the item's
_EXCESS_LIMIT = 6  # a power, against what the estimate so far expects
_RING_LIMIT = 3  # the same for a ring of frequencies, during the rounds
_FINAL_RING_LIMIT = 4  # and for the noise map
_LEVEL_FUNCTION_LIMIT = 12
_MAP_LIMIT = 14


class Prediction(NamedTuple):
    """The network's output. The log of the noise's variance is ``level + spectrum + noise_map + level_function``."""

    properties: Array  # (items, 1, properties): logits
    level: Array  # (items, 1, 1): relative to `Features.reference`
    spectrum: Array  # (items, 1, bins): the shape of the noise power spectrum
    noise_map: Array  # (items, blocks, 1)
    level_function: Array  # (items, 1, knots)
    gain_3d: Array  # (items, 1, 1): the log of the error that filtering slices apart would leave, over that of together


class Evaluation(NamedTuple):
    """A prediction, with the three `Features` that it takes to turn it into a noise model."""

    prediction: Prediction
    usable: Array
    knot_support: Array
    reference: Array


def as_evaluation(arrays: Sequence[Array]) -> Evaluation:
    """Name the arrays that a `NoiseNetwork` returns."""
    return Evaluation(Prediction(*arrays[:-3]), *arrays[-3:])


@dataclass(frozen=True)
class NoiseNetwork:
    """The features and the shipped network as one function, for blocks that lie on a `grid` within each plane."""

    bins: FrequencyBins
    grid: Shape

    def __call__(self, engine: ArrayPrimitives, statistics: Array, flags: Array) -> list[Array]:
        """From `BlockStatistics.blocks` and `item_flags`, the arrays of an `Evaluation`, in a flat list."""
        features = features_of(engine, statistics, flags, self.bins)
        weights = _weights.load(f"noise_{self.bins.kind}", float) | fixed_matrices(self.bins, self.grid, float)
        on_device = {name: engine.asarray(values.copy(), statistics.dtype) for name, values in weights.items()}
        prediction = predict(engine.xp, on_device, features, hard_gates=True)
        return [*prediction, features.usable, features.knot_support, features.reference]


@lru_cache(maxsize=64)
def fixed_matrices(bins: FrequencyBins, grid: Shape, dtype: Any) -> dict[str, np.ndarray]:
    """The matrices that `predict` needs besides the weights: means over bins, and blurs over a `grid` of blocks."""
    matrices = {"bin_weights": bins.weights[:, None], "rings": bins.rings}
    for axis, length in zip(("down", "across"), grid, strict=True):
        distance = np.arange(length) - np.arange(length)[:, None]
        for name, sigma in _BLUR_WIDTHS.items():
            gaussian = np.exp(-0.5 * (distance / sigma) ** 2) * (np.abs(distance) <= 3 * sigma)
            matrices[f"{name}_{axis}"] = gaussian / gaussian.sum(axis=1, keepdims=True)
    return {name: values.astype(dtype) for name, values in matrices.items()}


def predict(xp: Namespace, weights: Mapping[str, Array], features: Features, hard_gates: bool) -> Prediction:
    """The forward pass. `weights` also holds the `fixed_matrices`.

    With `hard_gates`, a property that is denied is switched off. Without, as in training, it only fades out.
    """
    layers = _Layers(xp, weights, features)
    hidden = layers.encode_blocks()
    state = features.of_item[..., :0]
    ring_levels = features.levels + features.spectra @ weights["rings"]
    for number in range(ROUNDS):
        state, _, attention = layers.summarise(number, hidden, state)
        hidden = layers.update_blocks(number, hidden, state, ring_levels - attention @ ring_levels)
    state, pooled_level, attention = layers.summarise(ROUNDS, hidden, state)
    state = layers.residual_mlp("summary_mlp", state)

    properties = layers.linear("property_head", state)
    gates = (0.5 + properties / _GATE_WIDTH).clip(0, 1) * ((properties > 0) if hard_gates else 1)
    spectrum = layers.spectrum(state, attention) * gates[..., CORRELATED : CORRELATED + 1]
    level_function = layers.level_function(state, pooled_level) * gates[..., SIGNAL_DEPENDENT : SIGNAL_DEPENDENT + 1]
    level = pooled_level + layers.linear("level_head", state)
    noise_map = layers.noise_map(hidden, state, level, spectrum, level_function) * gates[..., UNEVEN : UNEVEN + 1]
    return Prediction(properties, level, spectrum, noise_map, level_function, layers.linear("gain_3d_head", state))


@dataclass(frozen=True, eq=False)
class _Layers:
    """The parts of the network. `hidden` is (items, blocks, channels), and the summary's `state` (items, 1, channels).

    They use only what NumPy, PyTorch and the tracer all have.
    """

    xp: Namespace
    weights: Mapping[str, Array]
    features: Features

    def encode_blocks(self) -> Array:
        """The first hidden channels, from each block's own features."""
        features = self.features
        inputs = self._concat(features.spectra / 2, features.texture, self._limit(features.levels, _LEVEL_LIMIT) / 2)
        hidden = _relu(self.linear("input_projection", inputs))
        return self.residual_mlp("block_mlp", hidden)

    def summarise(self, number: int, hidden: Array, state: Array) -> tuple[Array, Array, Array]:
        """Pool the blocks by attention, in several heads, into the item's next state.

        The first head picks the blocks that look most like noise. Returns the state; their level, as (items, 1, 1); and
        that head's weights, as (items, 1, blocks).
        """
        features = self.features
        scores = self._limit(hidden @ self.weights[f"attention{number}"], _ATTENTION_LIMIT)
        attention = (self.xp.exp(scores) * features.usable).swapaxes(1, 2)
        attention = attention / (attention.sum(2)[..., None] + 1e-12)
        levels = (attention @ features.levels).swapaxes(1, 2)
        level = levels[..., :1]
        by_brightness = self._limit(features.knot_powers - level, _LEVEL_LIMIT) * features.knot_support / 2
        inputs = self._concat(
            (attention @ hidden).reshape(len(hidden), 1, -1),
            attention[:, :1] @ features.spectra,
            self._limit(levels - level, _EXCESS_LIMIT),
            by_brightness.reshape(-1, 1, 2 * len(KNOTS)),
            features.of_item,
            state,
        )
        return _relu(self.linear(f"summary{number}", inputs)), level, attention[:, :1]

    def update_blocks(self, number: int, hidden: Array, state: Array, ring_excess: Array) -> Array:
        """A residual MLP on each block, which also sees its neighbours, the summary, and its excess over the noise."""
        messages = (hidden @ self.weights[f"message{number}"]) * self.features.usable
        inputs = self._concat(hidden, self._blur(messages, "near"), 2 * self._limit(ring_excess, _RING_LIMIT))
        context = self.linear(f"update_context{number}", state)
        inner = inputs @ self.weights[f"update_in{number}"] + context
        return hidden + _relu(inner) @ self.weights[f"update_out{number}"]

    def spectrum(self, state: Array, attention: Array) -> Array:
        """The log noise power spectrum, of mean zero: that of the attended blocks, with a learnt correction."""
        spectrum = attention @ self.features.spectra + self.linear("spectrum_head", state)
        return spectrum - spectrum @ self.weights["bin_weights"]

    def level_function(self, state: Array, level: Array) -> Array:
        """The log noise level function: a learnt curve, plus the cells' own powers as far as they are trusted."""
        features = self.features
        confidence = self.linear("confidence_head", state).reshape(-1, 2, len(KNOTS)) * features.knot_support
        measured = (confidence * self._limit(features.knot_powers - level, _LEVEL_LIMIT)).sum(1)[:, None]
        return self._limit(self.linear("level_function_head", state) + measured, _LEVEL_FUNCTION_LIMIT)

    def noise_map(self, hidden: Array, state: Array, level: Array, spectrum: Array, level_function: Array) -> Array:
        """The log noise map: each block's excess over the rest of the estimate, corrected, in a weighted blur.

        A head gives each block its correction, and its confidence in a near and in a wide blur.
        """
        xp = self.xp
        features = self.features
        at_brightness = xp.log(features.at_knots @ xp.exp(level_function).swapaxes(1, 2))
        excess = features.levels - level - at_brightness
        ring_excess = (features.spectra - spectrum) @ self.weights["rings"]
        inputs = self._concat(hidden, self._limit(excess, _EXCESS_LIMIT), self._limit(ring_excess, _FINAL_RING_LIMIT))
        context = self.linear("map_context", state)
        inner = inputs @ self.weights["map_in"] + context
        outputs = self.linear("map_head", _relu(inner))
        confidence = xp.exp(self._limit(outputs[..., 1:], _CONFIDENCE_LIMIT)) * features.usable
        terms = self._concat(self._limit(excess + outputs[..., :1], _MAP_LIMIT) * confidence, confidence)
        sums = self._blur(terms[..., 0::2], "near") + self._blur(terms[..., 1::2], "wide")
        return sums[..., :1] / (sums[..., 1:] + _LEAST_CONFIDENCE)

    def linear(self, name: str, x: Array) -> Array:
        """A linear layer, with its bias."""
        return x @ self.weights[name] + self.weights[f"{name}_bias"]

    def residual_mlp(self, name: str, x: Array) -> Array:
        """`x`, plus an MLP of it with one hidden layer."""
        return x + _relu(self.linear(f"{name}_in", x)) @ self.weights[f"{name}_out"]

    def _concat(self, *parts: Array) -> Array:
        """Join along the channels."""
        return self.xp.concatenate(parts, 2)

    def _limit(self, x: Array, limit: float) -> Array:
        """`x` where it is small, bending smoothly to plus or minus `limit`."""
        return limit * self.xp.tanh(x / limit)

    def _blur(self, x: Array, width: str) -> Array:
        """A Gaussian blur over the blocks of each plane."""
        down = self.weights[f"{width}_down"]
        across = self.weights[f"{width}_across"]
        rows = down @ x.reshape(-1, len(down), len(across) * x.shape[2])
        return (across @ rows.reshape(-1, len(across), x.shape[2])).reshape(x.shape)


def _relu(x: Array) -> Array:
    """``max(x, 0)``."""
    return x.clip(0)
