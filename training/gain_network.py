"""Train the gain network for one kind of data, given the noise as the noise network really finds it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import log
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpuwave._denoisers import gain_weights
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, GainArchitecture
from gpuwave._engines.stencil import fold
from gpuwave._noise.local_level import relative_precision
from gpuwave._types import Shape
from training import filters
from training.example import Example
from training.optimiser import minimise
from training.survey import ENGINE, survey_example

_CONDITIONING_WIDTH = 24  # hidden channels of the MLP that sets the biases
_ROUGHNESS = 0.04  # the mean log of `rough_exp2` over the true power of two
_LEAK = 0.1  # of the gradient, which still passes where the bound on the logit holds, and leads out from under it
_LEAST_NOISE = 1e-3  # of an item's range: an item with less is not trained on
_LEAST_VALID = 0.3  # of its samples; likewise
_LARGEST_HALF = 6e4  # just under the greatest number in half precision
_NOISE_FLOOR = 0.005  # added to a crop's noise power, so that one with none does not count without bound
_UPDATE_RATE = 0.3  # the weight of an item's latest crop in its running error; more would favour flat crops
_VALIDATION_ITEMS = 100

Weights = dict[str, Tensor]
# Errors far below these fractions of a crop's noise power, and of its item's, are not worth reducing.
ErrorFloors = tuple[float, float]


@dataclass(frozen=True, eq=False)
class TrainingItem:
    """One item as (planes, rows, columns), in units of its true noise, and what the denoiser would know of it."""

    noisy: np.ndarray
    noise: np.ndarray
    relative_precision: np.ndarray | None
    spectrum: np.ndarray  # as the noise network found it
    flags: np.ndarray  # `gain_weights.flags_of`
    correlated: bool
    gain_3d: float


def items_of(example: Example) -> Iterable[TrainingItem]:
    """The items of an example that have noise enough, and enough valid samples, to train on."""
    surveyed = survey_example(example)
    survey = surveyed.survey
    shape = (1, 1, *surveyed.noisy.shape[1:])[-3:]
    field = survey.noise("auto")
    positions = [np.arange(length) for length in surveyed.noisy.shape[1:]]
    relative = relative_precision(ENGINE, field, survey.preprocessing, surveyed.noisy, positions)
    for i, (noisy, noise) in enumerate(zip(surveyed.noisy, surveyed.noises[0], strict=True)):
        sigma = float(np.sqrt(np.square(noise).sum() / max(surveyed.valid[i].sum(), 1)))
        if field.variances[i] > 0 and sigma > _LEAST_NOISE * np.ptp(noisy) and surveyed.valid[i].mean() > _LEAST_VALID:
            yield TrainingItem(
                ((noisy - noisy.mean()) / sigma).reshape(shape),
                (noise / sigma).reshape(shape).astype(np.float16),
                None if relative is None else relative[i].reshape(shape).clip(max=_LARGEST_HALF).astype(np.float16),
                field.spectrum[i].reshape((1, 1, *field.spectrum.shape[1:])[-3:]) / sigma**2,
                gain_weights.flags_of(field, survey.preprocessing.colours)[i],
                bool(field.is_correlated[i]),
                survey.gain_3d,
            )


def initial(architecture: GainArchitecture) -> Weights:
    """Random weights, with biases and skip weights that start as a soft threshold on each band's own log SNR."""
    width = architecture.width
    bands = architecture.bands
    layers = len(architecture.dilations)
    taps = 3 * architecture.kernel_rows
    weights = {
        "input_projection": torch.randn(width, bands) * 0.5 / bands**0.5,
        "depthwise": (1 + torch.randn(layers, width, taps)) / taps,
        "pointwise": torch.randn(layers, width, width) * 0.5 / width**0.5,
        "output_projection": torch.randn(bands, width) * 0.2 / width**0.5,
        "conditioning": torch.randn(bands + gain_weights.FLAGS, _CONDITIONING_WIDTH) / bands**0.5,
        "conditioning_bias": torch.full((_CONDITIONING_WIDTH,), 0.1),
    }
    biases = {
        "input_projection": -0.8 * weights["input_projection"].sum(1),  # 0.8 is about the mean log SNR of pure noise.
        "depthwise": torch.zeros(layers, width),
        "pointwise": torch.zeros(layers, width),
        "output_projection": torch.full((bands,), -3.0),
        "skip": torch.full((bands,), 0.6),
    }
    for name, values in biases.items():
        weights[f"{name}_bias"] = values
        weights[f"{name}_conditioning"] = torch.zeros(_CONDITIONING_WIDTH, values.numel())
    return weights


