"""Train the noise network for one kind of data: signals, images or volumes."""

from collections.abc import Callable
from dataclasses import fields
from math import prod

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpuwave._engines.portable.noise import KNOTS
from gpuwave._noise import network
from gpuwave._noise.bins import RINGS, FrequencyBins
from gpuwave._noise.blocks import selection_for
from gpuwave._noise.features import Features
from gpuwave._noise.lattice import lattice_for
from gpuwave._types import Shape
from training.mixture import simulate
from training.noise_labels import labelled
from training.noise_loss import Tensors, losses
from training.optimiser import minimise
from training.sources import Sources

# The network's sizes.
_WIDTH = 40  # hidden channels of a block
_STATE = 64  # channels of the item's summary
_HEADS = 3  # of attention
_MESSAGE = 12  # channels that a block passes to its neighbours

_RATE = 2.5e-3
_WEIGHT_DECAY = 0.1
_BLOCKS_PER_STEP = 4500
_BATCH_LIMITS = 8, 96  # items
_MOST_DROPPED = 0.4  # of an item's blocks, in augmentation
_ITEM_JITTER = 0.1  # the standard deviation that augmentation adds to an item's own features
_LARGE_SIDE = 300  # samples; from here on, a window shows most of a CT slice, and how its noise varies
_MORE_CT_IF_LARGE = 3.5  # times the proportion in smaller windows
_BY_BIN = "spectra", "observed", "signal", "noise", "other_noise"  # the arrays whose last axis is the bins


class NoiseDataset:
    """Labelled examples of one shape, as a training or a validation set. `arrays` have a row for each item."""

    def __init__(
        self, sources: Sources, rng: Generator, shape: Shape, count: int, scans: float = 10, **proportions: float
    ) -> None:
        """Simulate `count` examples. `scans` and `proportions` go to `mixture.simulate`; large shapes get more CT."""
        selection = selection_for(lattice_for(shape))
        if max(shape) >= _LARGE_SIDE:
            scans *= _MORE_CT_IF_LARGE
        examples = (simulate(sources, rng, shape, scans=scans, **proportions) for _ in range(count))
        rows = [row for row in map(labelled, examples) if row]
        self.arrays = {
            name: torch.from_numpy(np.concatenate([row[name] for row in rows], dtype=np.float32)) for name in rows[0]
        }
        self.bins = selection.bins
        self.items = len(self.arrays["levels"])
        self.blocks = prod(selection.grid)
        matrices = network.fixed_matrices(self.bins, selection.plane_grid, np.float32)
        matrices = matrices | {"interpolation": self.bins.interpolation, "means": self.bins.means.T}
        self._matrices = {name: torch.tensor(values, dtype=torch.float32) for name, values in matrices.items()}
        self._transposition = None  # the order of the blocks, and of the bins, in the transposed picture
        if len(shape) > 1 and selection.grid[-1] == selection.grid[-2] > 2:
            blocks = np.arange(self.blocks).reshape(selection.grid)
            bins = np.arange(len(self.bins.means)).reshape(self.bins.counts)
            self._transposition = [order.swapaxes(-1, -2).ravel() for order in (blocks, bins)]

    def losses(self, weights: Tensors, chosen: np.ndarray, rng: Generator | None = None) -> Tensors:
        """The terms of the loss for the `chosen` items, which are augmented if there is an `rng`."""
        batch = {name: values[chosen] for name, values in self.arrays.items()}
        if rng:
            batch = self._augmented(batch, rng)
        features = Features(**{field.name: batch[field.name] for field in fields(Features)})
        prediction = network.predict(torch, weights | self._matrices, features, hard_gates=False)
        return losses(prediction, batch, self._matrices)

    def _augmented(self, batch: Tensors, rng: Generator) -> Tensors:
        """The batch, perhaps transposed, less some blocks, and jittered, so that it cannot be learnt by heart."""
        if self._transposition and rng.random() < 0.5:
            blocks, bins = self._transposition
            batch = {name: x[:, blocks] if x.shape[1] == self.blocks else x for name, x in batch.items()}
            batch |= {name: batch[name][..., bins] for name in _BY_BIN}
        kept = torch.rand_like(batch["usable"]) > rng.uniform(0, _MOST_DROPPED) * (self.blocks > 12)
        still_usable = batch["usable"] * kept
        batch["usable"] = torch.where(still_usable.any(1, True), still_usable, batch["usable"])
        batch["of_item"] = batch["of_item"] + _ITEM_JITTER * torch.randn_like(batch["of_item"])
        return batch


