"""Step 6: strong stripes of one or two columns, which stand out from the profile's running median."""

import numpy as np

from gpuwave._artefacts.filters import exceeds, running_maximum, running_mean, running_median, smoothed
from gpuwave._artefacts.stripes.profile import Profile

# What a stripe must exceed, added in squares: so many times the gains, the profile's error, and the bend beside it.
_GAINS = 3.0
_ERRORS = 2.0
_BENDS = 4.0


def without_slope(values: np.ndarray) -> np.ndarray:
    """A profile less its local slope, which would hide a stripe from a median. Steps and stripes stay."""
    slope = running_mean(running_median(np.diff(values), 9), 9)
    return values - np.cumulative_sum(slope, axis=-1, include_initial=True)


def narrow_stripes(values: np.ndarray, profile: Profile, strength: float, spares_cusps: bool = True) -> np.ndarray:
    """The narrow stripes in `values`, which are what is left of the `profile`.

    If it `spares_cusps`, it takes none where the rest bends as sharply, as it does at the wall of a tube.
    """
    level = without_slope(values)
    outliers = level - running_median(level, 5)
    variance = (_GAINS * profile.gains) ** 2 + (_ERRORS * profile.errors[1]) ** 2
    if spares_cusps:
        rest = running_median(values - outliers, 3)
        bend = running_maximum(np.abs(rest - smoothed(rest, 2)), 5)
        variance = variance + _BENDS**2 * np.maximum(bend**2 - profile.gains**2 / 2, 0)
    return outliers * exceeds(outliers * strength, np.sqrt(variance))
