"""Step 2: find the cells that say nothing of the picture: dead or fluctuating columns, zingers, and padding.

Each test compares a cell's roughness with the `usual` one, which is its `wide_median`. So a defect may be 15 columns
wide.
"""

import numpy as np

from gpuwave._artefacts.filters import WIDE_WINDOW, column_medians, running_maximum, running_median

# A column's roughness over that of its neighbours, below which it is dead, and above which it fluctuates.
_OVERALL = 0.35, 2.0
_IN_PART = 0.25, 2.5
_BY_CHANCE = 8.0  # With n second differences, noise alone moves the ratio's log by less than this over the root of n.
_STRONGEST = 1.5  # A greater strength moves those limits no further, since such columns are replaced.
_SPIKED = 10.0  # times the usual roughness; the picture's own edges seldom reach it
_BLOCKS = 9  # A part counts if it fills over half of so many blocks.
_ROUNDING = 1e-6  # of the picture's range; a roughness below it counts as none


def defective_cells(roughness: np.ndarray, usual: np.ndarray, rows: int, strength: float) -> np.ndarray:
    """Which cells belong to a column that does not follow the picture, or flickers.

    The picture's range is 1, and a block has so many `rows`.
    """

    def is_beyond(ratios: np.ndarray, limits: tuple[float, float], blocks: int) -> np.ndarray:
        by_chance = _BY_CHANCE / ((rows - 2) * blocks) ** 0.5
        below, above = np.maximum(np.abs(np.log(limits)), by_chance) / min(strength, _STRONGEST)
        logarithms = np.log(ratios)
        return (logarithms < -below) | (logarithms > above)

    overall = column_medians((roughness + _ROUNDING) / (usual + _ROUNDING))
    # The picture's own edges can be rough for a while, but over several columns.
    against_nearest = (roughness + _ROUNDING) / (running_median(roughness, 7) + _ROUNDING)
    in_part = running_median(against_nearest, _BLOCKS, axis=0)
    throughout = is_beyond(overall, _OVERALL, len(roughness))
    return throughout | is_beyond(in_part, _IN_PART, min(len(roughness), _BLOCKS) // 2)


def spiked_cells(roughness: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Which cells are far rougher than those beside them, and than most in their column, as one with a zinger is."""
    return roughness > _SPIKED * np.maximum(usual, column_medians(roughness)) + _ROUNDING


def padding_cells(means: np.ndarray, roughness: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Which cells lie in a wide constant area, such as a blank border or a saturated patch.

    There are none if such areas have stripes themselves, as they do in a simulation with no noise.
    """
    is_flat = (roughness == 0) & (usual == 0)
    if not is_flat.any():
        return is_flat
    has_step = is_flat[:, 1:] & is_flat[:, :-1] & (means[:, 1:] != means[:, :-1])
    if has_step.any():
        return np.zeros_like(is_flat)
    # At their slanting edges, such areas are too narrow to set the usual roughness.
    return (roughness == 0) & running_maximum(running_maximum(is_flat, WIDE_WINDOW), 3, axis=0)
