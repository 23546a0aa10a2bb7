"""Phantoms: made-up scenes of any rank, with values from about 0 to 1. Also the random fields that they are made of."""

from functools import reduce
from math import prod

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from gpuwave._types import Shape


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A random number from `low` to `high`, uniform on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def normal(rng: Generator, shape: Shape) -> np.ndarray:
    """White Gaussian noise of unit variance, in single precision."""
    return rng.standard_normal(shape, np.float32)


def resampled(x: np.ndarray, positions: list[np.ndarray], widths: list[float]) -> np.ndarray:
    """`x` at `positions` along each axis, by Lanczos' kernel stretched by `widths`. The ends are mirrored."""
    for axis in np.argsort([len(along) / length for along, length in zip(positions, x.shape, strict=True)]):
        length = x.shape[axis]
        width = widths[axis]
        near = np.floor(positions[axis])[:, None] + np.arange(-int(3 * width), int(3 * width) + 2)
        distance = (near - positions[axis][:, None]) / width
        taps = np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)
        index = near.astype(int) % (2 * length)
        index = np.minimum(index, 2 * length - 1 - index)
        first = index.min()
        size = np.ptp(index) + 1
        slots = (index - first + size * np.arange(len(index))[:, None]).ravel()
        matrix = np.bincount(slots, (taps / taps.sum(axis=1, keepdims=True)).ravel(), len(index) * size)
        part = np.moveaxis(x, axis, 0)[first : first + size]
        x = np.moveaxis(np.tensordot(matrix.reshape(-1, size).astype(np.float32), part, 1), 0, axis)
    return np.ascontiguousarray(x)


def smooth(rng: Generator, shape: Shape, scale: float) -> np.ndarray:
    """A random field of unit variance, with features of about `scale` samples."""
    coarse = normal(rng, tuple(int(length / scale) + 6 for length in shape))
    positions = [2 + rng.random() + np.arange(length) / scale for length in shape]
    if len(shape) == 1:
        return ndimage.map_coordinates(coarse, positions)
    return resampled(coarse, positions, [1.0] * len(shape))


def _grid(shape: Shape) -> list[np.ndarray]:
    """The coordinates of the samples along each axis, shaped to broadcast."""
    return list(np.meshgrid(*(np.arange(n, dtype=np.float32) for n in shape), indexing="ij", sparse=True))


def _waves(rng: Generator, grid: list[np.ndarray], period: float) -> np.ndarray:
    """A plane wave of that `period` and unit height, in a random direction; sometimes a chirp, or nearly square."""
    direction = rng.normal(size=len(grid)) if rng.random() < 0.6 else np.eye(len(grid))[-rng.integers(1, 3) % len(grid)]
    direction = (direction / np.linalg.norm(direction) / period).tolist()
    distance = sum(step * (along - along.min()) for step, along in zip(direction, grid, strict=True))
    bend = rng.normal() * 0.15 / (np.ptp(distance) + 1) * (rng.random() < 0.5)
    waves = np.sin(2 * np.pi * distance * (1 + np.float32(bend) * distance) + rng.uniform(0, 7))
    return np.tanh(3 * waves) if rng.random() < 0.25 else waves


def leaves(rng: Generator, shape: Shape, striped: float = 0.2) -> np.ndarray:
    """A dead-leaves picture: overlapping balls and boxes, flat or shaded, of which a fraction is `striped`."""
    largest = log_uniform(rng, 10, 90) * (4 if len(shape) == 1 else 1)
    grid = _grid(shape)
    x = rng.uniform(0.1, 0.7) + rng.uniform(0, 0.12) * smooth(rng, shape, log_uniform(rng, 20, 150))
    room = prod(1 + length / largest for length in shape)
    softness = log_uniform(rng, 0.3, 2.5)
    for size in sorted(
        largest
        * np.exp(-2.6 * rng.random(min(int(room * log_uniform(rng, 0.5, 12)) + 1, 120 if len(shape) > 1 else 40)))
    )[::-1]:
        radii = size * np.exp(rng.normal(0, 0.3, len(shape)))
        centre = rng.random(len(shape)) * shape
        window = tuple(
            slice(max(int(c - 1.5 * r) - 2, 0), int(c + 1.5 * r) + 3) for c, r in zip(centre, radii, strict=True)
        )
        near = [along[(slice(None),) * axis + (window[axis],)] for axis, along in enumerate(grid)]
        offsets = [(along - c) / r for along, c, r in zip(near, centre.tolist(), radii.tolist(), strict=True)]
        offsets[-1] = offsets[-1] + rng.normal(0, 0.3) * offsets[len(shape) - 2] * (len(shape) > 1)
        is_ball = rng.random() < 0.6
        distance = np.sqrt(sum(map(np.square, offsets))) if is_ball else reduce(np.maximum, map(np.abs, offsets))
        cover = np.clip(0.5 + (1 - distance) * float(size / softness / 2), 0, 1)
        paint = rng.random() if rng.random() < 0.6 else x[window] + rng.normal(0, 0.08)
        paint = paint + rng.normal(0, 0.06) * offsets[rng.integers(len(shape))]
        if rng.random() < striped:
            paint = paint + log_uniform(rng, 0.015, 0.3) * _waves(rng, near, log_uniform(rng, 2.3, 14))
        x[window] += cover * (paint - x[window])
    return np.maximum(x, 0)


