"""PET and SPECT noise, made as a scanner makes it: counts in the projections, OSEM, and a smoothing filter.

OSEM is expectation maximisation over ordered subsets of the views (Hudson and Larkin 1994, doi:10.1109/42.363108). Its
noise grows with the activity, and is smooth once it has been filtered.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import ndimage, sparse

from gpuwave._types import Shape
from training import phantoms
from training.phantoms import log_uniform

_SIZE = 128  # pixels across the field of view, and detectors across a view
_VIEWS = 120
_SUBSETS = 10
_SLICES = 8
_RADIUS = np.hypot(*np.indices((_SIZE, _SIZE)) - (_SIZE - 1) / 2)
_IN_VIEW = _RADIUS < _SIZE / 2 - 2
_TINY = 1e-9  # keeps quotients finite


@dataclass(frozen=True, eq=False)
class EmissionScan:
    """The reconstructions of one body, before any smoothing, as (3, slices, rows, columns).

    The first is from the expected counts, and the others are from two draws. Values lie from 0 to about 1.
    """

    reconstructions: np.ndarray


@cache
def _projectors() -> list[sparse.csr_array]:
    """For each subset of the views, the matrix from pixels to detectors."""
    pixels = np.flatnonzero(_IN_VIEW)
    rows, columns = np.indices((_SIZE, _SIZE))[:, _IN_VIEW] - (_SIZE - 1) / 2
    views = []
    for angle in np.pi * np.arange(_VIEWS) / _VIEWS:
        below, fraction = np.divmod(rows * np.cos(angle) + columns * np.sin(angle) + (_SIZE - 1) / 2, 1)
        entries = np.r_[below, below + 1].astype(int), np.r_[pixels, pixels]
        views.append(sparse.csr_array((np.r_[1 - fraction, fraction], entries), (_SIZE, _SIZE**2), np.float32))
    return [sparse.vstack(views[first::_SUBSETS], "csr") for first in range(_SUBSETS)]


def _activity(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A body's activity, as (slices, rows, columns), and its outline in the plane. Some are uniform phantoms."""
    shape = (_SLICES, _SIZE, _SIZE)
    body = np.clip((1 - phantoms.outline(rng, shape[1:], 0.14, largest=0.42)) * 30, 0, 1) * _IN_VIEW
    organs = (phantoms.leaves(rng, shape, 0), phantoms.tissue(rng, shape), phantoms.cells(rng, shape))[rng.integers(3)]
    uptake = 1 + (rng.random() < 0.65) * log_uniform(rng, 0.5, 6) * organs
    uptake = uptake + (rng.random() < 0.5) * log_uniform(rng, 1, 12) * phantoms.spots(rng, shape)
    activity = ndimage.gaussian_filter(body * uptake, rng.uniform(0.4, 1.2))
    return (activity * _IN_VIEW / np.quantile(activity, 0.999)).astype(np.float32), body.astype(np.float32)


def simulate_scan(rng: Generator) -> EmissionScan:
    """A random body, scanned with attenuation and a background of scattered and random counts."""
    activity, body = _activity(rng)
    pixels = activity.reshape(_SLICES, -1).T
    attenuation = rng.uniform(0.005, 0.04)  # per pixel
    exposure = log_uniform(rng, 6e4, 4e6) / (_VIEWS * pixels.sum(axis=0).mean())
    background_share = log_uniform(rng, 0.01, 0.5)

    subsets = []
    for projector in _projectors():
        efficiency = exposure * np.exp(-attenuation * (projector @ body.ravel()))[:, None]
        trues = efficiency * (projector @ pixels)
        background = background_share * trues.mean()
        expected = trues + background
        counts = np.concatenate([expected, rng.poisson(expected), rng.poisson(expected)], axis=1, dtype=np.float32)
        subsets.append((projector, efficiency, background, counts, projector.T @ efficiency + _TINY))

    estimate = np.tile(_IN_VIEW.reshape(-1, 1), 3 * _SLICES) * pixels.mean()
    for projector, efficiency, background, counts, sensitivity in subsets * int(rng.integers(2, 7)):
        ratios = counts / (efficiency * (projector @ estimate) + background)
        estimate = (estimate * (projector.T @ (efficiency * ratios)) / sensitivity).astype(np.float32)
    return EmissionScan(estimate.T.reshape(3, _SLICES, _SIZE, _SIZE))


def random_window(scans: list[EmissionScan], rng: Generator, shape: Shape) -> np.ndarray:
    """A window of `shape` from one of the `scans`, smoothed and perhaps enlarged, as (3, *shape)."""
    depth, rows, columns = (1, *shape)[-3:]
    x = scans[rng.integers(len(scans))].reconstructions
    x = x.swapaxes(2, 3) if rng.random() < 0.5 else x

    # A deep stack goes to and fro through the slices, and takes the other draw on its way back.
    layers = rng.integers(_SLICES if depth == 1 else max(_SLICES - depth, 0) + 1) + np.arange(depth)
    there_and_back = np.concatenate([x, x[[0, 2, 1], ::-1]], axis=1)
    width = log_uniform(rng, 0.5, 1.8)
    across = width * rng.uniform(0.4, 1) * (rng.random() < 0.7)
    x = ndimage.gaussian_filter1d(there_and_back, across + _TINY, axis=1, mode="wrap")[:, layers % (2 * _SLICES)]
    x = ndimage.gaussian_filter(x, width, axes=(2, 3))

    zoom = max(log_uniform(rng, 1, 2) if rng.random() < 0.4 else 1, rows / _SIZE, columns / _SIZE)
    positions = []
    for length in (rows, columns):
        slack = _SIZE - length / zoom
        start = round(np.clip(rng.normal(slack / 2, 12), 0, slack))
        positions.append((start + np.arange(length) / zoom)[:: rng.choice((1, -1))])
    layer = np.arange(depth)
    return np.array([phantoms.resampled(part, [layer, *positions], [1, 1, 1]).reshape(shape) for part in x])
