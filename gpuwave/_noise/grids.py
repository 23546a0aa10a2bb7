"""Statistics over the lattice of blocks, for all items at once. Arrays are (items, blocks)."""

import numpy as np

from gpuwave._engines.stencil import along
from gpuwave._types import Shape

TINY = 1e-200


def quantile(values: np.ndarray, chosen: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """Of each item's chosen values; 0 where none is chosen."""
    count = chosen.sum(axis=1)
    ordered = np.sort(np.where(chosen, values, np.inf), axis=1)
    rank = (share * np.maximum(count - 1, 0)).astype(np.int64)
    return np.where(count > 0, ordered[np.arange(len(values)), rank], 0.0)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean over blocks; `values` may have further axes. 0 where there is no weight."""
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    return np.einsum("ib...,ib->i...", values, shares)


def lowest(values: np.ndarray, chosen: np.ndarray, share: float, fewest: int) -> np.ndarray:
    """The lowest `share` of the chosen blocks, but `fewest` or more if that is no more than half."""
    share_of_fewest = np.minimum(fewest / np.maximum(chosen.sum(axis=1), 1), 0.5)
    return chosen & (values <= quantile(values, chosen, np.maximum(share, share_of_fewest))[:, None])


def smooth(levels: np.ndarray, chosen: np.ndarray, grid: Shape) -> np.ndarray:
    """A geometric mean of the chosen blocks nearby, which reaches further where there are few."""
    logs = np.log(np.maximum(levels, TINY))
    overall = mean(logs, chosen)[:, None]
    near = _blur(np.stack([(logs - overall) * chosen, chosen]).reshape(-1, *grid), (1,))
    total, weight = (near + 0.3 * _blur(near, (1, 2))).reshape(2, *levels.shape)
    return np.exp(overall + total / (weight + 1e-3))


def _blur(x: np.ndarray, distances: tuple[int, ...]) -> np.ndarray:
    for axis in range(1, x.ndim):
        for distance in distances:
            before, after = along(axis, None, -distance), along(axis, distance, None)
            quarter = x / 4
            x = x / 2
            x[before] += quarter[after]
            x[after] += quarter[before]
    return x
