"""What the formats for volumes in space share: the affine, and the order of the axes."""

import numpy as np

from gpuwave._files.limits import check_fits
from gpuwave._files.volume import IN_METRES, Volume, usable_spacing

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
REAL_TYPES = "u1 i1 i2 u2 i4 u4 i8 u8 f4 f8"


def affine_in(volume: Volume, unit: str | None) -> np.ndarray:
    """The volume's own, or else that of its spacing. It is converted to `unit`, if both units are known."""
    affine = volume.affine
    if affine is None:
        affine = np.diag([*(*(volume.spacing or ())[::-1], 1, 1, 1)[:3], 1.0])
    scale = IN_METRES[volume.unit] / IN_METRES[unit] if volume.unit in IN_METRES and unit in IN_METRES else 1
    return np.diag([scale, scale, scale, 1.0]) @ affine


def affine_in_lps(volume: Volume, unit: str | None) -> np.ndarray:
    """Data that have no place in the world are not turned around."""
    return affine_in(volume, unit) if volume.affine is None else LPS_TO_RAS @ affine_in(volume, unit)


def affine_of(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """From up to three steps, as rows, and the origin. A plane is given a step along its normal."""
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)], affine[: len(origin), 3] = steps.T, origin
    if len(steps) == 2 and (length := np.linalg.norm(normal := np.cross(affine[:3, 0], affine[:3, 1]))):
        affine[:3, 2] = normal / length
    return affine


def spacing_of(affine: np.ndarray, rank: int) -> tuple[float, ...] | None:
    """Slowest axis first."""
    return usable_spacing(np.linalg.norm(affine[:3, :rank], axis=0)[::-1].round(9))


def is_sheared(affine: np.ndarray) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)


def space_last(volume: Volume) -> np.ndarray:
    """The data in memory, as (*items, *space), and then any colour."""
    check_fits(volume.data.shape, volume.data.dtype)
    colour = [] if volume.channel_axis is None else [volume.channel_axis]
    items = [axis for axis in range(len(volume.data.shape)) if axis not in (*volume.axes, *colour)]
    return np.asarray(volume.data[...]).transpose(*items, *volume.axes, *colour)


def nearest_type(volume: Volume, asked: np.dtype | None, offered: str, label: str) -> np.dtype:
    """For a format with the `offered` types, the narrowest first: the first that holds the data's values."""
    types, own = [np.dtype(name) for name in offered.split()], np.dtype(volume.data.dtype)
    if asked is not None and asked not in types:
        raise ValueError(f"{label} cannot store {asked.name}; choose one of {', '.join(t.name for t in types)}")
    return asked or next((dtype for dtype in types if np.can_cast(own, dtype)), np.dtype(np.float32))
