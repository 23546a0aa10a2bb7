"""CT noise, made as a scanner makes it: drawn in the projections, filtered, and projected back."""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from gpuwave._engines.cpu.kernels.simd import load, pointer, splat, store, width
from gpuwave._types import Shape
from training import phantoms
from training.phantoms import log_uniform

_DRAWS = 32  # of the noise in one scan; a whole vector of floats, so that they are projected together
_SLICES = 20  # of its body
# The noise's strength in the projections is smooth, so it is found on a coarse grid, from a few views.
_COARSE = 96
_COARSE_VIEWS = 48


@numba.njit(cache=True, fastmath=True)
def _project(plane: np.ndarray) -> np.ndarray:
    """The sinogram of a square plane, as (views from 0 to pi, twice its size in detectors), in units of its width."""
    size = len(plane)
    middle = len(plane) / 2
    sums = np.zeros((_COARSE_VIEWS + 1, 2 * size))
    for view in range(_COARSE_VIEWS + 1):
        cosine = np.cos(np.pi * view / _COARSE_VIEWS)
        sine = np.sin(np.pi * view / _COARSE_VIEWS)
        for i in range(size):
            for j in range(size):
                position = size + (i + 0.5 - middle) * cosine + (j + 0.5 - middle) * sine
                below = int(position)
                sums[view, below] += plane[i, j] * (1 + below - position)
                sums[view, below + 1] += plane[i, j] * (position - below)
    return sums / size


@numba.njit(cache=True, fastmath=True)
def _project_back(lines: np.ndarray, size: int, pitch: float) -> np.ndarray:
    """Back-project `lines`, which are (views, detectors, draws), onto (size, size, draws).

    Detectors lie `pitch` pixels apart. The draws come last, so that one set of weights serves them all.
    """
    views, detectors, _ = lines.shape
    out = np.zeros((size, size, _DRAWS), np.float32)
    source = pointer(lines)
    target = pointer(out)
    lanes = width(pointer(out))
    for i in range(size):
        for view in range(views):
            cosine = np.cos(np.pi * view / views) / pitch
            sine = np.sin(np.pi * view / views) / pitch
            for j in range(size):
                position = detectors / 2 + (i - size / 2) * cosine + (j - size / 2) * sine
                below = np.uint32(position)
                fraction = np.float32(position - below)
                at = (view * detectors + np.int64(below)) * _DRAWS
                for k in range(0, _DRAWS, lanes):
                    before = load(source, at + k, lanes)
                    after = load(source, at + _DRAWS + k, lanes)
                    total = load(target, (i * size + j) * _DRAWS + k, lanes) + before
                    store(
                        target, (i * size + j) * _DRAWS + k, lanes, total + splat(source, fraction) * (after - before)
                    )
    return out


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """A body in a scanner: slices of the whole field of view, and independent draws of their noise."""

    body: np.ndarray  # in units of water's attenuation, at its own resolution
    noises: np.ndarray  # (draws, rows, columns), of unit variance inside the body
    thick: bool


@dataclass(frozen=True, eq=False)
class ScanWindow:
    """A window of a simulated scan, with two realisations of its noise."""

    clean: np.ndarray
    noises: np.ndarray  # (2, ...)
    outside: np.ndarray  # True beyond the reconstructed circle
    thick: bool


def _body(chests: list[np.ndarray], rng: Generator) -> tuple[np.ndarray, bool]:
    """Some slices of a real chest or of a drawn body, in units of water's attenuation, and whether they are thick."""
    if rng.random() < 0.75:
        series = chests[rng.integers(len(chests))]
        step = 2 if len(series) > 30 and rng.random() < 0.2 else 1
        first = rng.integers(max(len(series) - step * _SLICES, 0) + 1)
        body = series[first : first + step * _SLICES : step]
        return (body.swapaxes(1, 2) if rng.random() < 0.3 else body), len(series) > 30
    shape = (_SLICES, 320, 320)
    inside = phantoms.leaves(rng, shape, 0.02) if rng.random() < 0.6 else phantoms.tissue(rng, shape)
    surface = np.clip((1 - phantoms.outline(rng, shape, 0.25) * 1.3) * 80, 0, 1)
    return surface * (1 + (inside - inside.mean()) * log_uniform(rng, 0.03, 1.5)).clip(0), rng.random() < 0.4


def _ray_sigmas(rng: Generator, plane: np.ndarray, views: int, offsets: np.ndarray) -> np.ndarray:
    """The noise in each ray through `plane`, as (views, detectors), sometimes with a bowtie or a modulated current.

    `offsets` are the detectors' from the middle, in units of the field of view.
    """
    paths = _project(phantoms.resampled(plane, [np.arange(_COARSE) * len(plane) / _COARSE] * 2, [3, 3]))
    paths *= rng.uniform(4, 9.5)
    bowtie = rng.uniform(0, 2.5) * (rng.random() < 0.4) * np.minimum(np.linspace(-2, 2, 2 * _COARSE) ** 2, 1)
    current = rng.uniform(0, 0.8) * (rng.random() < 0.3) * paths.max(axis=1, keepdims=True)
    positions = [np.arange(views) * _COARSE_VIEWS / views, _COARSE * (1 + offsets)]
    return np.exp(phantoms.resampled(((paths + bowtie - current) / 2).astype(np.float32), positions, [1, 1]))


