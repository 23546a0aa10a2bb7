"""Step 7, continued: strong stripes of no set shape, which may overlap and fade, as a light sheet's shadows do."""

import numpy as np

from gpuwave._artefacts.filters import quantile, running_maximum, running_mean, shifted_copies, smoothed, wide_median
from gpuwave._artefacts.slopes import lasting_steps, means_over, sparse_integral

_WINDOWS = 3  # at the top, in the middle and at the bottom
_WINDOW = 0.25  # of the picture's length: the sigma of each
_WIDEST = 24  # columns
_LEAST_VARIANCE = 0.1  # of a slope, over that of a cell's noise
_INFLATION = 8.0  # of the slopes' variance, since the picture in them is far from white
_NEXT_TO_NONE = 1e-6  # of the typical variance: the least prior


def shadows(cells: np.ndarray, trust: np.ndarray, noise: float, strength: float) -> np.ndarray:
    """The shadows in (blocks, columns) `cells`, whose `noise` has that standard deviation. `trust` weights them."""
    slopes = np.diff(cells, append=cells[:, -1:])
    slopes -= smoothed(smoothed(wide_median(slopes), 3), 6)  # the picture's own
    # A shadow is like one of the blocks beside it, at least. What is like neither is the picture's.
    above, _, below = shifted_copies(slopes, 3, axis=0)
    unlike = running_mean(np.minimum((slopes - above) ** 2, (slopes - below) ** 2), 5)
    precisions = trust / (unlike / noise**2 + max(quantile(unlike, 0.25) / noise**2, _LEAST_VARIANCE))

    distances = np.abs(np.linspace(0, 1, len(cells)) - np.linspace(0, 1, _WINDOWS)[:, None]).astype(cells.dtype)
    spread = np.maximum(1 - distances * (_WINDOWS - 1), 0).T
    windows = np.exp(-0.5 * (distances / _WINDOW) ** 2)
    means, variances = means_over(windows, spread, slopes / noise, precisions.astype(float))
    typical = quantile(variances)
    lines = zip(np.cumsum(means, axis=1), np.sqrt(variances), strict=True)
    is_edge = running_maximum(np.array([lasting_steps(line, errors, _WIDEST) for line, errors in lines]), 7)
    variances *= np.where(is_edge, 1 / _NEXT_TO_NONE, _INFLATION / strength**2)
    found = sparse_integral(means * ~is_edge, variances, _NEXT_TO_NONE * typical, typical)
    return spread @ (found * noise).astype(cells.dtype)
