"""Step 3: the rings that explain the mean radial slopes of one slice.

All is in units of the slice's noise, and radii are in steps of the polar grid.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gpuwave._artefacts.filters import (
    FINEST_BAND_VARIANCE,
    quantile,
    running_maximum,
    running_mean,
    running_median,
    running_range,
    smoothed,
)
from gpuwave._artefacts.rings.polar import PER_PIXEL, SECTORS
from gpuwave._artefacts.slopes import lasting_steps, means_over, sparse_integral
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL

_EMPTY = 1e-6  # of the median weight: what a cell with no pixel gets
_LEAST_SCATTER = 1e-4  # the least variance of a slope of unit weight, for simulations with no noise
_ARC = 0.06  # turns: the sigma of the Gaussian over which a partial ring counts as steady
_ARCS = 16  # at which those are solved; the sectors between them are interpolated
_HALVES = 1.5  # The halves must differ so many times as much about one diameter as about the one across it.
_COMPARED = 6 * PER_PIXEL + 1  # radii over which a whole ring and a half one are weighed
_LOG_ODDS_OF_WHOLE = 3.0  # the prior odds of a whole ring against a half one

_WIDEST_RING = 12 * PER_PIXEL
# A wall is over 2 pixels thick, so a median of twice that keeps this share of its height.
_WALL_WINDOW = 4 * PER_PIXEL + 1
_WALL_SHARE = 0.5
# It is so many times as high as the noise, and as the slice's contrast.
_WALL_NOISE = 12.0
_WALL_CONTRAST = 0.75
_MOST_WALLS = 3  # If more are within half the height of each other, they are rings.
_BESIDE = 11  # radii around an object's edge that are left alone


class _Caution(NamedTuple):
    """How much evidence rings need, in multiples of the slopes' variance."""

    inflation: float  # of that variance, since the anatomy in the slopes is not white
    least_detail: float  # Beyond this, the slopes' finest detail is put down to weak rings at every radius.


_CAUTION_WITH_RINGS = _Caution(inflation=2.5, least_detail=1.5)
_CAUTION_WITH_ARCS = _Caution(inflation=5.0, least_detail=3.0)  # Anatomy mimics an arc more easily.


def ring_table(sums: np.ndarray, weights: np.ndarray, contrast: float, strength: float) -> np.ndarray:
    """The rings as (sectors, radii), from the weighted `sums` of the slope per pixel in each cell."""
    is_filled = weights > 0
    has_pair = is_filled & np.roll(is_filled, 1, axis=0)
    if not has_pair.any():
        return np.zeros(sums.shape)
    weights = weights + _EMPTY * quantile(weights[is_filled])
    slopes = sums / weights / PER_PIXEL

    # Neighbouring sectors have the same rings, so their differences turn the weights into inverse variances.
    scatter = (slopes - np.roll(slopes, 1, axis=0)) ** 2 / (1 / weights + 1 / np.roll(weights, 1, axis=0))
    precisions = weights / max(quantile(scatter[has_pair]) / MEDIAN_OF_NORMAL**2, _LEAST_SCATTER)
    is_object = _object_edges(slopes, precisions, contrast, strength)

    def solved(slopes: np.ndarray, windows: np.ndarray, to_sectors: np.ndarray, caution: _Caution) -> np.ndarray:
        """The rings that explain the means of the `slopes` under some `windows` on the sectors."""
        means, variances = means_over(windows, to_sectors, slopes, precisions)
        is_measured = (windows > 0.5) @ is_filled
        typical = quantile(variances[is_measured])
        detail = quantile(((means - smoothed(means, 2)) ** 2 / variances)[is_measured])
        dense = max(detail / (FINEST_BAND_VARIANCE * MEDIAN_OF_NORMAL**2) - caution.least_detail, _EMPTY) * typical
        variances = np.minimum(variances, typical / _EMPTY) * caution.inflation / strength**2
        rings = sparse_integral(means * ~is_object, variances / np.where(is_object, _EMPTY, 1), dense, typical)
        return to_sectors @ (rings * ~is_object)

    rings = solved(slopes, np.ones((1, SECTORS)), np.ones((SECTORS, 1)), _CAUTION_WITH_RINGS)
    if (halves := _halves(slopes, precisions)) is not None:
        # A half may be too noisy to show a ring by itself, and still tell whether the other's ring runs on through it.
        apart = solved(slopes, halves, halves.T, _CAUTION_WITH_RINGS)
        means, variances = (halves.T @ x for x in means_over(halves, halves.T, slopes, precisions))
        advantage = ((means - slopes_of(rings)) ** 2 - (means - slopes_of(apart)) ** 2) / variances
        log_likelihood_ratio = running_mean(advantage, _COMPARED) * _COMPARED / 2
        rings += (apart - rings) * expit(log_likelihood_ratio - _LOG_ODDS_OF_WHOLE)
    rings += solved(slopes - slopes_of(rings), *_arc_windows(), _CAUTION_WITH_ARCS)
    return 2 * rings - smoothed(rings)  # The gradient and the interpolation each blur a little.


def slopes_of(rings: np.ndarray) -> np.ndarray:
    """The slopes per radius of the grid, from each entry of some (..., radii) `rings` to the next."""
    return np.diff(rings, append=0)


def _halves(slopes: np.ndarray, precisions: np.ndarray) -> np.ndarray | None:
    """The two halves between which the rings differ, as (2, sectors) windows; None if there are none.

    A scan over half a turn leaves half rings, which all end on one diameter.
    """
    half = SECTORS // 2
    windows = ((np.arange(SECTORS) - np.arange(SECTORS)[:, None]) % SECTORS < half).astype(float)
    totals = windows @ precisions
    means = windows @ (precisions * slopes) / totals
    difference = means[:half] - means[half:]
    detail = difference - smoothed(smoothed(difference, 2), 4)  # The anatomy's slopes are mostly coarser.
    scores = np.mean(detail**2 / (1 / totals[:half] + 1 / totals[half:]), axis=1)
    best = int(scores.argmax())
    return windows[[best, best + half]] if scores[best] > _HALVES * scores[best - half // 2] else None


def _arc_windows() -> tuple[np.ndarray, np.ndarray]:
    """Each arc's window on the sectors, as (arcs, sectors); and the interpolation back, as (sectors, arcs)."""
    turns = (np.arange(SECTORS) + 0.5) / SECTORS - np.arange(_ARCS)[:, None] / _ARCS
    distance = np.abs((turns + 0.5) % 1 - 0.5)
    return np.exp(-0.5 * (distance / _ARC) ** 2), np.maximum(1 - distance * _ARCS, 0).T


def _object_edges(slopes: np.ndarray, precisions: np.ndarray, contrast: float, strength: float) -> np.ndarray:
    """The radii at which a round object has an edge: a step that lasts, or a wall as strong as the picture itself."""
    total = precisions.sum(axis=0)
    profile = np.cumsum((precisions * slopes).sum(axis=0) / total)
    height = running_range(running_median(profile, _WALL_WINDOW), _WALL_WINDOW)
    height *= height > _WALL_SHARE * running_range(profile, 2 * _WALL_WINDOW + 1)
    peaks = np.unique(height[height == running_maximum(height, 4 * _BESIDE + 1)])
    of_rings = 2 * peaks[-_MOST_WALLS - 1] if len(peaks) > _MOST_WALLS else 0
    is_wall = height > strength * max(_WALL_NOISE, _WALL_CONTRAST * contrast, of_rings)
    return running_maximum(lasting_steps(profile, total**-0.5, _WIDEST_RING) | is_wall, _BESIDE)