def bars(rng: Generator, shape: Shape) -> np.ndarray:
    """Gratings that fill most of the field, as in a resolution target or woven cloth."""
    grid = _grid(shape)
    x = np.full(shape, rng.uniform(0.3, 0.6), np.float32)
    regions = smooth(rng, shape, log_uniform(rng, 60, 200))
    edges = [-9, *np.sort(rng.normal(0, 0.7, rng.integers(0, 4))), 9]
    for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        inside = (regions > low) & (regions <= high)
        for _ in range(1 + (rng.random() < 0.25)):
            x += inside * log_uniform(rng, 0.02, 0.3) * _waves(rng, grid, log_uniform(rng, 2.2, 12))
    return np.maximum(x + 0.3 * (rng.random() < 0.5) * (smooth(rng, shape, 50) > 1.1), 0)


def tissue(rng: Generator, shape: Shape) -> np.ndarray:
    """Folded layers of a few even materials."""
    scale = log_uniform(rng, 6, 50)
    field = smooth(rng, shape, scale) + rng.uniform(0, 0.6) * smooth(rng, shape, max(scale / 2.5, 3))
    x = np.full(shape, rng.uniform(0, 0.5), np.float32)
    for edge in rng.normal(0, 0.7, rng.integers(1, 5)).tolist():
        x += rng.normal(0, 0.3) * np.clip((field - edge) * (scale / log_uniform(rng, 1, 4)), -0.5, 0.5)
    return (x - min(x.min(), 0)) * (1 + rng.uniform(0, 0.08) * smooth(rng, shape, log_uniform(rng, 6, 60)))


def cells(rng: Generator, shape: Shape) -> np.ndarray:
    """Bright patches on a dark ground, some with a membrane or granules."""
    scale = log_uniform(rng, 6, 35)
    field = (smooth(rng, shape, scale) - rng.uniform(0.2, 1.7)) * (scale / log_uniform(rng, 1.5, 8))
    inside = np.clip(field, 0, 1) * np.exp(0.3 * smooth(rng, shape, 2 * scale))
    granules = np.exp(
        log_uniform(rng, 0.02, 0.5) * (rng.random() < 0.7) * smooth(rng, shape, log_uniform(rng, 2.5, 10))
    )
    return 0.5 * inside * granules + (rng.random() < 0.3) * rng.random() * np.exp(-np.minimum(field**2, 30))


