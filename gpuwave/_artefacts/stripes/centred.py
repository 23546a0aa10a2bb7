"""Step 5: find the walls of round objects on the axis of rotation, such as a tube that holds the sample.

They do not move as the sample turns, so they look like stripes. But they come in pairs that mirror each other about
the axis, and a detector's faults do not.
"""

from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.filters import quantile, running_maximum, running_mean, smoothed, wavelet_bands
from gpuwave._artefacts.stripes.profile import Profile
from gpuwave._engines.limits import TINY

_LEAST_LIKENESS = 0.6  # the correlation of two things that count as mirror images
_AXIS_DOUBT = 6  # columns; half a turn ends one block short of the first block's mirror image
_WALL = 21  # columns that are compared
_NEAREST = 12  # columns from the axis. Any stripe mirrors itself, so a thinner object cannot be told from one.
# What a wall must exceed, added in squares: so many times the gains, and the profile's error.
_GAINS = 2.0
_ERRORS = 5.0
_LEAST_STEADY = 0.4  # of the walls' detail, which four blocks in five must show; an edge that moves fails this
_LOPSIDED = 0.6  # the most that the misfit of mirrored walls may be of that of shifted ones
_MARGIN = 8  # columns around a wall that are compared too, so that no edge of a stripe passes for one
_LEAST_ZONE = 20  # columns that must match


@dataclass(frozen=True, eq=False)
class Walls:
    """The columns of the walls, and each column's mirror image."""

    is_wall: np.ndarray
    opposite: np.ndarray


def find_walls(values: np.ndarray, cells: np.ndarray, profile: Profile) -> Walls | None:
    """The walls in the `values` of a `profile` that has no narrow stripes left; None if there are none."""
    twice_axis = _twice_the_axis(cells)
    if twice_axis is None:
        return None
    columns = np.arange(len(values))
    detail = _middle_scales(values)
    least = (_GAINS * profile.gains) ** 2 + _ERRORS**2 * sum(error**2 for error in profile.errors[1:4])
    steady = np.where(running_maximum(detail**2 > least, 7), detail, 0)

    # The profile gives the axis more exactly than the blocks do.
    likeness = np.convolve(steady, steady)
    first = max(twice_axis - 2 * _AXIS_DOUBT, 0)
    mirror = first + int(likeness[first : twice_axis + 2 * _AXIS_DOUBT + 1].argmax()) - columns
    opposite = mirror.clip(0, columns[-1])
    shared = running_mean(steady * steady[opposite] * (mirror == opposite), _WALL)
    power = running_mean(steady**2 + steady[opposite] ** 2, _WALL) / 2
    is_wall = (shared > _LEAST_LIKENESS * power + TINY) & (np.abs(mirror - columns) > 2 * _NEAREST)
    zones = np.flatnonzero(np.diff(is_wall & (columns < mirror), prepend=False, append=False)).reshape(-1, 2)
    is_wall = np.zeros(len(values), bool)
    for first, last in zones:
        zone = np.arange(max(first - _MARGIN, 0), min(last + _MARGIN, len(values)))
        pair = detail[zone], detail[opposite[zone]]
        if last - first >= _LEAST_ZONE and _is_lopsided_pair(*pair) and _is_steady(cells, detail, zone, opposite[zone]):
            is_wall[first:last] = is_wall[opposite[first:last]] = True
    return Walls(is_wall, opposite) if is_wall.any() else None


def _is_lopsided_pair(one: np.ndarray, mirrored: np.ndarray) -> bool:
    """Whether two features are much more alike with one of them `mirrored` than without.

    A wall is steep outside and trails off inside. Two like stripes match either way.
    """
    power = (one @ one + mirrored @ mirrored) / 2
    return bool(power - one @ mirrored < _LOPSIDED * (power - np.convolve(one, mirrored).max()))


def _is_steady(cells: np.ndarray, detail: np.ndarray, *zones: np.ndarray) -> bool:
    """Whether nearly all the blocks of `cells` show the profile's `detail` in some `zones` of columns."""
    columns = np.concatenate(zones)
    in_each_block = _middle_scales(cells)[:, columns] @ detail[columns]
    return bool(quantile(in_each_block, 0.2) > _LEAST_STEADY * np.sum(detail[columns] ** 2))


def unmirrored(stripes: np.ndarray, values: np.ndarray, walls: Walls) -> np.ndarray:
    """Narrow `stripes`, without those in the `walls` that have a like peak opposite, in the profile's `values`."""
    peaks = values - smoothed(values, 2)
    upwards = running_maximum(peaks, 3)[walls.opposite]
    downwards = running_maximum(-peaks, 3)[walls.opposite]
    is_mirrored = np.where(stripes > 0, upwards, downwards) > np.abs(stripes) / 4
    return np.where(walls.is_wall & is_mirrored, 0, stripes)


def _middle_scales(x: np.ndarray) -> np.ndarray:
    """The second to the fourth wavelet band of `x`, together. A wall shows there, and the gains hardly do."""
    without_finest = smoothed(x)
    return without_finest - smoothed(smoothed(smoothed(without_finest, 2), 4), 8)


def _twice_the_axis(cells: np.ndarray) -> int | None:
    """Twice the column about which some later block mirrors the first; None if none does, as in a micrograph."""
    slopes = np.diff(wavelet_bands(np.concatenate([cells[:1], cells[len(cells) // 2 - 1 :]]), 4)[1])
    slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + TINY)
    length = 2 * cells.shape[1]
    spectra = np.fft.rfft(slopes, length)
    likeness = np.fft.irfft(-spectra[0] * spectra[1:], length).max(axis=0)
    return int(likeness.argmax()) + 1 if likeness.max() > _LEAST_LIKENESS else None
