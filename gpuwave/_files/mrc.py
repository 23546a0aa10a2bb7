"""MRC, as electron microscopes and tomography write it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile import utils

from gpuwave._files import geometry
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.stored import RawFile, each_plane
from gpuwave._files.volume import Volume, usable_spacing

_EXTENSION = "the MRC header's extension"
_HEADER_SIZE = 1024  # bytes, before any extension
# The header's fields that describe the stored samples, and so are not copied from a source.
_OF_THE_SAMPLES = "nx", "ny", "nz", "mode", "dmin", "dmax", "dmean", "rms", "map", "machst", "nsymbt", "nversion"


def open_volume(path: Path) -> Volume:
    """Open an MRC file. Its samples stay on disk, unless it is gzipped. Spacings are in ångströms."""
    # Many programs bend the standard in ways that do not matter here.
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header.copy()
            extension = file.extended_header
        shape = utils.data_shape_from_header(header)
        dtype = utils.data_dtype_from_header(header)
        if dtype == np.int8 and header.extra2.tobytes()[40:44] == b"IMOD" and not header.extra2.tobytes()[44] & 1:
            dtype = np.dtype(np.uint8)  # IMOD says so in a flag of its own.
        offset = _HEADER_SIZE + int(header.nsymbt)
        if path.suffix.lower() == ".gz":
            check_claim(shape, dtype, path.stat().st_size * DEFLATE_RATIO)
            check_fits(shape, dtype)
            with mrcfile.open(path, permissive=True) as file:
                data = file.data.view(dtype).astype(dtype.newbyteorder("="))
        else:
            check_claim(shape, dtype, path.stat().st_size - offset)
            data = RawFile(path, shape, dtype, offset)
    sizes = [header.cella[axis] / max(header[f"m{axis}"], 1) for axis in "xyz"]
    order = [int(header[name]) - 1 for name in ("maps", "mapr", "mapc")]
    steps = [sizes[axis] for axis in (order if sorted(order) == [0, 1, 2] else (2, 1, 0))]
    rank = 2 if len(shape) == 2 or path.suffix.lower() == ".mrcs" else 3  # .mrcs is a stack of separate particles.
    spacing = usable_spacing(np.round(np.array(steps[-rank:], float), 6))
    metadata = {"mrc_header": (header, extension, spacing), "extras": [_EXTENSION] * bool(header.nsymbt)}
    return Volume(data, spacing, None, metadata, tuple(range(len(shape)))[-rank:], unit="Å" if spacing else None)


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless MRC can hold the volume."""
    shape = volume.data.shape
    if not 2 <= len(shape) <= 4 or volume.axes != tuple(range(len(shape)))[-len(volume.axes) :] or len(volume.axes) < 2:
        raise ValueError(f"MRC holds grey images and volumes, not data of shape {shape} with these axes; write .tif")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    if asked == np.uint8:  # Its bytes are signed.
        return np.dtype(np.uint16)
    if np.dtype(volume.data.dtype).kind == "c":
        return np.dtype(np.complex64)
    return geometry.nearest_type(volume, asked, "i1 i2 u2 f2 f4", "MRC")


def _source_header(volume: Volume) -> tuple:
    """The source's header and extension, if they still describe the volume; else nothing."""
    header, extension, spacing = volume.metadata.get("mrc_header", (None, None, None))
    holds = (
        header is not None and spacing == volume.spacing and utils.data_shape_from_header(header) == volume.data.shape
    )
    return (header, extension) if holds else ()


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MRC carries over."""
    return {_EXTENSION} if _source_header(volume) else set()


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[RawFile]:
    """Make an MRC file, and yield its array to fill. Its statistics are then written to the header."""
    shape = volume.data.shape
    dtype = volume.data.dtype
    source = _source_header(volume)
    extension = source[1] if source and source[1] is not None and source[1].size else None
    with mrcfile.new_mmap(path, shape, utils.mode_from_dtype(dtype), extended_header=extension) as file:
        if source:
            for name in set(file.header.dtype.names) - {*_OF_THE_SAMPLES, "extra2"}:
                file.header[name] = source[0][name]
        else:
            if len(shape) == 3 and len(volume.axes) == 2:
                file.set_image_stack()
            if volume.spacing:
                file.voxel_size = tuple(np.linalg.norm(geometry.affine_in(volume, "Å")[:3, :3], axis=0))
        offset = _HEADER_SIZE + int(file.header.nsymbt)
    array = RawFile(path, shape, dtype, offset)
    yield array
    if dtype.kind != "c":  # Viewers set their contrast by these.
        by_plane = np.array(
            [(x.min(), x.max(), x.mean(dtype=float), x.var(dtype=float)) for x in each_plane(array, 2)], float
        )
        with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, "r+", permissive=True) as file:
            file.header.dmin = by_plane[:, 0].min()
            file.header.dmax = by_plane[:, 1].max()
            file.header.dmean = by_plane[:, 2].mean()
            file.header.rms = np.sqrt(by_plane[:, 3].mean() + by_plane[:, 2].var())