def _blurred_points(rng: Generator, shape: Shape, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Points of these `heights`, blurred as by optics, and scaled to a peak of 1. `points` is (n, rank)."""
    inside = ((points >= 0) & (points < shape)).all(axis=1)
    index = np.ravel_multi_index(tuple(points[inside].astype(int).T), shape)
    x = np.bincount(index, heights[inside], prod(shape)).astype(np.float32).reshape(shape)
    x = ndimage.gaussian_filter(x, log_uniform(rng, 0.6, 2.2), truncate=3)
    return x / max(x.max(), 1e-9)


def filaments(rng: Generator, shape: Shape) -> np.ndarray:
    """Thin, wandering curves on a dark ground, like fibres or vessels."""
    count = int(prod(n + 8 for n in shape) / 40 ** len(shape) * log_uniform(rng, 0.7, 25)) + 2
    turns = np.cumsum(rng.normal(0, log_uniform(rng, 0.005, 0.12), (count, 200, len(shape))), axis=1)
    directions = rng.normal(size=(count, 1, len(shape))) + turns
    steps = 0.4 * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    points = rng.random((count, 1, len(shape))) * shape + np.cumsum(steps, axis=1)
    return _blurred_points(rng, shape, points.reshape(-1, len(shape)), rng.uniform(0.15, 1, count).repeat(200))


def spots(rng: Generator, shape: Shape) -> np.ndarray:
    """Small bright spots on a dark ground, like beads or stars."""
    count = int(prod(shape) / 20 ** len(shape) * log_uniform(rng, 0.05, 4)) + 1
    return _blurred_points(rng, shape, rng.random((count, len(shape))) * shape, np.exp(rng.normal(0, 0.7, count)))


def lines(rng: Generator, shape: Shape) -> np.ndarray:
    """Narrow lines of very different heights on a dark ground: straight, slightly bent, or rings."""
    grid = _grid(shape)[-2:][:: rng.choice((1, -1))]
    position = grid[-1] + 0 * grid[0]
    if len(grid) > 1 and rng.random() < 0.6:
        centre = rng.random(2) * max(shape) + (0, max(shape) * log_uniform(rng, 0.1, 100))
        position = np.hypot(grid[0] - centre[0], grid[1] - centre[1])
    position = position - position.min()
    length = float(position.max()) + 1
    centres = rng.uniform(0, length, min(int(length / log_uniform(rng, 10, 150)) + 1, 200))
    heights = np.exp(rng.normal(0, rng.uniform(0.5, 1.5), len(centres)))
    fine = np.arange(0, length, 0.125)
    profile = np.bincount((centres / 0.125).astype(int), heights, len(fine))
    profile = ndimage.gaussian_filter1d(profile, log_uniform(rng, 0.7, 3) / 0.125, truncate=6)
    return np.broadcast_to(np.interp(position, fine, profile / profile.max()), shape).astype(np.float32)


def packed(rng: Generator, shape: Shape) -> np.ndarray:
    """Structure everywhere, with no flat part: the atoms of a density map, or the grains and pores of a rock."""
    if rng.random() < 0.5:
        atoms = rng.poisson(log_uniform(rng, 0.005, 0.15), shape).astype(np.float32)
        x = ndimage.gaussian_filter(atoms, log_uniform(rng, 0.7, 2))
        if rng.random() < 0.6:  # The spectrum of a map ends at its resolution.
            frequency = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape))))
            x = np.fft.ifftn(np.fft.fftn(x) * (frequency < rng.uniform(0.18, 0.45))).real
    else:
        field = ndimage.gaussian_filter(normal(rng, shape), log_uniform(rng, 0.8, 4))
        solid = np.tanh((field / field.std() - rng.uniform(-1.1, 1.1)) * log_uniform(rng, 1.5, 8))
        x = ndimage.gaussian_filter(solid, log_uniform(rng, 0.4, 1.2))
    return ((x - x.min()) / (np.ptp(x) + 1e-9)).astype(np.float32)


def beats(rng: Generator, shape: Shape) -> np.ndarray:
    """A signal that repeats one pattern of peaks at nearly even intervals, like a pulse."""
    period = log_uniform(rng, 60, 900)
    time = np.arange(-period, period)
    pattern = np.zeros(len(time))
    for number in range(rng.integers(2, 7)):
        width = max(period * (log_uniform(rng, 0.02, 0.12) if number > 1 else log_uniform(rng, 0.005, 0.03)), 1)
        delay = rng.normal(0, 3 * width) * (number > 0)
        pattern += (rng.normal(0, 0.3) if number else 1) * np.exp(-0.5 * ((time - delay) / width) ** 2)
    intervals = period * np.exp(rng.normal(0, log_uniform(rng, 0.01, 0.3), int(2 * shape[0] / period) + 8))
    onsets = np.bincount(np.cumsum(intervals).astype(int), minlength=shape[0] + 2 * len(time))
    x = np.convolve(onsets[: shape[0] + len(time) - 1], pattern, "valid") + rng.random() * gentle(rng, shape)
    return ((x - x.min()) / (np.ptp(x) + 1e-9)).astype(np.float32)


def gentle(rng: Generator, shape: Shape) -> np.ndarray:
    """A smooth scene, from flat to rolling."""
    return np.maximum(
        0.5 + (rng.random() < 0.8) * log_uniform(rng, 0.01, 0.25) * smooth(rng, shape, log_uniform(rng, 8, 150)), 0
    )


def outline(rng: Generator, shape: Shape, smallest: float, largest: float = 0.65) -> np.ndarray:
    """The distance from the middle of a random body, which is 1 at its surface and the same through a stack.

    The body's radius is from `smallest` to `largest` of the field.
    """
    size = log_uniform(rng, smallest, largest)
    plane = zip(_grid(shape)[-2:], shape[-2:], strict=True)
    squares = [((along / n - rng.normal(0.5, 0.06)) / (size * rng.uniform(0.8, 1.2))) ** 2 for along, n in plane]
    return np.sqrt(sum(squares)) + rng.uniform(0, 0.1) * (rng.random() < 0.6) * smooth(rng, shape, 30)


def events(rng: Generator, shape: Shape) -> np.ndarray:
    """A signal of peaks, chirps and damped tones."""
    (time,) = _grid(shape)
    x = gentle(rng, shape) if rng.random() < 0.6 else leaves(rng, shape, 0)
    for _ in range(min(int(shape[0] / 1000 * log_uniform(rng, 0.5, 12)) + 1, 30)):
        offset = time - rng.random() * shape[0]
        height = rng.normal(0, 0.3)
        if rng.random() < 0.5:
            x += height / (1 + np.abs(offset / log_uniform(rng, 2, 80)) ** rng.uniform(1, 2)) ** rng.uniform(1, 4)
        else:
            width = log_uniform(rng, 30, 2000)
            period = log_uniform(rng, 4, 300)
            phase = 2 * np.pi * width / period * np.log1p(np.abs(offset) / (width * log_uniform(rng, 0.2, 3)))
            x += height * np.sin(phase) * np.exp(-np.minimum(np.abs(offset) / width, 30))
    return (x - x.min()) / np.ptp(x)