def _reconstruction_kernel(rng: Generator, frequency: np.ndarray) -> np.ndarray:
    """A ramp filter under a random window, from sharp to soft, at each `frequency` from 0 to 1 (Nyquist)."""
    bell = np.cos(np.pi / 2 * np.minimum(frequency / rng.uniform(0.65, 1.2), 1))
    windows = (
        np.sinc(frequency / 2) ** rng.uniform(0, 2),
        bell ** rng.uniform(0.7, 2.5),
        np.exp(-((frequency / rng.uniform(0.3, 0.8)) ** 2)) * (1 + rng.uniform(0, 4) * frequency**2),
    )
    return (frequency * windows[rng.choice(3, p=(0.35, 0.4, 0.25))]).astype(np.float32)


def simulate_scan(chests: list[np.ndarray], rng: Generator) -> SimulatedScan:
    """A random body in a random scanner. `chests` are the real series to cut bodies from."""
    body, thick = _body(chests, rng)
    size = int(rng.choice((512, 512, 512, 384, 256)))
    views = int(size * rng.uniform(0.6, 1.1))
    pitch = log_uniform(rng, 0.8, 1.4)
    detectors = fft.next_fast_len(int(1.45 * size / pitch) + 8, real=True)
    sigmas = _ray_sigmas(rng, body[len(body) // 2], views, (np.arange(detectors) - detectors / 2) * pitch / size)
    lines = fft.rfft(phantoms.normal(rng, (_DRAWS, views, detectors)) * sigmas)
    lines = fft.irfft(lines * _reconstruction_kernel(rng, np.linspace(0, 1, lines.shape[2])), detectors)
    noises = np.moveaxis(_project_back(np.ascontiguousarray(lines.transpose(1, 2, 0)), size, pitch), 2, 0)
    middle = noises[:, size // 3 : -size // 3, size // 3 : -size // 3]
    return SimulatedScan(body, np.ascontiguousarray(noises / middle.std(), np.float16), thick)


def _add_faint_discs(rng: Generator, clean: np.ndarray) -> None:
    """Add small, faint discs to the tissue in `clean`, which is (slices, rows, columns). They are not noise."""
    depth, rows, columns = clean.shape
    for _ in range(rng.poisson(clean.size / 5000 / min(depth, 3))):
        layer, row, column = rng.integers(clean.shape)
        window = np.s_[
            layer : layer + rng.integers(1, 5), max(row - 10, 0) : row + 11, max(column - 10, 0) : column + 11
        ]
        distance = np.hypot(*np.ix_(np.arange(rows)[window[1]] - row, np.arange(columns)[window[2]] - column))
        contrast = log_uniform(rng, 0.02, 0.3) * rng.choice((1, 1, -1)) * (clean[layer, row, column] > 0.5)
        radius = log_uniform(rng, 1.5, 8)
        clean[window] += np.clip(radius - distance + 0.5, 0, 1) * contrast


def _noises_in(scan: SimulatedScan, rng: Generator, starts: list[int], shape: Shape) -> np.ndarray:
    """Two realisations of the scan's noise, as (2, *shape), in the window whose row and column `starts` are given."""
    depth, rows, columns = shape
    order = rng.permutation(_DRAWS)
    draws = np.array([order, np.roll(order, 5)])[:, np.arange(depth + 2 * (depth > 1)) % _DRAWS]
    noises = scan.noises[:, starts[0] :, starts[1] :][:, :rows, :columns][draws].astype(np.float32)
    noises *= rng.choice((1, -1), (*draws.shape, 1, 1))
    if depth == 1:
        return noises
    overlap = rng.uniform(0, 0.6) * (rng.random() < 0.6)  # Helical slices overlap.
    return (noises[:, 1:-1] + overlap * (noises[:, :-2] + noises[:, 2:])) / (1 + 2 * overlap**2) ** 0.5


def random_window(scans: list[SimulatedScan], rng: Generator, shape: Shape) -> ScanWindow:
    """A window of `shape` from one of the `scans`, near its middle, with some faint discs added."""
    depth, rows, columns = (1, *shape)[-3:]
    wide = [scan for scan in scans if scan.noises.shape[1] >= max(rows, columns)]
    scan = wide[rng.integers(len(wide))]
    size = scan.noises.shape[1]
    slices = len(scan.body)
    starts = [int(np.clip(rng.normal((size - n) / 2, 0.17 * size), 0, size - n)) for n in (rows, columns)]
    positions = [start + np.arange(n) for start, n in zip(starts, shape[-2:], strict=True)]
    scale = scan.body.shape[1] / size
    layers = rng.integers(max(slices - depth, 0) + 1) + np.arange(depth)
    clean = phantoms.resampled(scan.body, [layers, *(scale * along for along in positions)], [1, *[max(scale, 1)] * 2])
    _add_faint_discs(rng, clean)
    noises = _noises_in(scan, rng, starts, clean.shape)
    if rng.random() < 0.3:
        clean = ndimage.gaussian_filter(clean, rng.uniform(0.4, 0.9), axes=(1, 2))
    outside = np.hypot(*np.ix_(*(along - size / 2 for along in positions))) > size / 2
    arrays = [clean.reshape(shape), noises.reshape(2, *shape), np.broadcast_to(outside, shape)]
    flips = tuple(axis for axis in (-1, -2) if rng.random() < 0.5)
    clean, noises, outside = (np.flip(x, flips) for x in arrays)
    return ScanWindow(clean, noises, outside, scan.thick)
