"""Fit the gains for one kind of data, with the noise as the estimator really finds it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import log

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpuwave._denoisers import fitted
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, GainArchitecture
from gpuwave._engines.stencil import fold
from gpuwave._noise.local import relative_precision
from gpuwave._types import Shape
from training import filters
from training.examples import ENGINE, surveyed
from training.optimiser import minimise
from training.recording import Recording

_ADAPTING = 24  # the width of the network that sets the biases
_ROUGHNESS = 0.04  # the mean log of `ex` over the true power of two

Weights = dict[str, Tensor]
Enough = tuple[float, float]  # errors far below this share of a crop's noise, and of its case's, are not worth reducing


@dataclass(frozen=True, eq=False)
class Case:
    """One item as (planes, rows, columns), in units of its true noise, and what the denoiser is told of it."""

    noisy: np.ndarray
    noise: np.ndarray
    local: np.ndarray | None
    spectrum: np.ndarray
    flags: np.ndarray
    correlated: bool
    kinship: float


def cases_of(recording: Recording) -> Iterable[Case]:
    example = surveyed(recording)
    survey, shape = example.survey, (1, 1, *example.noisy.shape[1:])[-3:]
    field = survey.noise("auto")
    places = [np.arange(length) for length in example.noisy.shape[1:]]
    local = relative_precision(ENGINE, field, survey.conditioning, example.noisy, places)
    for i, (noisy, noise) in enumerate(zip(example.noisy, example.noises[0], strict=True)):
        sigma = float(np.sqrt(np.square(noise).sum() / max(example.valid[i].sum(), 1)))
        if field.variances[i] > 0 and sigma > 1e-3 * np.ptp(noisy) and example.valid[i].mean() > 0.3:
            yield Case(
                ((noisy - noisy.mean()) / sigma).reshape(shape),
                (noise / sigma).reshape(shape).astype(np.float16),
                None if local is None else local[i].reshape(shape).clip(max=6e4).astype(np.float16),
                field.spectrum[i].reshape((1, 1, *field.spectrum.shape[1:])[-3:]) / sigma**2,
                fitted.flags_of(field, survey.conditioning.colours)[i],
                bool(field.correlated[i]),
                survey.kinship,
            )


def initial(design: GainArchitecture) -> Weights:
    width, bands, layers, taps = design.width, design.bands, len(design.dilations), 3 * design.kernel_rows
    weights = {
        "entry": torch.randn(width, bands) * 0.5 / bands**0.5,
        "around": (1 + torch.randn(layers, width, taps)) / taps,
        "mix": torch.randn(layers, width, width) * 0.5 / width**0.5,
        "exit": torch.randn(bands, width) * 0.2 / width**0.5,
        "adapt": torch.randn(bands + fitted.FLAGS, _ADAPTING) / bands**0.5,
        "adapt_bias": torch.full((_ADAPTING,), 0.1),
    }
    biases = {
        "entry": -0.8 * weights["entry"].sum(1),
        "around": torch.zeros(layers, width),
        "mix": torch.zeros(layers, width),
        "exit": torch.full((bands,), -3.0),
        "slope": torch.full((bands,), 0.6),
    }
    for name, values in biases.items():
        weights |= {f"{name}_bias": values, f"{name}_adapt": torch.zeros(_ADAPTING, values.numel())}
    return weights


class Course:
    """Cases to learn from, and how crops of them are scored."""

    def __init__(
        self, design: GainArchitecture, cases: list[Case], crop: Shape, count: int, enough: Enough, share: float
    ) -> None:
        self._design, self._cases, self._crop, self._count = design, cases, crop, count
        self._enough, self._share = enough, share
        self._context = [design.reach(axis) - 2 * design.radius(axis) for axis in range(3)]
        self._variances = [fitted.band_variances(design, case.spectrum[None]) for case in cases]
        self._errors = np.full(len(cases), np.nan, np.float32)

    def _cut(self, rng: Generator, index: int) -> tuple[np.ndarray, ...]:
        """Mirrored beyond the ends, which a crop may touch."""
        case, design, places = self._cases[index], self._design, []
        for axis, (length, size) in enumerate(zip(case.noisy.shape, self._crop, strict=True)):
            start = np.clip(rng.integers(-(size // 4), max(length - size, 0) + size // 4 + 1), 0, max(length - size, 0))
            margin = design.radius(axis) + self._context[axis]
            along = fold(np.arange(start - margin, start + size + margin), length, False)
            places.append(along[::-1] if rng.random() < 0.5 else along)

        def window(x: np.ndarray, insets: list[int]) -> np.ndarray:
            for axis, (along, inset) in enumerate(zip(places, insets, strict=True)):
                x = x.take(along[inset : len(along) - inset], axis)
            return x.astype(np.float32)

        spans = [design.radius(axis) for axis in range(3)]
        planes = places[0][spans[0] : len(places[0]) - spans[0]]
        sizes = [size + 2 * context for size, context in zip(self._crop, self._context, strict=True)]
        return (
            window(case.noisy, [0, 0, 0]),
            window(case.noise, self._context),
            np.ones(sizes, np.float32) if case.local is None else window(case.local, spans),
            fitted.precisions(design, self._variances[index], planes, case.noisy.shape, False)[0].astype(np.float32),
            fitted.circumstances(design, self._variances[index], case.flags[None])[0].astype(np.float32),
        )

    def loss(self, w: Weights, rng: Generator) -> Tensor:
        """It has the gradient of the mean log error of whole cases; or with a `share` of 1, of crops."""
        chosen = rng.integers(len(self._cases), size=self._count)
        errors = self.errors(w, rng, chosen)
        latest = errors.detach().numpy()
        earlier = np.where(np.isnan(self._errors[chosen]), latest, self._errors[chosen])
        self._errors[chosen] = earlier + self._share * (latest - earlier)
        return (errors / torch.from_numpy(self._errors[chosen])).mean()

    def gain(self, w: Weights) -> float:
        """In dB, on the same few crops of the same cases each time."""
        rng, cases = np.random.default_rng(0), range(min(len(self._cases), 100))
        with torch.no_grad():
            return -10 * np.log10([self.errors(w, rng, [i] * self._count).mean() for i in cases]).mean()

    def errors(self, w: Weights, rng: Generator, chosen: Iterable[int]) -> Tensor:
        """That of a crop of each chosen case, over its noise."""
        design = self._design
        noisy, noise, local, precision, told = map(np.array, zip(*(self._cut(rng, i) for i in chosen), strict=True))
        y, n = filters.split(design, noisy)[:-1], torch.from_numpy(filters.split(design, noise))
        flat = (local.shape[0] * local.shape[1], -1)
        evidence = filters.evidence(y.reshape(len(y), *flat), precision.reshape(flat), local.reshape(flat))
        evidence = torch.from_numpy(evidence.reshape(y.shape))
        entry, around, mix, exit_, slope = fitted.adapted(torch, w, torch.from_numpy(told))

        def by_crop(values: Tensor) -> Tensor:
            return values.T[..., None, None, None]

        def layer(matrix: Tensor, x: Tensor) -> Tensor:
            return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])

        def inner(x: Tensor, like: Tensor) -> Tensor:
            top, left = ((a - b) // 2 for a, b in zip(x.shape[-2:], like.shape[-2:], strict=True))
            return x[..., top : top + like.shape[-2], left : left + like.shape[-1]]

        hidden = layer(w["entry"], evidence) + by_crop(entry[..., -1])
        for i, dilation in enumerate(design.dilations):
            near = (filters.Around.apply(hidden, w["around"][i], dilation) + by_crop(around[:, i, :, -1])).relu()
            hidden = layer(w["mix"][i], near) + by_crop(mix[:, i, :, -1]) + inner(hidden, near)
        own, y = inner(evidence, hidden).contiguous(), inner(torch.from_numpy(y), hidden).contiguous()
        odds = layer(w["exit"], hidden)
        errors = _Errors.apply(odds, exit_[..., -1].T.contiguous(), slope.T.contiguous(), own, y, n)
        error = filters.Merge.apply(errors, design).square().flatten(1).sum(1) / y[0, 0].numel()
        there = torch.from_numpy(np.square(noise).mean(axis=(1, 2, 3)))
        return (error + self._enough[0] * there + self._enough[1]) / (there + 0.005)


class _Errors(torch.autograd.Function):
    """What is left in each band: its noise, less what the gain removes. The smooth curve stands in for `ex`."""

    @staticmethod
    def forward(context, odds: Tensor, bias: Tensor, slope: Tensor, own: Tensor, y: Tensor, n: Tensor) -> Tensor:  # noqa: ANN001
        shape = (*bias.shape, 1, 1, 1)
        odds = torch.addcmul(odds, slope.reshape(shape), own).add_(bias.reshape(shape))
        least = (own - CERTAIN_LOG_SNR).mul_(2)
        share = torch.maximum(odds, least).mul_(-log(2)).sub_(_ROUGHNESS).sigmoid_()
        removed = share * y
        # Where the bound holds, a little gradient still leads back out from under it.
        context.saved = (
            share.neg_().add_(1).mul_(removed).mul_(torch.gt(odds, least).mul(0.9 * log(2)).add_(0.1 * log(2))),
            own,
        )
        n[:-1] -= removed
        return n

    @staticmethod
    def backward(context, gradient: Tensor) -> tuple:  # noqa: ANN001
        steepness, own = context.saved
        by_odds = steepness.mul_(gradient[:-1])
        return by_odds, by_odds.flatten(2).sum(2), (by_odds * own).flatten(2).sum(2), None, None, None


def fit(
    rng: Generator, weights: Weights, course: Course, test: Course, steps: int, rate: float, say: Callable[[str], None]
) -> Weights:
    weights = {name: values.detach().clone().requires_grad_() for name, values in weights.items()}

    def report(step: int) -> None:
        say(f"step {step}: {test.gain(weights):.3f} dB in validation")

    report(0)
    minimise(weights.values(), lambda: course.loss(weights, rng), steps, rate, report)
    return weights
