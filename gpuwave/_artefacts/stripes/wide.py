"""Step 6, continued: strong wide stripes with hard edges, which are pairs of steps in the profile.

A lone step is an edge in the picture, and stays.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuwave._artefacts.filters import mirrored, running_maximum
from gpuwave._artefacts.stripes.narrow import without_slope
from gpuwave._artefacts.stripes.profile import Profile
from gpuwave._engines.limits import TINY

_WIDEST = 48  # columns
_SIDE = 3  # columns on each side of a step, which give its height
_MOST_STEPS = 5  # in a group of stripes that overlap
# In standard errors: the least height of a step, and of a stripe, with more for each column and each further step.
_STEP_SIGNIFICANCE = 2.3
_SIGNIFICANCE = 5.0
_FOR_EACH_COLUMN = 0.08
_LEAST_JUMP = 0.55  # of a step, which must come between two neighbouring columns
_STEP_FIT = 3.0  # A step's square must be so many times the squares of its sides' unevenness.
# The steps of a stripe must add up to less than this share of their height, or so many standard errors.
_CLOSING_SHARE = 0.25
_CLOSING_ERRORS = 2.5


def wide_stripes(values: np.ndarray, profile: Profile, strength: float) -> np.ndarray:
    """The stripes with hard edges in `values`, which are what is left of the `profile`."""
    errors = np.hypot(profile.gains, np.maximum(*profile.errors[1:3])[1:]) / strength + TINY
    places, heights = _steps(values, profile.gains, errors)
    steps = list(zip(places.tolist(), heights.tolist(), errors[places].tolist(), strict=True))

    groups = []
    for first in range(len(steps)):
        for last in range(first + 1, min(first + _MOST_STEPS, len(steps))):
            if steps[last][0] - steps[first][0] <= _WIDEST:
                groups.append([steps[first], steps[last]])
                if last > first + 1:  # Stripes that overlap have steps between their outer two.
                    groups.append(steps[first : last + 1])

    differences = np.zeros(len(values))
    for merit, group in sorted(((_merit(group), group) for group in groups), reverse=True):
        after = [place + 1 for place, _, _ in group]
        if merit and not differences[after].any():
            group_heights = np.array([height for _, height, _ in group])
            differences[after] = group_heights - group_heights.mean()
    return np.cumsum(differences)


def _steps(values: np.ndarray, gains: float, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns after which a profile takes a clean step, and the steps' heights."""
    level = without_slope(values)
    sides = sliding_window_view(mirrored(level, _SIDE - 1), _SIDE)
    means = sides.mean(axis=1)
    squares = np.square(sides - means[:, None]).sum(axis=1)
    heights = means[_SIDE:] - means[:-_SIDE]
    # Twice what the gains alone would give.
    unevenness = squares[_SIDE:] + squares[:-_SIDE] - 4 * (_SIDE - 1) * gains**2

    size = np.abs(heights)
    is_step = (size >= running_maximum(size, 3)) & (size > _STEP_SIGNIFICANCE * errors)
    is_step &= size**2 > _STEP_FIT * unevenness
    is_step &= np.diff(level) * np.sign(heights) > _LEAST_JUMP * size - gains
    return np.flatnonzero(is_step), heights[is_step]


def _merit(steps: list[tuple[int, float, float]]) -> float:
    """How well some `steps`, each a column, a height and its error, bound a stripe; 0 if they do not.

    It is more for high and narrow stripes, and for those that come back to the level that they left.
    """
    places, heights, errors = zip(*steps, strict=True)
    count = len(steps)
    width = places[-1] - places[0]
    opening = sum(heights)
    error = sum(one**2 for one in errors) ** 0.5
    height = sum(abs(one - opening / count) for one in heights) / count
    significance = height * (2 * count) ** 0.5 / error
    closes = opening**2 < (_CLOSING_SHARE * height) ** 2 + (_CLOSING_ERRORS * error) ** 2
    if width < _SIDE or not closes or significance < _SIGNIFICANCE + _FOR_EACH_COLUMN * width + count - 2:
        return 0.0
    return significance * (count / width) ** 0.5 / (1 + abs(opening) / height)