def _initial(bins: FrequencyBins, arrays: Tensors) -> Tensors:
    """Random weights for the network that reads such `arrays`. Heads and residual outputs start small."""
    bin_count = len(bins.weights)
    knots = len(KNOTS)
    block_inputs = bin_count + arrays["texture"].shape[2] + 1
    summary_inputs = _HEADS * (_WIDTH + 1) + 2 * knots + arrays["of_item"].shape[2] + bin_count
    # Each matrix is (inputs, outputs, its gain at the start).
    with_bias = {
        "input_projection": (block_inputs, _WIDTH, 1),
        "block_mlp_in": (_WIDTH, _WIDTH, 1),
        "summary_mlp_in": (_STATE, _STATE, 1),
        "map_context": (_STATE, _WIDTH // 2, 0.5),
        "map_head": (_WIDTH // 2, 3, 0.1),
        "property_head": (_STATE, len(network.PROPERTIES), 0.1),
        "spectrum_head": (_STATE, bin_count, 0.1),
        "confidence_head": (_STATE, 2 * knots, 0.05),
        "level_function_head": (_STATE, knots, 0.1),
        "level_head": (_STATE, 1, 0.1),
        "gain_3d_head": (_STATE, 1, 0.1),
    }
    without_bias = {
        "block_mlp_out": (_WIDTH, _WIDTH, 0.3),
        "summary_mlp_out": (_STATE, _STATE, 0.3),
        "map_in": (_WIDTH + 1 + RINGS, _WIDTH // 2, 1),
    }
    for number in range(network.ROUNDS + 1):
        with_bias[f"summary{number}"] = summary_inputs + _STATE * (number > 0), _STATE, 1
        without_bias[f"attention{number}"] = _WIDTH, _HEADS, 0.3
    for number in range(network.ROUNDS):
        with_bias[f"update_context{number}"] = _STATE, _WIDTH, 0.5
        without_bias[f"message{number}"] = _WIDTH, _MESSAGE, 1
        without_bias[f"update_in{number}"] = _WIDTH + _MESSAGE + RINGS, _WIDTH, 1
        without_bias[f"update_out{number}"] = _WIDTH, _WIDTH, 0.3
    weights = {name: torch.randn(m, n) * gain / m**0.5 for name, (m, n, gain) in (with_bias | without_bias).items()}
    weights |= {f"{name}_bias": torch.zeros(n) for name, (_, n, _) in with_bias.items()}
    return {name: values.requires_grad_() for name, values in weights.items()}


def train(
    rng: Generator,
    training_sets: list[NoiseDataset],
    validation_sets: list[NoiseDataset],
    steps: int,
    log: Callable[[str], None],
) -> dict[str, np.ndarray]:
    """Train from random weights, and return the trained ones."""
    weights = _initial(training_sets[0].bins, training_sets[0].arrays)
    proportions = np.array([dataset.items * dataset.blocks**0.6 for dataset in training_sets])

    def batch_loss() -> Tensor:
        dataset = training_sets[rng.choice(len(training_sets), p=proportions / proportions.sum())]
        chosen = rng.integers(dataset.items, size=int(np.clip(_BLOCKS_PER_STEP // dataset.blocks, *_BATCH_LIMITS)))
        first, *others = dataset.losses(weights, chosen, rng).values()
        return sum(others, first).mean() * (len(chosen) / 32) ** 0.5  # A larger batch is worth a longer step.

    def report(step: int) -> None:
        for name, datasets in (("training", training_sets), ("validation", validation_sets)):
            log(f"step {step}, {name}: {_mean_losses(weights, datasets)}")

    minimise(weights.values(), batch_loss, steps, _RATE, report, decay=_WEIGHT_DECAY)
    return {name: values.detach().numpy() for name, values in weights.items()}


def _mean_losses(weights: Tensors, datasets: list[NoiseDataset]) -> str:
    """Each term's mean over the data sets, as text. Of each, up to 600 items or 60,000 blocks are taken."""
    with torch.no_grad():
        by_dataset = [
            dataset.losses(weights, np.arange(min(dataset.items, 1 + 60_000 // dataset.blocks, 600)))
            for dataset in datasets
        ]
    return ", ".join(f"{term} {np.mean([terms[term].mean() for terms in by_dataset]):.4f}" for term in by_dataset[0])
