"""White noise: read at high frequencies, in the blocks that have least at low ones."""

import numpy as np

from gpuwave._noise.grids import lowest, mean, quantile, smooth
from gpuwave._noise.spectra import Spectra, Summary
from gpuwave._types import Shape

_LOW, _MIDDLE, _HIGH, _UPPER, _TOP = slice(1, 3), slice(2, 4), slice(4, None), slice(3, None), slice(5, None)
_EVENNESS = 0.5
_PURE_SHARE = 0.35  # of the blocks must look like noise alone, or a map would follow the texture
_UNEVEN = 1.5  # the ratio of variances from which a map is worth having


def variance(spectra: Spectra, summary: Summary) -> np.ndarray:
    """Choosing by some frequencies and measuring others keeps the choice from biasing the result."""
    if not summary.size(_TOP):
        return mean(summary.mean_square(_UPPER), summary.usable)
    # Fine stripes have nothing at low frequencies, so they must be ruled out by their own mark.
    plain = summary.usable & summary.gaussian & (summary.evenness > _EVENNESS)
    enough = plain.sum(axis=1) >= 4
    quiet = lowest(summary.mean_square(_LOW), np.where(enough[:, None], plain, summary.usable), 0.25, 8)
    upper, top = (mean(summary.mean_square(rings), quiet) for rings in (_UPPER, _TOP))
    # Texture fades with frequency, but the top rings alone are a small sample: allow for their error.
    error = np.sqrt(2 / (summary.size(_TOP) * np.maximum(quiet.sum(axis=1), 1)))
    found = np.minimum(upper, top * (1 + 1.5 * error))
    if enough.all() or not summary.counts.all() or summary.counts.sum() < 32:
        return found
    # With edges in nearly every block, only a median sees past them.
    return np.where(enough, found, np.minimum(found, 1.1 * quantile(spectra.curvature(order=2)[0], quiet, 0.5)))


def levels(summary: Summary, grid: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The variance in each block, smoothed, and whether it varies by more than chance and texture explain."""
    level = summary.mean_square(_HIGH)
    error = np.sqrt(2 / summary.size(_MIDDLE) + 2 / summary.size(_HIGH))
    flat = summary.mean_square(_MIDDLE) < (1.1 + 1.5 * error) * level
    pure = summary.usable & flat & summary.gaussian & (summary.evenness > _EVENNESS)
    smoothed = smooth(level, pure, grid)
    spread = quantile(smoothed, pure, 0.9) > (_UNEVEN + 25 / summary.size(_HIGH)) * quantile(smoothed, pure, 0.1)
    return smoothed, spread & (pure.sum(axis=1) > _PURE_SHARE * summary.usable.sum(axis=1))
