"""The blind gain on simulated data that are easy to misread. They share no code with the training's simulator."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal, sparse

from benchmarks.common import mse

Pair = tuple[np.ndarray, np.ndarray]  # clean, noisy


def _blobs(rng: np.random.Generator, shape: tuple[int, ...], size: float) -> np.ndarray:
    """Rounded shapes of 0 and 1."""
    return ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(rng.normal(size=shape), size) > 0), 1)


def sparse_counts(rng: np.random.Generator) -> Pair:
    clean = 0.08 + 0.4 * _blobs(rng, (200, 240), 14)
    return clean, rng.poisson(clean)


def below_one_grey_level(rng: np.random.Generator) -> Pair:
    clean = 20 + 60 * ndimage.gaussian_filter(rng.normal(size=(256, 256)), 14) + 9 * _blobs(rng, (256, 256), 20)
    return clean, np.rint(clean + rng.normal(0, 0.3, clean.shape)).astype(np.uint8)


def sky_lines(rng: np.random.Generator) -> Pair:
    lines = np.zeros(420)
    lines[rng.choice(len(lines), 18)] = 10 ** rng.uniform(3, 4.5, 18)
    clean = 40 + ndimage.gaussian_filter1d(lines, 1.3) + 50 * signal.windows.gaussian(140, 2.5)[:, None]
    return clean, rng.poisson(clean)


def bursts(rng: np.random.Generator) -> Pair:
    time = np.arange(15_000)
    pulses = ndimage.gaussian_filter1d(1.0 * (time % 310 == 100), 4) * 10
    clean = pulses + 0.2 * np.sin(2 * np.pi * time / 310)
    envelope = ndimage.gaussian_filter1d(1.0 * (time % 3100 > 2650), 40)
    fast = np.diff(ndimage.gaussian_filter1d(rng.normal(size=len(time) + 1), 0.7))
    return clean, clean + rng.normal(0, 0.01, len(time)) + 0.15 * envelope * fast / fast.std()


def emission_phantom(rng: np.random.Generator, shape: tuple[int, int, int] = (24, 112, 112)) -> Pair:
    """PET of a uniform cylinder: 40 rounds of MLEM from 60 views, and a post-filter of 4.7 voxels at half maximum.

    The clean scan is reconstructed from the expected counts.
    """
    radius = np.hypot(*(np.indices(shape[1:]) - (shape[1] - 1) / 2))
    project = _projector(shape[1], views=60)
    sensitivity = project.T @ np.ones((project.shape[0], 1))
    expected = project @ (radius < 0.28 * shape[1]).reshape(-1, 1)
    counts = np.hstack([expected, rng.poisson(expected * np.ones(shape[0]))])
    activity = (radius < 0.48 * shape[1]).reshape(-1, 1) * np.ones(shape[0] + 1)
    for _ in range(40):
        activity *= project.T @ (counts / np.maximum(project @ activity, 1e-9)) / sensitivity
    planes = ndimage.gaussian_filter(activity.T.reshape(-1, *shape[1:]), (0, 2, 2))
    return np.broadcast_to(planes[0], shape), ndimage.gaussian_filter1d(planes[1:], 2, axis=0)


def _projector(side: int, views: int) -> sparse.csr_array:
    """The matrix from a square image to its parallel projections, by linear interpolation."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
    position = rows * np.cos(angles) + columns * np.sin(angles) + side
    bins = (position.astype(int) + 2 * side * np.arange(views)[:, None]).ravel()
    pixels = np.tile(np.arange(side * side), views)
    share = (position % 1).ravel()
    return sparse.csr_array((np.r_[1 - share, share], (np.r_[bins, bins + 1], np.r_[pixels, pixels])))


CASES: dict[str, Callable[[np.random.Generator], Pair]] = {
    "0.3 photons a pixel": sparse_counts,
    "integers with noise of 0.3 grey levels": below_one_grey_level,
    "shot noise on sky lines": sky_lines,
    "bursts of noise in a signal": bursts,
    "PET of a uniform cylinder": emission_phantom,
}


def gain(name: str, denoise: Callable[[np.ndarray], np.ndarray], seeds: int = 3) -> float:
    """In dB: the mean over some draws of the scene and the noise."""
    pairs = (CASES[name](np.random.default_rng(seed)) for seed in range(seeds))
    return float(np.mean([10 * np.log10(mse(y, clean) / mse(denoise(y), clean)) for clean, y in pairs]))