class _Crop(NamedTuple):
    """A window of an item. Each array has the margins that the filters and the network will use up."""

    noisy: np.ndarray
    noise: np.ndarray
    relative_precision: np.ndarray
    precision: np.ndarray  # (planes, bands)
    conditioning: np.ndarray


class GainDataset:
    """Items to take random crops from, as a training or a validation set, and the error on those crops."""

    def __init__(
        self,
        architecture: GainArchitecture,
        items: list[TrainingItem],
        crop: Shape,
        batch_size: int,
        floors: ErrorFloors,
    ) -> None:
        self._architecture = architecture
        self._items = items
        self._crop = crop
        self._batch_size = batch_size
        self._floors = floors
        self._network_reach = [architecture.reach(axis) - 2 * architecture.radius(axis) for axis in range(3)]
        self._variances = [gain_weights.band_variances(architecture, item.spectrum[None]) for item in items]
        self._running_errors = np.full(len(items), np.nan, np.float32)

    def loss(self, weights: Weights, rng: Generator) -> Tensor:
        """The loss of a random batch: each crop's error over its item's running error.

        That has the gradient of the mean log error of whole items.
        """
        chosen = rng.integers(len(self._items), size=self._batch_size)
        errors = self.errors(weights, rng, chosen)
        latest = errors.detach().numpy()
        earlier = np.where(np.isnan(self._running_errors[chosen]), latest, self._running_errors[chosen])
        self._running_errors[chosen] = earlier + _UPDATE_RATE * (latest - earlier)
        return (errors / torch.from_numpy(self._running_errors[chosen])).mean()

    def gain_in_db(self, weights: Weights) -> float:
        """How much denoising reduces the error, on the same few crops of the same items each time."""
        rng = np.random.default_rng(0)
        indices = range(min(len(self._items), _VALIDATION_ITEMS))
        with torch.no_grad():
            return -10 * np.log10([self.errors(weights, rng, [i] * self._batch_size).mean() for i in indices]).mean()

    def errors(self, weights: Weights, rng: Generator, chosen: Iterable[int]) -> Tensor:
        """The squared error after denoising a random crop of each `chosen` item, over that before."""
        architecture = self._architecture
        batch = _Crop(*map(np.array, zip(*(self._random_crop(rng, i) for i in chosen), strict=True)))
        bands = filters.split(architecture, batch.noisy)[:-1]
        noise_bands = torch.from_numpy(filters.split(architecture, batch.noise))
        by_plane = (batch.precision.shape[0] * batch.precision.shape[1], -1)
        log_snr = filters.log_snr(
            bands.reshape(len(bands), *by_plane),
            batch.precision.reshape(by_plane),
            batch.relative_precision.reshape(by_plane),
        )
        inputs = torch.from_numpy(log_snr.reshape(bands.shape))
        *layers, output_projection, skip = gain_weights.conditioned(
            torch, weights, torch.from_numpy(batch.conditioning)
        )
        hidden = _hidden_channels(architecture, weights, layers, inputs)

        inputs = _centre(inputs, hidden).contiguous()
        coefficients = _centre(torch.from_numpy(bands), hidden).contiguous()
        logits = _project(weights["output_projection"], hidden)
        bias = output_projection[..., -1].T.contiguous()
        band_errors = _BandErrors.apply(logits, bias, skip.T.contiguous(), inputs, coefficients, noise_bands)
        after = filters.Merge.apply(band_errors, architecture).square().flatten(1).sum(1) / coefficients[0, 0].numel()
        before = torch.from_numpy(np.square(batch.noise).mean(axis=(1, 2, 3)))
        return (after + self._floors[0] * before + self._floors[1]) / (before + _NOISE_FLOOR)

    def _random_crop(self, rng: Generator, index: int) -> _Crop:
        """A crop of one item, flipped at random. It may touch the item's ends, beyond which that is mirrored."""
        item = self._items[index]
        architecture = self._architecture
        positions = []
        for axis, (length, size) in enumerate(zip(item.noisy.shape, self._crop, strict=True)):
            last_start = max(length - size, 0)
            start = np.clip(rng.integers(-(size // 4), last_start + size // 4 + 1), 0, last_start)
            margin = architecture.radius(axis) + self._network_reach[axis]
            along = fold(np.arange(start - margin, start + size + margin), length, False)
            positions.append(along[::-1] if rng.random() < 0.5 else along)

        def window(x: np.ndarray, insets: list[int]) -> np.ndarray:
            for axis, (along, inset) in enumerate(zip(positions, insets, strict=True)):
                x = x.take(along[inset : len(along) - inset], axis)
            return x.astype(np.float32)

        radii = [architecture.radius(axis) for axis in range(3)]
        planes = positions[0][radii[0] : len(positions[0]) - radii[0]]
        band_shape = [size + 2 * reach for size, reach in zip(self._crop, self._network_reach, strict=True)]
        variances = self._variances[index]
        relative = item.relative_precision
        return _Crop(
            window(item.noisy, [0, 0, 0]),
            window(item.noise, self._network_reach),
            np.ones(band_shape, np.float32) if relative is None else window(relative, radii),
            gain_weights.precisions(architecture, variances, planes, item.noisy.shape, False)[0].astype(np.float32),
            gain_weights.conditioning_vectors(architecture, variances, item.flags[None])[0].astype(np.float32),
        )


def _hidden_channels(architecture: GainArchitecture, weights: Weights, layers: list[Tensor], log_snr: Tensor) -> Tensor:
    """The network up to its last hidden layer, on (channels, crops, planes, rows, columns). Each layer trims the crops.

    The matrices come from `weights`, and each crop's biases from its conditioned `layers`.
    """
    input_projection, depthwise, pointwise = layers

    def by_crop(biases: Tensor) -> Tensor:
        return biases.T[..., None, None, None]

    hidden = _project(weights["input_projection"], log_snr) + by_crop(input_projection[..., -1])
    for i, dilation in enumerate(architecture.dilations):
        convolved = filters.Depthwise.apply(hidden, weights["depthwise"][i], dilation) + by_crop(depthwise[:, i, :, -1])
        convolved = convolved.relu()
        mixed = _project(weights["pointwise"][i], convolved) + by_crop(pointwise[:, i, :, -1])
        hidden = mixed + _centre(hidden, convolved)
    return hidden


def _project(matrix: Tensor, x: Tensor) -> Tensor:
    """A pointwise convolution of (channels, ...), with no bias."""
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


def _centre(x: Tensor, like: Tensor) -> Tensor:
    """The middle of each plane of `x`, in the size of those of `like`."""
    top, left = ((a - b) // 2 for a, b in zip(x.shape[-2:], like.shape[-2:], strict=True))
    return x[..., top : top + like.shape[-2], left : left + like.shape[-1]]


class _BandErrors(torch.autograd.Function):
    """The error left in each band: its noise, less what the gain removes.

    A true sigmoid stands in for the rough one.
    """

    @staticmethod
    def forward(
        context: Any, logits: Tensor, bias: Tensor, skip: Tensor, log_snr: Tensor, bands: Tensor, noise: Tensor
    ) -> Tensor:
        """Each band's error, from the network's `logits` with their `bias` and their `skip` weight on the `log_snr`.

        Arrays are (bands, crops, ...). `noise` has the approximation as one more band, and is overwritten.
        """
        shape = (*bias.shape, 1, 1, 1)
        logits = torch.addcmul(logits, skip.reshape(shape), log_snr).add_(bias.reshape(shape))
        bound = (log_snr - CERTAIN_LOG_SNR).mul_(2)
        fraction = torch.maximum(logits, bound).mul_(-log(2)).sub_(_ROUGHNESS).sigmoid_()
        removed = fraction * bands
        passes = torch.gt(logits, bound).mul((1 - _LEAK) * log(2)).add_(_LEAK * log(2))
        context.by_logit = fraction.neg_().add_(1).mul_(removed).mul_(passes)
        context.log_snr = log_snr
        noise[:-1] -= removed
        return noise

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple:
        """The gradients of the logits, the bias and the skip weights."""
        of_logits = context.by_logit.mul_(gradient[:-1])
        of_bias = of_logits.flatten(2).sum(2)
        of_skip = (of_logits * context.log_snr).flatten(2).sum(2)
        return of_logits, of_bias, of_skip, None, None, None


def train(
    rng: Generator,
    start: Weights,
    training_set: GainDataset,
    validation_set: GainDataset,
    steps: int,
    rate: float,
    log: Callable[[str], None],
) -> dict[str, np.ndarray]:
    """Train from the weights `start` for so many `steps` at a learning `rate`, and return the weights."""
    weights = {name: values.detach().clone().requires_grad_() for name, values in start.items()}

    def report(step: int) -> None:
        log(f"step {step}: {validation_set.gain_in_db(weights):.3f} dB in validation")

    report(0)
    minimise(weights.values(), lambda: training_set.loss(weights, rng), steps, rate, report)
    return {name: values.detach().numpy() for name, values in weights.items()}
