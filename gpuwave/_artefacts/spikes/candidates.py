"""Step 2: find the samples that may be spikes, and fetch the patches around them."""

import numpy as np

from gpuwave._artefacts.filters import mirrored
from gpuwave._engines import Engine
from gpuwave._types import Array

RADIUS = 3  # of a patch
# Judging a patch takes microseconds, so most of a texture must be ruled out here. A candidate must pass one of two
# tests, each of its prominence over the noise's sigma, and over the mean prominence in its patch.
_IN_A_CLUSTER = 3.3, 2.6  # In a track it has two neighbours as high as itself, so only half its height shows.
_ALONE = 4.5, 0.8
_SHARP = 0.8  # Alone, it must also have this share of its prominence over the samples two away.
# Noise passes those once in 170 samples. So a candidate must also be nearly as high as `decision` will ask, in sigmas:
# above its two neighbours in some direction, or else above its patch's mean, which a track raises by a third.
_ABOVE_NEIGHBOURS = 5.0
_ABOVE_PATCH = 4.0


def prominence(engine: Engine, x: Array, distance: int = 1) -> Array:
    """How far each sample lies above the mean of the four at that `distance` along its row and its column."""
    padded = engine.pad(x, [(distance, distance)] * 2, wrap=False)
    before, middle, after = slice(0, -2 * distance), slice(distance, -distance), slice(2 * distance, None)
    around = (padded[(..., *index)] for index in ((before, middle), (after, middle), (middle, before), (middle, after)))

    def above_neighbours(x: Array, above: Array, below: Array, left: Array, right: Array) -> Array:
        return ((x - above) + (x - below) + (x - left) + (x - right)) / 4

    return engine.pointwise(above_neighbours, x, *around)


def usual_prominence(engine: Engine, heights: Array) -> Array:
    """The mean magnitude of the `heights` that `prominence` gave, in the patch around each sample."""
    return engine.local_mean(engine.pointwise(engine.xp.abs, heights), [(RADIUS, 1)] * 2, wrap=False)


def find_candidates(engine: Engine, x: Array, heights: Array, sigma: Array, valid: Array | None) -> np.ndarray:
    """The flat indices of the valid samples of `x` whose `prominence` is suspect. It waits for the device."""
    xp = engine.xp

    def stands_out(heights: Array, wider: Array, usual: Array, sigma: Array) -> Array:
        size = xp.abs(heights)
        in_cluster, alone = ((size > a * sigma) & (size > b * usual) for a, b in (_IN_A_CLUSTER, _ALONE))
        return in_cluster | (alone & (size > _SHARP * xp.abs(wider)))

    usual = usual_prominence(engine, heights)
    is_candidate = engine.pointwise(stands_out, heights, prominence(engine, x, 2), usual, sigma)
    del usual
    is_candidate = is_candidate & _is_high(engine, x, sigma)
    return engine.flat_indices(is_candidate if valid is None else is_candidate & valid)


def _is_high(engine: Engine, x: Array, sigma: Array) -> Array:
    """Whether each sample of `x` lies as far from its surroundings as a spike must, alone or in a cluster."""
    rows, columns = x.shape[-2:]
    padded = engine.pad(x, [(1, 1)] * 2, wrap=False)
    around = [padded[..., row : row + rows, column : column + columns] for row, column in np.ndindex(3, 3)]

    def is_high(x: Array, mean: Array, sigma: Array, *around: Array) -> Array:
        result = abs(x - mean) > _ABOVE_PATCH * sigma
        least = 2 * _ABOVE_NEIGHBOURS * sigma
        for one, opposite in zip(around[:4], around[:4:-1], strict=True):
            result = result | (abs((x - one) + (x - opposite)) > least)
        return result

    return engine.pointwise(is_high, x, engine.local_mean(x, [(RADIUS, 1)] * 2, wrap=False), sigma, *around)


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
