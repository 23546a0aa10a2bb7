"""Fit the noise estimator for one kind of data."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from math import prod

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from gpuwave._engines.portable.noise import KNOTS
from gpuwave._noise import network
from gpuwave._noise.estimator import selection_for
from gpuwave._noise.features import Bins, Features
from gpuwave._noise.mosaic import mosaic_for
from gpuwave._types import Shape
from training.instruments import record
from training.noise_labels import labelled
from training.optimiser import minimise
from training.sources import Sources

_WIDTH, _STATE, _HEADS, _MESSAGE = 40, 64, 3, 12
_BLOCKS_PER_STEP = 4500

Weights = dict[str, Tensor]


class Lessons:
    """Labelled recordings of one shape."""

    def __init__(self, sources: Sources, rng: Generator, shape: Shape, count: int, **odds: float) -> None:
        selection, scans = selection_for(mosaic_for(shape)), 10 if max(shape) < 300 else 35
        rows = [row for _ in range(count) if (row := labelled(record(sources, rng, shape, scans=scans, **odds)))]
        self.arrays = {
            name: torch.from_numpy(np.concatenate([row[name] for row in rows], dtype=np.float32)) for name in rows[0]
        }
        self.bins, self.count, self.blocks = selection.bins, len(self.arrays["levels"]), prod(selection.grid)
        constants = network.constants_for(self.bins, (1, *selection.grid)[-2:], np.float32)
        constants = constants | {"spreading": self.bins.spreading, "means": self.bins.means.T}
        self.constants = {name: torch.tensor(values, dtype=torch.float32) for name, values in constants.items()}
        self._transposition = None
        if len(shape) > 1 and selection.grid[-1] == selection.grid[-2] > 2:
            orders = (
                np.arange(self.blocks).reshape(selection.grid),
                np.arange(len(self.bins.means)).reshape(self.bins.counts),
            )
            self._transposition = [order.swapaxes(-1, -2).ravel() for order in orders]

    def losses(self, weights: Weights, chosen: np.ndarray, rng: Generator | None = None) -> dict[str, Tensor]:
        """With `rng`, the recordings are varied, so that they cannot be learnt by heart."""
        batch, w = {name: values[chosen] for name, values in self.arrays.items()}, weights | self.constants
        if rng and self._transposition and rng.random() < 0.5:
            blocks, bins = self._transposition
            batch = {
                name: values[:, blocks] if values.shape[1] == self.blocks else values for name, values in batch.items()
            }
            batch |= {
                name: batch[name][..., bins] for name in ("spectra", "observed", "signal", "noise", "other_noise")
            }
        if rng:
            kept = torch.rand_like(batch["usable"]) > rng.uniform(0, 0.4) * (self.blocks > 12)
            batch["usable"] = torch.where(
                (batch["usable"] * kept).any(1, True), batch["usable"] * kept, batch["usable"]
            )
            batch["item"] = batch["item"] + 0.1 * torch.randn_like(batch["item"])
        seen = Features(**{field.name: batch[field.name] for field in fields(Features)})
        return _losses(network.guess(torch, w, seen, decisive=False), batch, w)


def _losses(guess: network.Guess, truth: Weights, w: Weights) -> dict[str, Tensor]:
    usable, noisy, shares = truth["usable"], truth["traits"][:, 0, 0], w["weights"]
    spectrum = (guess.spectrum @ w["spreading"]).exp() @ w["means"]
    law, place = guess.law.exp(), (guess.level + guess.place).exp()
    level = place * ((truth["knot_weights"] * law).sum(2, keepdim=True) + 1e-9)
    variance = level * spectrum

    # What a smooth Wiener rule would leave with this estimate, over the error that was there.
    observed, signal, noise = truth["observed"], truth["signal"], truth["noise"]
    # Few coefficients give a rough power, and need a margin. Without one, the estimate itself would be inflated.
    sizes = w["means"].gt(0).sum(0)
    ratio = observed / (variance * (1 + 2 / sizes.sqrt()) + 1e-20)
    gain = functional.softplus(1 - 1 / (ratio + 1e-3), beta=12)
    errors = (1 - gain) * ((1 - gain) * signal - gain * (observed - signal - noise)) + gain * gain * noise
    after, before = (((x @ shares) * usable).mean(1)[:, 0] for x in (errors, noise))
    floor = truth["negligible"][:, 0, 0] * usable.mean(1)[:, 0] + 0.08 * before
    risk = ((after + floor) / (before + floor)).log()

    # The second take says how well it is calibrated: by place, by frequency and by brightness. Where there is
    # little to gain, as in dense texture, caution counts for more.
    least = (((signal * noise / (signal + noise + 1e-20)) @ shares) * usable).mean(1)[:, 0]
    worth = noisy * (((before + 1e-20) / (least + 1e-20)).log() * 2 - 0.3).clamp(0.05, 1)

    def miss(found: Tensor, expected: Tensor, weights: Tensor) -> Tensor:
        logs = ((found + 1e-12) / (expected + 1e-12)).log()
        huber = functional.smooth_l1_loss(logs, torch.zeros_like(logs), reduction="none", beta=0.06)
        return (huber * weights).sum((1, 2)) / (weights.sum((1, 2)) + 1e-12) * worth

    other = truth["other_noise"]
    loudness = usable * (other @ shares) ** 0.3
    by_place = miss((other / spectrum.detach()) @ shares, level * ((spectrum / spectrum.detach()) @ shares), loudness)
    fair = loudness / (level.detach() + 1e-20)
    totals = [(x * fair).sum(1, keepdim=True) for x in (other, variance)]
    by_frequency = miss(*totals, (shares.T + 0.004).sqrt().expand_as(totals[0]))
    overlaps, rise = truth["overlaps"][..., :-1], law.diff(dim=2)
    mixed = (
        truth["knot_weights"] * law + functional.pad(overlaps * rise, (0, 1)) - functional.pad(overlaps * rise, (1, 0))
    )
    power = place * (spectrum @ (sizes / len(w["means"]))[:, None])
    totals = [(x * usable).sum(1, keepdim=True) for x in (truth["hat_noise"], power * mixed.clamp(min=0))]
    seen = (truth["knot_weights"] * usable).sum(1, keepdim=True) * len(w["means"])
    by_brightness = miss(*totals, (seen / (seen + 60)) * seen**0.2)

    traits = functional.binary_cross_entropy_with_logits(guess.traits, truth["traits"], reduction="none")[:, 0]
    return {
        "risk": risk + 2.5 * risk.relu(),
        "place": 0.45 * by_place,
        "frequency": 0.2 * by_frequency,
        "brightness": 0.15 * by_brightness,
        "traits": 0.1 * (traits[:, 0] + noisy * traits[:, 1:].sum(1)),
        "kinship": 0.3 * noisy * (guess.kinship - truth["kinship"])[:, 0, 0].abs(),
    }


def _initial(bins: Bins, example: Weights) -> Weights:
    count, knots, item = len(bins.weights), len(KNOTS), example["item"].shape[2]
    inputs, summary = count + example["others"].shape[2] + 1, _HEADS * (_WIDTH + 1) + 2 * knots + item + count
    # (inputs, outputs, the size at the start)
    layers = {
        "block": (inputs, _WIDTH, 1),
        "again": (_WIDTH, _WIDTH, 1),
        "ponder": (_STATE, _STATE, 1),
        "told_last": (_STATE, _WIDTH // 2, 0.5),
        "verdicts": (_WIDTH // 2, 3, 0.1),
        "traits": (_STATE, len(network.TRAITS), 0.1),
        "spectrum": (_STATE, count, 0.1),
        "trust": (_STATE, 2 * knots, 0.05),
        "law": (_STATE, knots, 0.1),
        "level": (_STATE, 1, 0.1),
        "kinship": (_STATE, 1, 0.1),
    }
    plain = {
        "again_out": (_WIDTH, _WIDTH, 0.3),
        "ponder_out": (_STATE, _STATE, 0.3),
        "last": (_WIDTH + 4, _WIDTH // 2, 1),
    }
    for turn in range(network.ROUNDS + 1):
        layers[f"summary{turn}"] = summary + _STATE * (turn > 0), _STATE, 1
        plain[f"attention{turn}"] = _WIDTH, _HEADS, 0.3
    for turn in range(network.ROUNDS):
        layers[f"told{turn}"] = _STATE, _WIDTH, 0.5
        plain[f"message{turn}"] = _WIDTH, _MESSAGE, 1
        plain[f"inner{turn}"] = _WIDTH + _MESSAGE + 3, _WIDTH, 1
        plain[f"outer{turn}"] = _WIDTH, _WIDTH, 0.3
    weights = {name: torch.randn(m, n) * size / m**0.5 for name, (m, n, size) in (layers | plain).items()}
    weights |= {f"{name}_bias": torch.zeros(n) for name, (_, n, _) in layers.items()}
    return {name: values.requires_grad_() for name, values in weights.items()}


def fit(
    rng: Generator,
    lessons: list[Lessons],
    tests: list[Lessons],
    steps: int,
    say: Callable[[str], None],
    start: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """From scratch, or gently from the weights `start`. Halfway back to those, it keeps more of what they knew."""
    if start is None:
        weights, rate = _initial(lessons[0].bins, lessons[0].arrays), 2.5e-3
    else:
        weights, rate = {name: torch.tensor(values, requires_grad=True) for name, values in start.items()}, 9e-4
    odds = np.array([one.count * one.blocks**0.6 for one in lessons])

    def loss() -> Tensor:
        one = lessons[rng.choice(len(lessons), p=odds / odds.sum())]
        chosen = rng.integers(one.count, size=int(np.clip(_BLOCKS_PER_STEP // one.blocks, 8, 96)))
        return sum(one.losses(weights, chosen, rng).values()).mean() * (len(chosen) / 32) ** 0.5

    def report(step: int) -> None:
        for name, chosen in (("training", lessons), ("validation", tests)):
            with torch.no_grad():
                found = [
                    one.losses(weights, np.arange(min(one.count, 1 + 60_000 // one.blocks, 600))) for one in chosen
                ]
            means = {term: np.mean([one[term].mean() for one in found]) for term in found[0]}
            say(f"step {step}, {name}: " + ", ".join(f"{term} {value:.4f}" for term, value in means.items()))

    minimise(weights.values(), loss, steps, rate, report, decay=0.1)
    found = {name: values.detach().numpy() for name, values in weights.items()}
    return found if start is None else {name: (start[name] + values) / 2 for name, values in found.items()}
