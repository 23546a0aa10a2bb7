"""Step 4: average the blocks into one profile, which holds the full stripes and as little as can be of the picture."""

from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.filters import (
    FINEST_BAND_VARIANCE,
    column_medians,
    robust_sigma,
    running_mean,
    smoothed,
    wavelet_bands,
)

LEVELS = 5  # The coarsest holds periods of about 64 columns. Slower changes are taken for the picture's.
_WHITE_VARIANCES = FINEST_BAND_VARIANCE, 0.086, 0.04, 0.02, 0.01  # roughly those of unit white noise, band by band
_INDEPENDENT_BLOCKS = 3  # A sinogram changes so slowly that all its blocks are worth only this many.
_UNKNOWN = 1e-6  # the weight of a cell that was filled in, against that of one that was measured


@dataclass(frozen=True, eq=False)
class Profile:
    """The blocks' weighted mean, and how far it can be trusted. Lists have an entry for each wavelet level."""

    values: np.ndarray  # (columns,)
    errors: list[np.ndarray]  # (columns,): the standard deviation of what is left of the picture in that band
    weights: list[np.ndarray]  # (blocks, columns): 1 over the picture's variance in that band
    gains: float  # the standard deviation of the weak stripes that differ from each column to the next


def trust_in(is_known: np.ndarray) -> np.ndarray:
    """A factor on the weight of each cell, by whether it was measured."""
    return np.where(is_known, np.float32(1), np.float32(_UNKNOWN))


def profile_of(cells: np.ndarray, is_known: np.ndarray, noise: float) -> Profile:
    """The profile of (blocks, columns) `cells`, whose `noise` has that standard deviation.

    In each wavelet band, a block counts for most where it agrees with the others. The weights add up to 1 in each
    column, so a full stripe passes whole, whatever they are.
    """
    details, approximation = wavelet_bands(cells, LEVELS)
    values = approximation.mean(axis=0, dtype=float)
    trust = trust_in(is_known)
    errors = []
    weights = []
    for level, detail in enumerate(details):
        squares = running_mean(np.square(detail - column_medians(detail)), 3, axis=0)
        variance = smoothed(smoothed(squares, 2**level), 2**level) + _WHITE_VARIANCES[level] * noise**2
        weight = trust / variance
        total = weight.sum(axis=0, dtype=float)
        values += (weight * detail).sum(axis=0) / total
        errors.append(np.sqrt(trust.sum(axis=0) / (total * _INDEPENDENT_BLOCKS)))
        weights.append(weight)
    has_cells = is_known.any(axis=0)
    finest = (values - smoothed(values))[has_cells]
    return Profile(values, errors, weights, robust_sigma(finest) / FINEST_BAND_VARIANCE**0.5)
