"""Step 6, continued: the weak stripes that are everywhere, as from the pixels' gains or an ion beam's curtains.

Each wavelet band gets a Wiener filter. The stripes' variance is measured across the whole picture, so it is 0 if there
are none. No more is taken than such stripes could be, which limits the harm to any edge that runs along the columns.
"""

import numpy as np

from gpuwave._artefacts.filters import quantile, robust_sigma, smoothed, wavelet_bands
from gpuwave._artefacts.stripes.profile import LEVELS, Profile
from gpuwave._engines.limits import TINY
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL

_LARGEST = 3.0  # standard deviations of the stripes
_GROWTH = 1.2  # the most that the sigma of full stripes grows from a level to the next; a picture's grows faster

_CHANGING_GROWTH = 2.0  # the same for stripes that change; they are often blurred
_CHANGING_LEVELS = 4
_WINDOW = 1 / 10  # of the blocks: the sigma of the Gaussian over which such stripes count as steady
_SLANT = 2.0  # times a level's step, for each sigma of that window: enough to average its stripes away
_UPPER_QUARTILE = 1.32  # of the square of a standard normal variable
_MARGIN = 1.2  # The columns must show so many times the power of the slanted lines.

_FINE_LEVELS = 2
_LARGEST_FINE = 4.0  # standard deviations of the stripes
_LARGEST_SHARE = 10.0  # times the profile's error; it keeps one block from taking the whole correction


def dense_stripes(values: np.ndarray, profile: Profile, strength: float) -> list[np.ndarray]:
    """The weak full stripes in `values`, which are what is left of the `profile`, band by band."""
    stripes = []
    variance = np.inf
    for level, detail in enumerate(wavelet_bands(values, LEVELS)[0]):
        error = profile.errors[level]
        # The columns count for most where little of the picture is left in them.
        weights = 1 / (error**2 + quantile(detail**2) + TINY)
        magnitudes = np.abs(detail)
        order = np.argsort(magnitudes)
        cumulative = np.cumsum(weights[order])
        sigma = magnitudes[order[np.searchsorted(cumulative, cumulative[-1] / 2)]] / MEDIAN_OF_NORMAL
        of_picture = weights @ error**2 / cumulative[-1]
        variance = min(max(sigma**2 - of_picture, 0), variance * _GROWTH**2)
        stripes.append(_wiener(detail, level, variance * strength**2, error**2))
    return stripes


def changing_stripes(cells: np.ndarray, profile: Profile, strength: float) -> np.ndarray:
    """The weak stripes in (blocks, columns) `cells` that change slowly along their length.

    A band is smoothed down the columns, and for comparison along two slanted lines, which show the picture alone.
    """
    blocks = np.arange(len(cells))
    sigma = _WINDOW * len(cells)
    window = np.exp(-0.5 * ((blocks[:, None] - blocks) / sigma) ** 2).astype(cells.dtype)
    window /= window.sum(axis=1, keepdims=True)
    some = window[:: max(int(2 * sigma), 1)]  # enough for a quantile

    stripes = np.zeros_like(cells)
    variance = np.inf
    for level, detail in enumerate(wavelet_bands(cells, _CHANGING_LEVELS)[0]):
        weights = 1 / (1 / profile.weights[level] + 1 / quantile(profile.weights[level]))  # No block may rule alone.
        both = np.stack([weights * detail, weights])
        shifts = np.rint(blocks * _SLANT * 2**level / sigma).astype(int)
        slanted = max(_power(some @ _sheared(both, sign * shifts)) for sign in (1, -1))
        sums, totals = window @ both
        measured = max(_power(some @ both) - _MARGIN * slanted, 0) / quantile(totals)
        variance = min(measured, variance * _CHANGING_GROWTH**2)
        if not variance:
            break
        stripes += _wiener(sums / totals, level, variance * strength**2, slanted / totals)
    return stripes


def fine_remainder(column_means: np.ndarray, proportions: np.ndarray, profile: Profile, strength: float) -> np.ndarray:
    """The stripes, as (blocks, columns), that would leave the corrected picture's plain `column_means` smooth.

    The profile trusts the flat blocks, so it misses a pixel whose gain is wrong mostly in the others, and those get
    this correction. It cannot tell such a pixel from a sharp edge that lingers there, and so is held to the size of
    the other stripes. `proportions` is how much each cell changes for a unit of stripe.
    """
    stripes = np.zeros_like(proportions)
    details = wavelet_bands(column_means, _FINE_LEVELS)[0]
    for level, of_profile in enumerate(wavelet_bands(profile.values, _FINE_LEVELS)[0]):
        variance = max(robust_sigma(of_profile) ** 2 - quantile(profile.errors[level]) ** 2, 0)
        largest = _LARGEST_FINE * strength * variance**0.5 * proportions.mean(axis=0)
        shares = np.minimum(profile.weights[level] ** -0.5, _LARGEST_SHARE * profile.errors[level]).astype(
            stripes.dtype
        )
        stripes += shares * (details[level].clip(-largest, largest) / (shares * proportions).mean(axis=0))
    return stripes


def _wiener(detail: np.ndarray, level: int, variance: float, of_picture: np.ndarray) -> np.ndarray:
    """The stripes' share of a band at some `level`, given their `variance` and that `of_picture`.

    Where the band is far stronger than the stripes could be, the rest is the picture's too.
    """
    beyond = smoothed(detail**2, 2**level) - _LARGEST**2 * variance
    return detail * (variance / (variance + np.maximum(of_picture, beyond) + TINY))


def _sheared(tables: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Some (..., blocks, columns) `tables`, with each block rolled by its own number of columns."""
    columns = tables.shape[-1]
    twice = np.concatenate([tables, tables], axis=-1)
    windows = np.lib.stride_tricks.sliding_window_view(twice, columns, axis=-1)
    return windows[:, np.arange(len(shifts)), shifts % columns]


def _power(sums_and_totals: np.ndarray) -> float:
    """The variance of weighted means, per unit of weight, from their weighted sums and their total weights."""
    sums, totals = sums_and_totals
    return quantile(sums * (sums / totals), 0.75) / _UPPER_QUARTILE
