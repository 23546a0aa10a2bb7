"""FreeSurfer's MGH and MGZ."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np

from gpuwave._files import geometry
from gpuwave._files.checked import new_file
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.volume import INTERVAL, Volume, extras


def open_volume(path: Path) -> Volume:
    """Read an MGH or MGZ file into memory."""
    is_packed = path.suffix.lower() == ".mgz"
    with gzip.open(path) if is_packed else path.open("rb") as file:
        sizes = np.frombuffer(file.read(20), ">i4")[1:]
        check_claim(tuple(sizes), np.uint8, path.stat().st_size * (DEFLATE_RATIO if is_packed else 1))
        check_fits(tuple(sizes), np.float64)
        file.seek(0)
        image = nib.MGHImage.from_bytes(file.read())
    data = np.asarray(image.dataobj).T
    interval = float(image.header["tr"]) / 1000 if data.ndim > 3 else None
    metadata = {"mgh_header": image.header, "interval": interval, "extras": extras(interval=interval)}
    data = np.ascontiguousarray(data, data.dtype.newbyteorder("="))
    return Volume(data, geometry.spacing_of(image.affine, 3), None, metadata, unit="mm", affine=image.affine)


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless MGH can hold the volume."""
    if len(volume.data.shape) > len(volume.axes) + 1 or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"MGZ holds one series of real volumes, not data of shape {volume.data.shape}; write .nii")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    return geometry.nearest_type(volume, asked, "u1 i2 u2 i4 f4", "MGZ")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MGH carries over."""
    return {INTERVAL}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write an MGH file, gzipped if the suffix is .mgz."""
    data = geometry.space_last(volume)
    data = (data if volume.channel_axis is None else np.moveaxis(data, -1, 0)).T
    data = np.expand_dims(data, tuple(range(len(volume.axes), 3)))
    image = nib.MGHImage(data, geometry.affine_in(volume, "mm"), volume.metadata.get("mgh_header"))
    image.set_data_dtype(data.dtype)
    if volume.metadata.get("interval"):
        image.header["tr"] = 1000 * volume.metadata["interval"]
    with new_file(path) as file, gzip.GzipFile("", "wb", 1, file, 0) if suffix == ".mgz" else file as stream:
        image.to_stream(stream)
