"""FreeSurfer's MGH and MGZ."""

import logging
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype

from gpuwave._files import compression, geometry
from gpuwave._files.limits import check_claim
from gpuwave._files.logs import captured
from gpuwave._files.volume import INTERVAL, Volume, extras

_TAGS = "FreeSurfer's tags"
_LONGEST_TAGS = 1 << 28  # bytes
_HAS_GEOMETRY = struct.Struct(">28xh")  # goodRASFlag
_CORONAL = [[-1, 0, 0], [0, 0, -1], [0, 1, 0]]  # LIA: how FreeSurfer lays the axes of a file that does not say


def open_volume(path: Path) -> Volume:
    """Read an MGH file into memory, compressed or not. The scan's parameters and any tags follow its samples."""
    with compression.open_content(path) as stream, captured(logging.getLogger("nibabel.global")):
        start = stream.read(DATA_OFFSET)
        (has_geometry,) = _HAS_GEOMETRY.unpack_from(start)
        fields = start[: header_dtype.itemsize]
        header = MGHHeader(fields)
        shape = tuple(map(int, header.get_data_shape()))[::-1]
        check_claim(shape, header.get_data_dtype(), compression.capacity(path))
        data = compression.read_array(stream, shape, header.get_data_dtype())
        header = MGHHeader(fields + stream.read(footer_dtype.itemsize))
        tags = stream.read(_LONGEST_TAGS)
    if has_geometry <= 0:
        header["goodRASFlag"] = 1
        header["delta"] = 1
        header["Mdc"] = _CORONAL
        header["Pxyz_c"] = 0
    interval = float(header["tr"]) / 1000 if data.ndim > 3 else None
    metadata = {
        "mgh_header": header,
        "mgh_tags": tags,
        "interval": interval,
        "extras": extras(interval=interval) + [_TAGS] * bool(tags),
    }
    affine = header.get_affine().astype(float)
    return Volume(data, geometry.spacing_of(affine, 3), None, metadata, unit="mm", affine=affine)


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless MGH can hold the volume."""
    if len(volume.data.shape) > len(volume.axes) + 1 or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"MGZ holds one series of real volumes, not data of shape {volume.data.shape}; write .nii")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    return geometry.nearest_type(volume, asked, "u1 i2 u2 i4 f4", "MGZ")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MGH carries over."""
    return {INTERVAL, _TAGS}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write an MGH file, gzipped if the suffix is .mgz."""
    data = geometry.space_last(volume)
    data = (data if volume.channel_axis is None else np.moveaxis(data, -1, 0)).T
    data = np.expand_dims(data, tuple(range(len(volume.axes), 3)))
    if data.shape[3:] == (1,):  # nibabel takes one frame only as a volume.
        data = data[..., 0]
    image = nib.MGHImage(data, geometry.affine_in(volume, "mm"), volume.metadata.get("mgh_header"))
    image.set_data_dtype(data.dtype)
    if volume.metadata.get("interval"):
        image.header["tr"] = 1000 * volume.metadata["interval"]
    with compression.new_stream(path, is_gzipped=suffix == ".mgz") as stream:
        image.to_stream(stream)
        stream.write(volume.metadata.get("mgh_tags", b""))
