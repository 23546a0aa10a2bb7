"""When the default may compute in single precision for data in double.

Its networks gain nothing from more digits. What they remove is subtracted from the data as they are, so only that is
rounded. But single precision must resolve the data's variation, and their noise.
"""

import numpy as np

_WIDEST_MAGNITUDE = 32  # times the range. Preprocessing leaves less, unless it may not take off an offset.
_FINEST_NOISE = 2.0**-16  # of the greatest magnitude; rounding then adds about 1% of sigma


def resolves_variation(extremes: np.ndarray) -> bool:
    """Whether single precision can serve to measure the noise of items with these preprocessed `extremes`.

    They are (parts, 2, items).
    """
    return bool((np.abs(extremes).max(axis=1) <= _WIDEST_MAGNITUDE * (extremes[:, 1] - extremes[:, 0])).all())


def resolves_noise(extremes: np.ndarray, sigmas: np.ndarray) -> bool:
    """Whether it can also serve to remove noise with these `sigmas`, one for each item. Those of 0 need nothing."""
    return bool(((sigmas == 0) | (sigmas >= _FINEST_NOISE * np.abs(extremes).max(axis=(0, 1)))).all())
