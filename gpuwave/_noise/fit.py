"""From block summaries to a noise model, for all items at once. The quietest blocks tell what kind it is."""

from dataclasses import dataclass

import numpy as np

from gpuwave._noise import correlated, white
from gpuwave._noise.grids import TINY, mean
from gpuwave._noise.mosaic import Mosaic
from gpuwave._noise.spectra import Spectra, Summary

_FEWEST_BLOCKS = 4  # to tell correlated noise from white
_FEWEST_FOR_MAP = 32


@dataclass(frozen=True, eq=False)
class Fit:
    spectrum: np.ndarray  # (items, *frequencies): the variance of cosine coefficients at a typical place
    levels: np.ndarray | None  # (items, *grid): the local variance over the typical one; None if even


def fit_noise(spectra: Spectra, summary: Summary, mosaic: Mosaic, only_white: bool) -> Fit:
    items, blocks = summary.usable.shape
    variance, is_correlated = white.variance(spectra, summary), np.zeros(items, bool)
    shape = np.ones((items, *[1] * len(mosaic.block)))
    levels, uneven = np.ones((items, blocks)), np.zeros(items, bool)
    if not only_white and blocks >= _FEWEST_BLOCKS and summary.counts.all():
        if blocks >= _FEWEST_FOR_MAP:
            levels, uneven = white.levels(summary, mosaic.grid)
        profile, is_correlated = correlated.recognise(summary)
        if is_correlated.any():
            found = correlated.fit(spectra, summary, mosaic, profile)
            shape = np.where(is_correlated.reshape(shape.shape), found.spectrum, shape)
            levels = np.where(is_correlated[:, None], found.levels, levels)
            variance = np.where(is_correlated, found.variance, variance)
            uneven = np.where(is_correlated, found.uneven & (blocks >= _FEWEST_FOR_MAP), uneven)
    relative = None
    if uneven.any():
        # Weighted by noise energy, so that the quiet air around an object does not set the typical level.
        variance = np.where(uneven, mean(levels, levels * summary.usable), variance)
        relative = np.where(uneven[:, None], levels / np.maximum(variance, TINY)[:, None], 1.0)
        relative = relative.clip(1e-6, 1e6).reshape(items, *mosaic.grid)
    return Fit(shape * variance.reshape(items, *[1] * len(mosaic.block)), relative)
