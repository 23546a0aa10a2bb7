"""The gain network's first weights, and their training."""

from collections.abc import Callable, Sequence

import torch
from numpy.random import Generator
from torch import Tensor

from gpuwave._denoisers import gain_weights
from gpuwave._engines.gain_network import WIDTH, GainArchitecture
from training.gain_dataset import GainDataset, Weights
from training.optimiser import minimise

_CONDITIONING_WIDTH = 24  # hidden channels of the MLP that sets the biases


def initial(architectures: Sequence[GainArchitecture]) -> list[Weights]:
    """Weights for passes of these `architectures` to start from. The later ones expect half the noise's variance."""
    first, *later = map(_random_pass, architectures)
    for weights in later:
        weights |= _conditioned_from(precision=torch.zeros_like(weights["skip_bias"]), carry=torch.ones(1))
    return [first, *later]


def _random_pass(architecture: GainArchitecture) -> Weights:
    """Random weights, with biases and skip weights that start as a soft threshold on each band's own log SNR."""
    bands = architecture.bands
    layers = len(architecture.dilations)
    taps = 3 * architecture.kernel_rows
    weights = {
        "input_projection": torch.randn(WIDTH, bands) * 0.5 / bands**0.5,
        "depthwise": (1 + torch.randn(layers, WIDTH, taps)) / taps,
        "pointwise": torch.randn(layers, WIDTH, WIDTH) * 0.5 / WIDTH**0.5,
        "output_projection": torch.randn(bands, WIDTH) * 0.2 / WIDTH**0.5,
        "conditioning": torch.randn(bands + gain_weights.FLAGS, _CONDITIONING_WIDTH) / bands**0.5,
        "conditioning_bias": torch.full((_CONDITIONING_WIDTH,), 0.1),
    }
    return weights | _conditioned_from(
        input_projection=-0.8 * weights["input_projection"].sum(1),  # 0.8 is about the mean log SNR of pure noise.
        depthwise=torch.zeros(layers, WIDTH),
        pointwise=torch.zeros(layers, WIDTH),
        output_projection=torch.full((bands,), -3.0),
        skip=torch.full((bands,), 0.6),
    )


def _conditioned_from(**biases: Tensor) -> Weights:
    """The weights of vectors that the conditioning MLP sets, so that they start as these `biases` for any noise."""
    weights = {}
    for name, values in biases.items():
        weights[f"{name}_bias"] = values
        weights[f"{name}_conditioning"] = torch.zeros(_CONDITIONING_WIDTH, values.numel())
    return weights


def train(
    rng: Generator,
    start: Sequence[Weights],
    training_set: GainDataset,
    batch_size: int,
    steps: int,
    rate: float,
    report: Callable[[int, Sequence[Weights]], None],
) -> list[Weights]:
    """Train the passes that `start` so, for so many `steps` at a learning `rate`, and return their weights.

    `report` gets the step's number and the weights, four times on the way.
    """
    passes = [{name: values.detach().clone().requires_grad_() for name, values in one.items()} for one in start]
    parameters = [values for weights in passes for values in weights.values()]
    minimise(
        parameters, lambda: training_set.loss(passes, rng, batch_size), steps, rate, lambda step: report(step, passes)
    )
    return passes
