"""What the formats for volumes in space share: the affine, and the order of the axes."""

import numpy as np

from gpuwave._files.limits import check_fits
from gpuwave._files.units import converted
from gpuwave._files.volume import Volume, usable_spacing

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
REAL_TYPES = "u1 i1 i2 u2 i4 u4 i8 u8 f4 f8"  # NumPy's codes, the narrowest first
_RIGHT_ANGLE = 1e-4  # the cosine between two axes that rounding in a header may leave


def affine_in(volume: Volume, unit: str | None) -> np.ndarray:
    """The 4 x 4 affine from voxels to RAS space: the volume's own, or else that of its spacing.

    It is converted to `unit`, if both units are known.
    """
    affine = volume.affine
    if affine is None:
        affine = np.diag([*(*(volume.spacing or ())[::-1], 1, 1, 1)[:3], 1.0])
    scale = 1 if volume.affine is None and volume.spacing is None else converted(1, volume.unit, unit)
    return np.diag([scale, scale, scale, 1.0]) @ affine


def is_placed(volume: Volume) -> bool:
    """Whether the volume has an affine, other than one that was made up for a file with no orientation."""
    assumed = np.asarray(volume.metadata.get("assumed_affine"))
    return volume.affine is not None and not np.array_equal(volume.affine, assumed)


def affine_in_lps(volume: Volume, unit: str | None) -> np.ndarray:
    """`affine_in`, to the LPS space of DICOM and ITK. Data that have no place in the world are not turned around."""
    return affine_in(volume, unit) if volume.affine is None else LPS_TO_RAS @ affine_in(volume, unit)


def affine_of(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The 4 x 4 affine for up to three `steps`, as rows, and an `origin`. A plane is given a step along its normal."""
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)] = steps.T
    affine[: len(origin), 3] = origin
    if len(steps) == 2 and (length := np.linalg.norm(normal := np.cross(affine[:3, 0], affine[:3, 1]))):
        affine[:3, 2] = normal / length
    return affine


def spacing_of(affine: np.ndarray, rank: int) -> tuple[float, ...] | None:
    """The distance between samples along the `rank` axes of an affine, the slowest axis first."""
    return usable_spacing(np.linalg.norm(affine[:3, :rank], axis=0)[::-1].round(9))


def is_sheared(affine: np.ndarray) -> bool:
    """Whether the axes are not at right angles, as under a tilted gantry."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=_RIGHT_ANGLE)


def space_last(volume: Volume) -> np.ndarray:
    """The data in memory, as (*items, *space), and then any colour."""
    check_fits(volume.data.shape, volume.data.dtype)
    colour = [] if volume.channel_axis is None else [volume.channel_axis]
    items = [axis for axis in range(len(volume.data.shape)) if axis not in (*volume.axes, *colour)]
    return np.asarray(volume.data[...]).transpose(*items, *volume.axes, *colour)


def colour_type(volume: Volume) -> np.dtype | None:
    """Bytes, if the volume is RGB or RGBA and its source had 8 bits: few programs show floats as colour."""
    is_colour = volume.channel_axis is not None and volume.data.shape[volume.channel_axis] in (3, 4)
    has_bytes = volume.metadata.get("stored_type", volume.data.dtype) == np.uint8
    return np.dtype(np.uint8) if is_colour and has_bytes else None


def nearest_type(volume: Volume, asked: np.dtype | None, offered: str, label: str) -> np.dtype:
    """The type that a format stores: the one `asked` for, or else the first of the `offered` that holds the data.

    `offered` has NumPy's codes, the narrowest first. `label` names the format in an error.
    """
    types = [np.dtype(name) for name in offered.split()]
    data_type = np.dtype(volume.data.dtype)
    if asked is not None and asked not in types:
        raise ValueError(f"{label} cannot store {asked.name}; choose one of {', '.join(t.name for t in types)}")
    return asked or next((dtype for dtype in types if np.can_cast(data_type, dtype)), np.dtype(np.float32))
