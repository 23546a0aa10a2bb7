"""CT noise, made as a scanner makes it: drawn in the projections, filtered, and projected back."""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from gpuwave._engines.cpu.simd import load, pointer, splat, store, width
from gpuwave._types import Shape
from training import drawing
from training.drawing import between

_DRAWS, _SLICES = 32, 20
_COARSE, _COARSE_VIEWS = 96, 48  # the noise's strength in the projections is smooth


@numba.njit(cache=True, fastmath=True)
def _project(plane: np.ndarray) -> np.ndarray:
    size, middle = len(plane), len(plane) / 2
    sums = np.zeros((_COARSE_VIEWS + 1, 2 * size))
    for view in range(_COARSE_VIEWS + 1):
        cosine, sine = np.cos(np.pi * view / _COARSE_VIEWS), np.sin(np.pi * view / _COARSE_VIEWS)
        for i in range(size):
            for j in range(size):
                place = size + (i + 0.5 - middle) * cosine + (j + 0.5 - middle) * sine
                below = int(place)
                sums[view, below] += plane[i, j] * (1 + below - place)
                sums[view, below + 1] += plane[i, j] * (place - below)
    return sums / size


@numba.njit(cache=True, fastmath=True)
def _project_back(lines: np.ndarray, size: int, pitch: float) -> np.ndarray:
    """`lines` is (views, detectors, planes), so that one set of weights serves every plane."""
    views, detectors, _ = lines.shape
    out = np.zeros((size, size, _DRAWS), np.float32)
    source, target, lanes = pointer(lines), pointer(out), width(pointer(out))
    for i in range(size):
        for view in range(views):
            cosine, sine = np.cos(np.pi * view / views) / pitch, np.sin(np.pi * view / views) / pitch
            for j in range(size):
                place = detectors / 2 + (i - size / 2) * cosine + (j - size / 2) * sine
                below = np.uint32(place)
                share = np.float32(place - below)
                at = (view * detectors + np.int64(below)) * _DRAWS
                for k in range(0, _DRAWS, lanes):
                    before, after = load(source, at + k, lanes), load(source, at + _DRAWS + k, lanes)
                    total = load(target, (i * size + j) * _DRAWS + k, lanes) + before
                    store(target, (i * size + j) * _DRAWS + k, lanes, total + splat(source, share) * (after - before))
    return out


@dataclass(frozen=True, eq=False)
class Exam:
    """A body in a scanner: slices of the whole field of view, and independent draws of their noise."""

    body: np.ndarray  # in units of water's attenuation, at its own resolution
    noises: np.ndarray  # (draws, rows, columns), of unit variance inside the body
    thick: bool


@dataclass(frozen=True, eq=False)
class Scan:
    """A window of an exam."""

    clean: np.ndarray
    noises: np.ndarray  # (2, ...)
    outside: np.ndarray  # the reconstructed circle
    thick: bool


def _body(chests: list[np.ndarray], rng: Generator) -> tuple[np.ndarray, bool]:
    if rng.random() < 0.75:
        series = chests[rng.integers(len(chests))]
        step = 2 if len(series) > 30 and rng.random() < 0.2 else 1
        first = rng.integers(max(len(series) - step * _SLICES, 0) + 1)
        body = series[first : first + step * _SLICES : step]
        return (body.swapaxes(1, 2) if rng.random() < 0.3 else body), len(series) > 30
    shape = (_SLICES, 320, 320)
    inside = drawing.leaves(rng, shape, 0.02) if rng.random() < 0.6 else drawing.tissue(rng, shape)
    surface = np.clip((1 - drawing.outline(rng, shape, 0.25) * 1.3) * 80, 0, 1)
    return surface * (1 + (inside - inside.mean()) * between(rng, 0.03, 1.5)).clip(0), rng.random() < 0.4


def _strengths(rng: Generator, plane: np.ndarray, views: int, offsets: np.ndarray) -> np.ndarray:
    """The noise in each ray. `offsets` from the middle are in units of the field of view."""
    paths = _project(drawing.resampled(plane, [np.arange(_COARSE) * len(plane) / _COARSE] * 2, [3, 3]))
    paths *= rng.uniform(4, 9.5)
    bowtie = rng.uniform(0, 2.5) * (rng.random() < 0.4) * np.minimum(np.linspace(-2, 2, 2 * _COARSE) ** 2, 1)
    current = rng.uniform(0, 0.8) * (rng.random() < 0.3) * paths.max(axis=1, keepdims=True)
    places = [np.arange(views) * _COARSE_VIEWS / views, _COARSE * (1 + offsets)]
    return np.exp(drawing.resampled(((paths + bowtie - current) / 2).astype(np.float32), places, [1, 1]))


