"""Filters for small tables on the host. They work along the last axis unless told otherwise, and mirror at its ends."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from gpuwave._engines.limits import TINY
from gpuwave._engines.stencil import along
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL

FINEST_BAND_VARIANCE = 0.375  # that of ``x - smoothed(x, step)`` for unit white noise
WIDE_WINDOW = 35  # entries of `wide_median`: seven medians of five
_LONGEST_BY_EXCHANGES = 9  # For longer windows, SciPy's heap is the faster.
_RAMP = 0.75, 1.25  # of a threshold


@lru_cache(maxsize=256)
def _mirrored_index(length: int, margin: int) -> np.ndarray:
    """The positions along an axis that is continued by a `margin`, mirrored about its first and last entries."""
    return np.pad(np.arange(length), margin, mode="reflect")


def mirrored(x: np.ndarray, margin: int, axis: int = -1) -> np.ndarray:
    """`x`, continued by a `margin` at both ends."""
    return x.take(_mirrored_index(x.shape[axis], margin), axis)


def shifted_copies(x: np.ndarray, count: int, step: int = 1, axis: int = -1) -> list[np.ndarray]:
    """An odd `count` of copies of `x`, each shifted by `step` against the last. The middle one is not shifted."""
    axis %= x.ndim
    longer = mirrored(x, count // 2 * step, axis)
    return [longer[along(axis, start, start + x.shape[axis])] for start in range(0, count * step, step)]


def running_median(x: np.ndarray, count: int, axis: int = -1, step: int = 1) -> np.ndarray:
    """The median of an odd `count` of entries around each. They lie `step` apart, which needs a `count` below 10."""
    if count > _LONGEST_BY_EXCHANGES:
        # SciPy's fast method takes one axis alone, so the lines are put end to end.
        lines = mirrored(x.swapaxes(axis, -1), count // 2)
        medians = ndimage.median_filter(lines.ravel(), count).reshape(lines.shape)
        return medians[..., count // 2 : -(count // 2)].swapaxes(axis, -1)
    lowest: list[np.ndarray] = []  # the lower half of the entries so far, in order
    for entry in shifted_copies(x, count, step, axis):
        for rank, kept in enumerate(lowest):
            lowest[rank] = np.minimum(kept, entry)
            entry = np.maximum(kept, entry)
        if len(lowest) <= count // 2:
            lowest.append(entry)
    return lowest[-1]


def wide_median(x: np.ndarray) -> np.ndarray:
    """Nearly the running median of `WIDE_WINDOW` entries, in a fraction of the time: a median of medians."""
    return running_median(running_median(x, 5), WIDE_WINDOW // 5, step=5)


def running_mean(x: np.ndarray, count: int, axis: int = -1) -> np.ndarray:
    """The mean of an odd `count` of entries around each."""
    if x.ndim == 1:
        return np.convolve(mirrored(x, count // 2), np.full(count, 1 / count), "valid")
    first, *others = shifted_copies(x, count, axis=axis)
    return sum(others, first) / count


def running_maximum(x: np.ndarray, count: int, axis: int = -1) -> np.ndarray:
    """The greatest of an odd `count` of entries around each. Of a mask, that is its dilation."""
    if x.ndim == 1:
        return ndimage.maximum_filter1d(x, count)
    first, *others = shifted_copies(x, count, axis=axis)
    greatest = first.copy()
    for other in others:
        np.maximum(greatest, other, out=greatest)
    return greatest


def running_range(x: np.ndarray, count: int) -> np.ndarray:
    """The greatest less the least of an odd `count` of entries around each."""
    return running_maximum(x, count) + running_maximum(-x, count)


def smoothed(x: np.ndarray, step: int = 1) -> np.ndarray:
    """`x` under the filter (1, 2, 1) / 4, whose taps lie `step` apart."""
    before, middle, after = shifted_copies(x, 3, step)
    return (before + after + middle + middle) / 4


def wavelet_bands(x: np.ndarray, levels: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The undecimated (à trous) wavelet transform with a linear spline: the details, finest first, and the rest.

    They add up to `x`.
    """
    details = []
    for level in range(levels):
        approximation = smoothed(x, 2**level)
        details.append(x - approximation)
        x = approximation
    return details, x


def quantile(x: np.ndarray, share: float = 0.5) -> float:
    """The entry that has this `share` of all entries below it; by default the median. NumPy's own is much slower."""
    rank = int(share * (x.size - 1) + 0.5)
    return float(np.partition(x.ravel(), rank)[rank])


def column_medians(x: np.ndarray) -> np.ndarray:
    """The median of each column of a table."""
    ordered = x.T.copy()
    ordered.sort()
    return (ordered[:, len(x) // 2] + ordered[:, (len(x) - 1) // 2]) / 2


def robust_sigma(x: np.ndarray) -> float:
    """The standard deviation of entries about 0, from their median magnitude."""
    return quantile(np.abs(x)) / MEDIAN_OF_NORMAL


def exceeds(x: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    """From 0 to 1 as the magnitude of `x` passes the `threshold`. It is gradual, so that rounding changes little."""
    low, high = _RAMP
    share = (np.abs(x) / (threshold + TINY) - low) / (high - low)
    return np.minimum(np.maximum(share, 0), 1)


def interpolated_across(x: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """A table whose gaps are filled linearly along their rows. A row that is all gap copies the nearest other."""
    filled = x.copy()
    columns = np.arange(x.shape[1])
    is_empty = is_gap.all(axis=1)
    for row in np.flatnonzero(is_gap.any(axis=1) & ~is_empty):
        gap = is_gap[row]
        filled[row, gap] = np.interp(columns[gap], columns[~gap], x[row, ~gap])
    others = np.flatnonzero(~is_empty)
    for row in np.flatnonzero(is_empty):
        filled[row] = filled[others[np.abs(others - row).argmin()]]
    return filled
