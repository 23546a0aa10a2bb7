"""Pictures that tile the slices of one volume: Siemens' mosaics, and United Imaging's grids."""

from dataclasses import replace
from math import ceil, sqrt
from typing import Any

import numpy as np

from gpuwave._files.dicom.frames import Frame

# The vendors' private tags: the number of tiles, and in a grid each tile's own header.
_SIEMENS_COUNT = 0x0019100A
_GRID_COUNT = 0x00651050
_GRID_SLICES = 0x00651051


def tiles_of(frame: Frame) -> list[Frame]:
    """The slices in a mosaic, as frames; or the frame itself, if it is no mosaic."""
    kinds = frame.dataset.get("ImageType") or ()
    if "MOSAIC" not in kinds and "VFRAME" not in kinds:
        return [frame]
    count, normal = _siemens(frame) if "MOSAIC" in kinds else (_private(frame, _GRID_COUNT), None)
    rows, columns = frame.shape
    across = ceil(sqrt(max(count, 1)))
    down = across if "MOSAIC" in kinds or rows == columns else ceil(max(count, 1) / across)
    if count < 1 or rows % down or columns % across or frame.count > 1:
        raise ValueError(f"{frame.name} is a mosaic of slices, and its header does not say how many; convert it first")
    height = rows // down
    width = columns // across
    positions = (
        _positions(frame, count, normal, (rows - height, columns - width))
        if "MOSAIC" in kinds
        else _listed_positions(frame, count)
    )
    corners = [(i // across * height, i % across * width) for i in range(count)]
    return [
        replace(frame, tile=(slice(top, top + height), slice(left, left + width)), tile_position=position)
        for (top, left), position in zip(corners, positions, strict=True)
    ]


def _private(frame: Frame, tag: int) -> int:
    """The count in a private tag, or 0. With implicit encoding, it comes as bytes."""
    value: Any = getattr(frame.dataset.get(tag), "value", None) or 0
    if isinstance(value, bytes):
        value = (
            int.from_bytes(value, "little") if tag == _SIEMENS_COUNT else value.decode("ascii", "ignore").strip("\0 ")
        )
    return int(float(value or 0))


def _siemens(frame: Frame) -> tuple[int, np.ndarray | None]:
    """The number of slices in a Siemens mosaic, and the direction in which they follow each other, if it is known."""
    from nibabel.nicom import csareader

    try:
        header = csareader.get_csa_header(frame.dataset, "image")
    except csareader.CSAError:
        header = None
    if header is None:
        return _private(frame, _SIEMENS_COUNT), None
    return csareader.get_n_mosaic(header) or _private(frame, _SIEMENS_COUNT), csareader.get_slice_normal(header)


def _positions(frame: Frame, count: int, normal: np.ndarray | None, surplus: tuple[int, int]) -> list[Any]:
    """The position of each of `count` tiles, or None for each if the header does not say.

    The header places the whole picture as if it were one slice, around the middle of the first. `surplus` is how many
    more rows and columns that has than a tile.
    """
    spacing = frame.pixel_spacing
    step = frame.number("SpacingBetweenSlices") or frame.number("SliceThickness")
    if frame.position is None or frame.orientation is None or not spacing or not step:
        return [None] * count
    along_row, down_column, frame_normal = frame.orientation
    first = frame.position + (down_column * spacing[0] * surplus[0] + along_row * spacing[1] * surplus[1]) / 2
    direction = -frame_normal if normal is not None and normal @ frame_normal < 0 else frame_normal
    return [first + i * abs(step) * direction for i in range(count)]


def _listed_positions(frame: Frame, count: int) -> list[Any]:
    """The position of each tile of a grid: as its own header gives it, or else evenly spaced."""
    slices = getattr(frame.dataset.get(_GRID_SLICES), "value", None)
    if slices is None or isinstance(slices, bytes) or len(slices) != count:
        return _positions(frame, count, None, (0, 0))
    return [frame.numbers("ImagePositionPatient", 3, header) for header in slices]