def _kernel(rng: Generator, frequency: np.ndarray) -> np.ndarray:
    """From sharp to soft."""
    bell = np.cos(np.pi / 2 * np.minimum(frequency / rng.uniform(0.65, 1.2), 1))
    windows = (
        np.sinc(frequency / 2) ** rng.uniform(0, 2),
        bell ** rng.uniform(0.7, 2.5),
        np.exp(-((frequency / rng.uniform(0.3, 0.8)) ** 2)) * (1 + rng.uniform(0, 4) * frequency**2),
    )
    return (frequency * windows[rng.choice(3, p=(0.35, 0.4, 0.25))]).astype(np.float32)


def exam(chests: list[np.ndarray], rng: Generator) -> Exam:
    (body, thick), size = _body(chests, rng), int(rng.choice((512, 512, 512, 384, 256)))
    views, pitch = int(size * rng.uniform(0.6, 1.1)), between(rng, 0.8, 1.4)
    detectors = fft.next_fast_len(int(1.45 * size / pitch) + 8, real=True)
    strengths = _strengths(rng, body[len(body) // 2], views, (np.arange(detectors) - detectors / 2) * pitch / size)
    lines = fft.rfft(drawing.normal(rng, (_DRAWS, views, detectors)) * strengths)
    lines = fft.irfft(lines * _kernel(rng, np.linspace(0, 1, lines.shape[2])), detectors)
    noises = np.moveaxis(_project_back(np.ascontiguousarray(lines.transpose(1, 2, 0)), size, pitch), 2, 0)
    middle = noises[:, size // 3 : -size // 3, size // 3 : -size // 3]
    return Exam(body, np.ascontiguousarray(noises / middle.std(), np.float16), thick)


def scan(exams: list[Exam], rng: Generator, shape: Shape) -> Scan:
    depth, rows, columns = (1, *shape)[-3:]
    wide = [one for one in exams if one.noises.shape[1] >= max(rows, columns)]
    one = wide[rng.integers(len(wide))]
    size, slices = one.noises.shape[1], len(one.body)
    starts = [int(np.clip(rng.normal((size - n) / 2, 0.17 * size), 0, size - n)) for n in (rows, columns)]
    places, scale = (
        [start + np.arange(n) for start, n in zip(starts, shape[-2:], strict=True)],
        one.body.shape[1] / size,
    )
    layers = rng.integers(max(slices - depth, 0) + 1) + np.arange(depth)
    clean = drawing.resampled(one.body, [layers, *(scale * along for along in places)], [1, *[max(scale, 1)] * 2])
    for _ in range(rng.poisson(clean.size / 5000 / min(depth, 3))):  # Faint discs, which are not noise.
        layer, row, column = rng.integers(clean.shape)
        window = np.s_[
            layer : layer + rng.integers(1, 5), max(row - 10, 0) : row + 11, max(column - 10, 0) : column + 11
        ]
        distance = np.hypot(*np.ix_(np.arange(rows)[window[1]] - row, np.arange(columns)[window[2]] - column))
        contrast = between(rng, 0.02, 0.3) * rng.choice((1, 1, -1)) * (clean[layer, row, column] > 0.5)
        clean[window] += np.clip(between(rng, 1.5, 8) - distance + 0.5, 0, 1) * contrast

    order = rng.permutation(_DRAWS)
    draws = np.array([order, np.roll(order, 5)])[:, np.arange(depth + 2 * (depth > 1)) % _DRAWS]
    noises = one.noises[:, starts[0] :, starts[1] :][:, :rows, :columns][draws].astype(np.float32)
    noises *= rng.choice((1, -1), (*draws.shape, 1, 1))
    if depth > 1:  # Helical slices overlap.
        overlap = rng.uniform(0, 0.6) * (rng.random() < 0.6)
        noises = (noises[:, 1:-1] + overlap * (noises[:, :-2] + noises[:, 2:])) / (1 + 2 * overlap**2) ** 0.5
    if rng.random() < 0.3:
        clean = ndimage.gaussian_filter(clean, rng.uniform(0.4, 0.9), axes=(1, 2))
    outside = np.hypot(*np.ix_(*(along - size / 2 for along in places))) > size / 2
    found = [clean.reshape(shape), noises.reshape(2, *shape), np.broadcast_to(outside, shape)]
    flips = tuple(axis for axis in (-1, -2) if rng.random() < 0.5)
    return Scan(*(np.flip(x, flips) for x in found), one.thick)
