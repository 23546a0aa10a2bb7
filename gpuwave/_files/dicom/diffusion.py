"""A frame's diffusion weighting, from the standard's attributes or from its maker's own."""

from typing import Any

import numpy as np

from gpuwave._files.dicom.frames import Frame

# (group, creator, elements): where Siemens, GE and Philips keep them.
_PRIVATE_B_VALUES = (
    (0x0019, "SIEMENS MR HEADER", [0x0C]),
    (0x0043, "GEMS_PARM_01", [0x39]),
    (0x2001, "Philips Imaging DD 001", [0x03]),
)
_PRIVATE_DIRECTIONS = (
    (0x0019, "SIEMENS MR HEADER", [0x0E]),
    (0x0019, "GEMS_ACQU_01", [0xBB, 0xBC, 0xBD]),
    (0x2005, "Philips MR Imaging DD 001", [0xB0, 0xB1, 0xB2]),
)
_GE_OFFSET = 10**9  # which GE adds to some b-values


def weighting_of(frame: Frame) -> np.ndarray:
    """A frame's b-value in s/mm², and then its direction; 0 for what it does not say."""
    b_value = frame.numbers("DiffusionBValue", 1)
    if b_value is None:
        b_value = _private(frame, _PRIVATE_B_VALUES, 1) % _GE_OFFSET
    nested = frame.get("DiffusionGradientDirectionSequence")
    direction = frame.numbers("DiffusionGradientOrientation", 3, nested[0] if nested else None)
    if direction is None:
        direction = _private(frame, _PRIVATE_DIRECTIONS, 3)
    return np.concatenate([b_value, direction])


def _private(frame: Frame, places: Any, count: int) -> np.ndarray:
    """The first `count` numbers in the first of these places that a frame has; zeros if it has none."""
    for group, creator, elements in places:
        try:
            block = frame.dataset.private_block(group, creator)
            values = np.ravel(np.array([block[element].value for element in elements], float))[:count]
        except (KeyError, TypeError, ValueError):
            continue
        if len(values) == count and np.isfinite(values).all():
            return values
    return np.zeros(count)
