"""Step 2: find the samples that may be spikes, and fetch the patches around them."""

import numpy as np

from gpuwave._artefacts.filters import mirrored
from gpuwave._engines import Engine
from gpuwave._types import Array

RADIUS = 3  # of a patch
# A sample in a track has two neighbours as high as itself, so it stands out by only half its height.
_LEAST_HEIGHT = 3.3  # standard deviations of the noise
_LEAST_PROMINENCE = 0.7  # times the mean in the patch


def prominence(engine: Engine, x: Array) -> tuple[Array, Array]:
    """How far each sample lies above the mean of the four beside it; and the mean magnitude of that in its patch."""
    xp = engine.xp
    padded = engine.pad(x, [(1, 1), (1, 1)], wrap=False)
    beside = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1], padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]

    def above_neighbours(x: Array, above: Array, below: Array, left: Array, right: Array) -> tuple[Array, Array]:
        height = (x - above) / 4 + (x - below) / 4 + (x - left) / 4 + (x - right) / 4
        return height, xp.abs(height)

    heights, sizes = engine.pointwise(above_neighbours, x, *beside)
    return heights, engine.local_mean(sizes, [(RADIUS, 1)] * 2, wrap=False)


def find_candidates(engine: Engine, heights: Array, usual: Array, sigma: Array, valid: Array | None) -> np.ndarray:
    """The flat indices of the valid samples whose `prominence` stands out. It waits for the device."""
    xp = engine.xp

    def stands_out(heights: Array, usual: Array, sigma: Array) -> Array:
        return (xp.abs(heights) > _LEAST_HEIGHT * sigma) & (xp.abs(heights) > _LEAST_PROMINENCE * usual)

    is_candidate = engine.pointwise(stands_out, heights, usual, sigma)
    is_candidate = is_candidate if valid is None else is_candidate & valid
    return np.flatnonzero(engine.to_host(is_candidate))


def patch_places(places: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The flat indices of the patches around some `places`, as (places, side, side). They mirror at the borders."""
    plane, row, column = np.unravel_index(places, (places.max() // (rows * columns) + 1, rows, columns))
    steps = np.arange(2 * RADIUS + 1)
    patch_rows = mirrored(np.arange(rows), RADIUS)[row[:, None] + steps]
    patch_columns = mirrored(np.arange(columns), RADIUS)[column[:, None] + steps]
    return ((plane[:, None] * rows + patch_rows) * columns)[:, :, None] + patch_columns[:, None, :]


def fetch(engine: Engine, flat: Array, places: np.ndarray) -> np.ndarray:
    """The entries of a `flat` array at some `places`, as doubles on the host."""
    return engine.to_host(engine.take(flat, places.ravel(), 0)).reshape(places.shape).astype(float)
