"""Random crops of training items, and the error that the gain network leaves in them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpuwave._denoisers import gain_weights
from gpuwave._engines.gain_network import GainArchitecture
from gpuwave._engines.stencil import fold
from gpuwave._types import Shape
from training.backpropagation import Backpropagation, Crop, PassWeights
from training.gain_items import TrainingItem

_NOISE_FLOOR = 0.005  # added to a crop's noise power, so that one with none does not count without bound
_UPDATE_RATE = 0.3  # the weight of an item's latest crop in its running error; more would favour flat crops
_VALIDATION_CROPS = 4  # of each item

Weights = dict[str, Tensor]  # of one pass
# Errors far below these fractions of a crop's noise power, and of its item's, are not worth reducing.
ErrorFloors = tuple[float, float]


class GainDataset:
    """Items to take crops from, as a training or a validation set for passes of these `architectures`.

    A crop has the shape `crop`, as (planes, rows, columns). The filters join its opposite sides, so the error within
    `margins` of them does not count.
    """

    def __init__(
        self,
        architectures: Sequence[GainArchitecture],
        items: list[TrainingItem],
        crop: Shape,
        margins: Shape,
        floors: ErrorFloors,
    ) -> None:
        self._architectures = architectures
        self._items = items
        self._crop = crop
        self._floors = floors
        inside = np.ones([size - 2 * margin for size, margin in zip(crop, margins, strict=True)], np.float32)
        self._importance = np.pad(inside / inside.size, [(margin, margin) for margin in margins]).ravel()
        self._backpropagation = Backpropagation(architectures, crop, self._importance)
        flags = np.array([item.flags for item in items])
        self._variances = {}
        self._conditioning = {}
        for architecture in set(architectures):
            variances = np.array([gain_weights.band_variances(architecture, item.spectrum[None])[0] for item in items])
            conditioning = gain_weights.conditioning_vectors(architecture, variances, flags)
            self._variances[architecture] = variances
            self._conditioning[architecture] = torch.tensor(conditioning, dtype=torch.float32)
        self._running_errors = np.full(len(items), np.nan, np.float32)

    def loss(self, passes: Sequence[Weights], rng: Generator, batch_size: int) -> Tensor:
        """The loss of a random batch: each crop's error over its item's running error.

        That has the gradient of the mean log error of whole items.
        """
        chosen = rng.integers(len(self._items), size=batch_size)
        errors = self.errors(passes, rng, chosen)
        latest = errors.detach().numpy()
        earlier = np.where(np.isnan(self._running_errors[chosen]), latest, self._running_errors[chosen])
        self._running_errors[chosen] = earlier + _UPDATE_RATE * (latest - earlier)
        return (errors / torch.from_numpy(self._running_errors[chosen])).mean()

    def gain_in_db(self, passes: Sequence[Weights]) -> float:
        """How much denoising reduces an item's error on average, on the same few crops each time."""
        rng = np.random.default_rng(0)
        with torch.no_grad():
            errors = [self.errors(passes, rng, [i] * _VALIDATION_CROPS).mean() for i in range(len(self._items))]
        return float(-10 * np.log10(errors).mean())

    def errors(self, passes: Sequence[Weights], rng: Generator, chosen: Iterable[int]) -> Tensor:
        """The squared error after denoising a random crop of each `chosen` item, over that before."""
        chosen = list(chosen)
        crops = [self._random_crop(rng, i) for i in chosen]
        by_pass = [
            gain_weights.conditioned(torch, weights, self._conditioning[architecture][chosen])
            for architecture, weights in zip(self._architectures, passes, strict=True)
        ]
        counts = [len(arrays) for arrays in by_pass]
        after = _SquaredErrors.apply(self._backpropagation, crops, counts, *(a for arrays in by_pass for a in arrays))
        before = torch.tensor([self._importance @ np.square(crop.noise) for crop in crops])
        return (after + self._floors[0] * before + self._floors[1]) / (before + _NOISE_FLOOR)

    def _random_crop(self, rng: Generator, index: int) -> Crop:
        """A crop of one item, flipped at random. A quarter of it may lie beyond the item's mirrored ends."""
        item = self._items[index]
        positions = []
        for length, size in zip(item.noisy.shape, self._crop, strict=True):
            start = rng.integers(-(size // 4), max(length - size, 0) + size // 4 + 1)
            along = fold(np.arange(start, start + size), length, False)
            positions.append(along[::-1] if rng.random() < 0.5 else along)
        planes, rows, columns = positions
        samples = ((planes[:, None] * item.noisy.shape[1] + rows)[..., None] * item.noisy.shape[2] + columns).ravel()

        def window(x: np.ndarray) -> np.ndarray:
            return x.take(samples).astype(np.float32)

        def precision(architecture: GainArchitecture) -> np.ndarray:
            variances = self._variances[architecture][index, None]
            return gain_weights.precisions(architecture, variances, planes, item.noisy.shape, False)[0].astype("f4")

        relative = (
            np.ones(len(samples), np.float32) if item.relative_precision is None else window(item.relative_precision)
        )
        return Crop(window(item.noisy), window(item.noise), relative, {a: precision(a) for a in self._variances})


class _SquaredErrors(torch.autograd.Function):
    """Each crop's squared error, as a function of its weights. Its gradient is found while it is still in cache."""

    @staticmethod
    def forward(
        context: Any, backpropagation: Backpropagation, crops: list[Crop], counts: list[int], *arrays: Tensor
    ) -> Tensor:
        """The `arrays` are (crops, ...). They are each pass's `PassWeights` in turn, so many `counts` of them."""
        values = [np.ascontiguousarray(array.detach().numpy()) for array in arrays]
        context.gradients = [np.zeros_like(array) for array in values]
        ends = np.cumsum(counts)

        def of_crop(flat: list[np.ndarray], i: int) -> list[PassWeights]:
            return [PassWeights(*(a[i] for a in flat[end - n : end])) for n, end in zip(counts, ends, strict=True)]

        is_learning = any(array.requires_grad for array in arrays)
        errors = [
            backpropagation.error(crop, of_crop(values, i), of_crop(context.gradients, i) if is_learning else None)
            for i, crop in enumerate(crops)
        ]
        return torch.tensor(errors, dtype=torch.float32)

    @staticmethod
    def backward(context: Any, of_errors: Tensor) -> tuple[Tensor | None, ...]:
        """Each crop's gradients, times that of its error."""
        factors = of_errors.numpy()
        return None, None, None, *(torch.from_numpy((gradient.T * factors).T) for gradient in context.gradients)
