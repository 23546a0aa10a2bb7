"""Recover stripes or rings of any shape from the slopes across them, in a table of (places along, places across).

Integrating the mean slopes would let what is left of the picture pile up. So the result gets a prior that draws it to
0: Gaussian, with a variance at each place that is re-estimated from the last solution. Where the slopes are within
their errors it collapses. At a stripe it opens, and the whole stripe is taken, its mean included.
"""

import numpy as np
from scipy.linalg import solveh_banded

from gpuwave._artefacts.filters import running_mean, running_median, running_range, shifted_copies

_ROUNDS = 6  # of re-estimating the prior
_FIRST_PRIOR = 4.0  # times the slopes' squares, or their variance
_WIDEST_FIRST = 1e4  # times the typical variance; it keeps the prior from opening where nothing was measured
_PRIOR = 1.5  # times the last solution's squares
_LEAST_STEP = 0.6  # of all that the line changes around it
_STEP_ERRORS = 10.0  # A step must also exceed so many standard errors of a slope.


def means_over(
    windows: np.ndarray, spread: np.ndarray, slopes: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The robust mean of the `slopes` under each of some `windows` on their rows, and its variance.

    `windows` is (windows, rows), and `spread`, which is (rows, windows), interpolates between them.
    """
    first = windows @ (precisions * slopes) / (windows @ precisions)
    weights = precisions / np.maximum(running_mean(precisions * (slopes - spread @ first) ** 2, 9), 1)
    totals = windows @ weights
    means = windows @ (weights * slopes) / totals
    # The cells' expected variance counts half, and their scatter about the mean in full.
    of_cells = 0.5 / precisions + (slopes - spread @ means) ** 2
    return means, running_mean(windows**2 @ (weights**2 * of_cells) / totals**2, 5)


def sparse_integral(slopes: np.ndarray, variances: np.ndarray, least_prior: float, typical: float) -> np.ndarray:
    """The most probable lines that have these `slopes`, from each entry to the next, with those `variances`.

    The last slope of each line is not used. `typical` is the variances' median.
    """
    precisions = 1 / variances.astype(float)
    precisions[:, -1] = 0  # This parts the lines, so that one tridiagonal system holds them all.
    between = precisions.ravel()
    right_side = -np.diff(between * slopes.ravel(), prepend=0)
    diagonal = between + np.roll(between, 1)
    first = np.minimum(np.maximum(variances, running_mean(slopes**2, 9)), _WIDEST_FIRST * typical)
    prior = least_prior + _FIRST_PRIOR * first
    for _ in range(_ROUNDS):
        matrix = np.array([diagonal + 1 / prior.ravel(), -between])
        lines = solveh_banded(matrix, right_side, lower=True, check_finite=False).reshape(slopes.shape)
        prior = least_prior + _PRIOR * running_mean(lines**2, 3)
    return lines


def lasting_steps(line: np.ndarray, errors: np.ndarray, length: int) -> np.ndarray:
    """Where a `line` steps to a level that it keeps for some `length`. That is an edge in the picture, and no stripe.

    `errors` are the standard deviations of its slopes.
    """
    before, _, after = shifted_copies(running_median(line, 2 * length + 1), 3, step=max(length // 6, 1))
    least = np.maximum(_LEAST_STEP * running_range(line, length * 2 // 3 * 2 + 1), _STEP_ERRORS * errors)
    return np.abs(after - before) > least
