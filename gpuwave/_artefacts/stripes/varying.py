"""Step 7: strong stripes that change along their length: partial ones, and those of a pixel whose gain drifts.

They are found by their edges: the differences between neighbouring columns that stand out for many blocks on end.
"""

import numpy as np

from gpuwave._artefacts.filters import (
    exceeds,
    running_maximum,
    running_mean,
    running_median,
    running_range,
    shifted_copies,
)

_BLOCKS = 9  # An edge must last for over half of these, a sixth of the picture. A grain's trace seldom lingers so.
_STANDING_OUT = 3.5  # times the usual difference around it
_BASELINE = 41  # columns; a stripe may be half as wide
_CLOSING = 2.0  # A stripe must be so many times as high as the steps that are left in the baseline around it.
_ABRUPT = 3.0  # standard deviations of a sample's noise


def varying_stripes(cells: np.ndarray, noise: float, strength: float) -> np.ndarray:
    """The varying stripes in (blocks, columns) `cells`, whose `noise` has that standard deviation."""
    differences = np.diff(cells)
    slopes = running_median(differences, 7)
    edges = differences - slopes
    sizes = np.abs(edges)
    usual = np.maximum(running_median(running_mean(sizes, _BLOCKS, axis=0), 9), 2**0.5 * noise)
    lasts = exceeds(running_median(sizes, _BLOCKS, axis=0) * strength, _STANDING_OUT * usual)
    if not lasts.any():
        return np.zeros_like(cells)

    edges = running_median(edges, 3, axis=0)
    # On a steep flank of the picture, the median leaves false edges of about the size of the slope.
    edges *= running_maximum(lasts, 5, axis=0) * exceeds(edges, running_maximum(np.abs(slopes), 5) / strength)
    steps = np.cumulative_sum(edges, axis=-1, include_initial=True)
    baseline = running_median(steps, _BASELINE)
    stripes = steps - baseline
    return stripes * exceeds(stripes, _CLOSING * running_range(baseline, _BASELINE // 2 + 1))


def abrupt_cells(stripes: np.ndarray, sample_noise: float) -> np.ndarray:
    """Where narrow varying `stripes` change too fast for the blocks to follow, as at the ends of a partial one."""
    above, here, below = shifted_copies(stripes, 3, axis=0)
    is_abrupt = np.maximum(np.abs(above - here), np.abs(below - here)) > _ABRUPT * sample_noise
    is_wide = running_maximum(~running_maximum(~is_abrupt, 5), 5)
    return is_abrupt & ~is_wide
