"""Scenes without noise: cut from real pictures and volumes, or drawn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from gpuwave._types import Shape
from training import phantoms, textures
from training.phantoms import log_uniform
from training.sources import Source, Sources

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Scene:
    """A scene without noise, with values from about 0 to 1."""

    values: np.ndarray
    grain: float = 0.0  # noise that they hold already, which added noise must drown
    thick: bool = False  # whether slices lie much further apart than rows


def pick(rng: Generator, proportions: Mapping[T, float]) -> T:
    """One of the keys of `proportions`, at random, with a probability in proportion to its value."""
    amounts = np.array(list(proportions.values()), float)
    return list(proportions)[rng.choice(len(proportions), p=amounts / amounts.sum())]


def cut(rng: Generator, values: np.ndarray, shape: Shape, steps: list[float]) -> np.ndarray:
    """A window of `shape` at a random position in `values`, with samples `steps` apart, and flipped at random.

    Along axes that `shape` lacks, it has one sample.
    """
    full = (1,) * (values.ndim - len(shape)) + shape
    positions = []
    for count, length, step in zip(full, values.shape, steps, strict=True):
        slack = length - 1 - (count - 1) * step
        start = rng.uniform(min(slack, 0), max(slack, 0))
        positions.append((round(start) if step == 1 else start) + step * np.arange(count)[:: rng.choice((1, -1))])
    return np.maximum(phantoms.resampled(values, positions, [max(step, 1) for step in steps]).reshape(shape), 0)


def _picture(sources: list[Source], rng: Generator, shape: Shape) -> Scene:
    """A scene from one of some real pictures: a line, a window, or a film of a drifting window."""
    source = sources[rng.integers(len(sources))]
    step = 1 if rng.random() < 0.45 else log_uniform(rng, 0.45, 2.2)
    values = source.values.T if rng.random() < 0.5 else source.values
    if len(shape) == 3:  # A film: the view stands still, or drifts.
        wide = cut(rng, values, (shape[1] + 2 * shape[0], shape[2] + 2 * shape[0]), [step] * 2)
        speed = rng.uniform(0, 1.5, 2) * (rng.random() < 0.6)
        positions = ([np.arange(n) + i * v for n, v in zip(shape[1:], speed, strict=True)] for i in range(shape[0]))
        return Scene(np.maximum([phantoms.resampled(wide, along, [1, 1]) for along in positions], 0), source.grain)
    if len(shape) == 1:
        lines = [cut(rng, values, (512,), [1, step * 0.5]) for _ in range(-(-shape[0] // 512))]
        return Scene(np.concatenate(lines)[: shape[0]], source.grain)
    return Scene(cut(rng, values, shape, [step] * 2), source.grain / max(step, 1))


def _volume(sources: list[Source], rng: Generator, shape: Shape) -> Scene:
    """A scene from one of some real volumes, in any orientation, and sometimes with thick slices."""
    source = sources[rng.integers(len(sources))]
    values = source.values.transpose(rng.permutation(3))
    step = 1 if rng.random() < 0.5 else log_uniform(rng, 0.5, 1.5)
    step = min(step, 1.3 * min(values.shape) / max(shape))
    across = step if rng.random() < 0.7 or len(shape) < 3 else step * log_uniform(rng, 2, 6)
    return Scene(cut(rng, values, shape, [across, step, step]), source.grain / max(step, 1), across > step)


def _drawn(draw: Callable[[Generator, Shape], np.ndarray], rng: Generator, shape: Shape) -> Scene:
    """A scene from a function of `phantoms`. A stack sometimes has every second slice only."""
    if len(shape) < 3 or rng.random() < 0.75:
        return Scene(draw(rng, shape))
    return Scene(draw(rng, (2 * shape[0], *shape[1:]))[::2], thick=True)


def lifelike(sources: Sources, rng: Generator, shape: Shape) -> Scene:
    """A real photograph; or for a volume, a real one or drawn tissue."""
    if len(shape) < 3:
        return _picture(sources.photos, rng, shape)
    return Scene(phantoms.tissue(rng, shape)) if rng.random() < 0.6 else _volume(sources.volumes, rng, shape)


def _mixed(sources: Sources, rng: Generator, shape: Shape) -> Scene:
    """A scene of real texture inside drawn shapes."""
    texture = _picture(sources.photos, rng, shape).values
    shapes = (phantoms.leaves if rng.random() < 0.5 else phantoms.tissue)(rng, shape)
    inside = np.clip(5 * phantoms.smooth(rng, shape, log_uniform(rng, 20, 90)) + 0.5, 0, 1)
    return Scene(shapes + inside * (texture - rng.random() * shapes))


def _unrelated(sources: Sources, rng: Generator, shape: Shape) -> Scene:
    """A stack whose slices have nothing to do with each other."""
    slices = [scene(sources, rng, shape[1:]) for _ in range(shape[0])]
    return Scene(np.array([picture.values for picture in slices]), max(picture.grain for picture in slices))


def textured(sources: Sources, rng: Generator, shape: Shape) -> Scene:
    """An image that is texture throughout. There are few real ones, so they are blended, bent and sharpened."""
    if rng.random() < 0.3:  # Sampled too coarsely, its finest detail folds into what looks like white noise.
        finer = textured(sources, rng, tuple(2 * n for n in shape)).values if max(shape) < 200 else None
        if finer is not None and rng.random() < 0.6:
            return Scene(finer[::2, ::2])
        x = textured(sources, rng, shape).values
        detail = np.abs(np.diff(x, axis=0)).mean() + np.abs(np.diff(x, axis=1)).mean()
        return Scene(x + detail * rng.uniform(0.1, 0.4) * phantoms.normal(rng, shape))
    if rng.random() < 0.45:
        return Scene(textures.texture(rng, shape))
    first, second = (
        _picture(sources.textures if rng.random() < 0.75 else sources.photos, rng, shape).values for _ in range(2)
    )
    x = first + (rng.random() < 0.4) * rng.uniform(-1, 1) * first * (second - second.mean()) / (second.mean() + 0.1)
    x = x + (rng.random() < 0.4) * rng.uniform(-0.5, 1.5) * (x - ndimage.gaussian_filter(x, log_uniform(rng, 0.6, 3)))
    x = x.clip(0, 1) ** log_uniform(rng, 0.6, 1.6)
    return Scene(1 - x if rng.random() < 0.25 else x)


def patched(sources: Sources, rng: Generator, shape: Shape) -> Scene:
    """An image that is calm but for patches of fine texture, as where foliage or gravel is in focus."""
    calm = _picture(sources.photos, rng, shape).values if rng.random() < 0.6 else phantoms.leaves(rng, shape, 0)
    calm = ndimage.gaussian_filter(calm, log_uniform(rng, 0.4, 3), truncate=3)
    texture = textured(sources, rng, shape).values
    texture = texture - rng.random() * ndimage.gaussian_filter(texture, log_uniform(rng, 1, 5), truncate=3)
    texture = (texture - texture.mean()) / (texture.std() + 1e-6) * log_uniform(rng, 0.02, 0.2)
    field = phantoms.smooth(rng, shape, log_uniform(rng, 25, 250)) if rng.random() < 0.7 else calm
    inside = np.clip(
        ((field - field.mean()) / (field.std() + 1e-6) - rng.uniform(-1, 1.2)) * log_uniform(rng, 2, 12), 0, 1
    )
    return Scene(np.maximum(calm + inside * (texture + rng.normal(0, 0.1)), 0).astype(np.float32))


def scene(sources: Sources, rng: Generator, shape: Shape, glowing: bool = False) -> Scene:
    """A random scene of any kind. `glowing` favours bright objects on a dark ground.

    Each kind has a proportion among signals, images and volumes.
    """
    rank = len(shape) - 1
    dark = 4 if glowing else 1
    proportions: dict[Callable[[Generator, Shape], Scene], float] = {
        partial(_picture, sources.photos): (12, 42, 5)[rank] / dark,
        partial(textured, sources): (0, 9, 0)[rank] / dark,
        partial(_picture, sources.science): (4, 12, 2)[rank] * dark**0.5,
        partial(_volume, sources.volumes): (0, 5, 50)[rank],
        partial(_mixed, sources): (0, 5, 0)[rank],
        partial(_unrelated, sources): (0, 0, 4)[rank],
        partial(_drawn, phantoms.leaves): (20, 11, 9)[rank] / dark,
        partial(_drawn, phantoms.bars): (3, 4, 1)[rank],
        partial(_drawn, phantoms.tissue): (8, 4, 16)[rank],
        partial(_drawn, phantoms.cells): 2.5 * dark,
        partial(_drawn, phantoms.filaments): (0, 2, 3)[rank] * dark,
        partial(_drawn, phantoms.spots): 1 * dark,
        partial(_drawn, phantoms.gentle): (10, 3, 3)[rank],
        partial(_drawn, phantoms.events): (45, 0, 0)[rank],
        partial(_drawn, phantoms.beats): (8, 0, 0)[rank],
    }
    chosen = pick(rng, proportions)(rng, shape)
    values = chosen.values.astype(np.float32)
    if rng.random() < (0.4 if glowing else 0.08):
        values = ndimage.gaussian_filter(values, log_uniform(rng, 0.5, 2.2), axes=range(len(shape))[-2:], truncate=3)
    if rank and rng.random() < 0.08:
        body = np.clip((1 - phantoms.outline(rng, shape, 0.1)) * log_uniform(rng, 5, 60) + 0.5, 0, 1)
        values = body * (values * log_uniform(rng, 0.05, 1) + rng.uniform(0, 0.6))
    return Scene(np.maximum(values, 0), chosen.grain, chosen.thick)
