"""MRC, as electron microscopes and tomography write it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import constants, dtypes, utils

from gpuwave._files import compression, formats, geometry
from gpuwave._files.checked import CheckedFile
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import RawFile, each_plane
from gpuwave._files.volume import UNKNOWN_DISTANCE, Volume, spacing_from

_EXTENSION = "the MRC header's extension"
_HEADER_SIZE = dtypes.HEADER_DTYPE.itemsize  # bytes, before any extension
_VERSION = 20141  # of the MRC2014 standard
# Where IMOD keeps its stamp and its flags.
_IMOD_FIELDS: Any = {
    "names": ["stamp", "flags"],
    "formats": ["i4", "i4"],
    "offsets": [152, 156],
    "itemsize": _HEADER_SIZE,
}
_IMOD_STAMP = 1146047817
_IMOD_SIGNED_BYTES = 1  # one of its flags
_LARGEST_SIGNED_BYTE = 127


def _header(path: Path) -> Any:
    """A file's header, as a record in the byte order that makes sense of it. Old files do not state theirs."""
    with compression.open_content(path) as stream:
        content = stream.read(_HEADER_SIZE)
    if len(content) < _HEADER_SIZE:
        raise ValueError("it is truncated or damaged: its header does not end")
    orders = (dtypes.HEADER_DTYPE.newbyteorder(order) for order in "<>")
    readings = [np.frombuffer(content, dtype).reshape(()).copy().view(np.recarray) for dtype in orders]
    # In the wrong order, these small numbers are millions.
    return min(readings, key=lambda header: [abs(int(header[name])) for name in ("mode", "mapc", "nx")])


def _imod_fields(header: Any) -> Any:
    """A view of the fields that IMOD keeps in a header's free space."""
    return np.asarray(header).view(np.dtype(_IMOD_FIELDS).newbyteorder(header.mode.dtype.byteorder))


def _sample_type(header: Any) -> np.dtype:
    """The type of the samples. MRC2014 made bytes signed; before it, most programs wrote them unsigned."""
    dtype = utils.data_dtype_from_header(header)
    if dtype != np.int8:
        return dtype
    imod = _imod_fields(header)
    if imod["stamp"] == _IMOD_STAMP:
        return np.dtype(np.int8 if imod["flags"] & _IMOD_SIGNED_BYTES else np.uint8)
    return np.dtype(np.uint8 if header.dmin >= 0 and header.dmax > _LARGEST_SIGNED_BYTE else np.int8)


def open_volume(path: Path) -> Volume:
    """Open an MRC file. Its samples stay on disk, unless it is compressed. Spacings are in ångströms."""
    header = _header(path)
    shape = utils.data_shape_from_header(header)
    dtype = _sample_type(header)
    offset = _HEADER_SIZE + int(header.nsymbt)
    capacity = compression.capacity(path)
    check_claim(shape, dtype, capacity and capacity - offset)
    with compression.open_content(path) as stream:
        stream.seek(_HEADER_SIZE)
        extension = compression.read_array(stream, (int(header.nsymbt),), np.uint8).tobytes()
        is_compressed = compression.is_compressed(path)
        data = compression.read_array(stream, shape, dtype) if is_compressed else RawFile(path, shape, dtype, offset)
    sizes = [header.cella[axis] / max(header[f"m{axis}"], 1) for axis in "xyz"]
    order = [int(header[name]) - 1 for name in ("maps", "mapr", "mapc")]
    steps = [sizes[axis] for axis in (order if sorted(order) == [0, 1, 2] else (2, 1, 0))]
    is_particles = formats.suffix_of(path).startswith(".mrcs")  # a stack of separate images
    rank = 2 if len(shape) == 2 or is_particles else 3
    spacing, assumptions = spacing_from(np.round(np.array(steps[-rank:], float), 6))
    metadata = {"mrc_header": (header, extension, spacing), "extras": [_EXTENSION] * bool(extension)} | assumptions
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
    if header is None or utils.data_shape_from_header(header) != tuple(volume.data.shape):
        return ()
    is_restated_as_images = spacing is not None and spacing[1:] == volume.spacing
    return (header.copy(), extension) if spacing == volume.spacing or is_restated_as_images else ()


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MRC carries over."""
    return {_EXTENSION, UNKNOWN_DISTANCE} if _source_header(volume) else set()


def _new_header(volume: Volume) -> Any:
    """A header with the volume's shape and spacing."""
    shape = tuple(volume.data.shape)
    header: Any = np.zeros((), dtypes.HEADER_DTYPE).view(np.recarray)
    header.nx = header.mx = shape[-1]
    header.ny = header.my = shape[-2]
    header.nz = np.prod(shape[:-2])
    is_images = len(volume.axes) == 2 and len(shape) < 4
    header.mz = 1 if is_images else shape[-3]
    stack_of_volumes = constants.VOLUME_STACK_SPACEGROUP if len(shape) == 4 else constants.VOLUME_SPACEGROUP
    header.ispg = constants.IMAGE_STACK_SPACEGROUP if is_images else stack_of_volumes
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb = 90, 90, 90
    if volume.spacing:
        sizes = np.linalg.norm(geometry.affine_in(volume, "Å")[:3, :3], axis=0)
        header.cella = tuple(sizes * [header.mx, header.my, header.mz])
    return header


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[RawFile]:
    """Make an MRC file, and yield its array to fill. Its statistics are then written to the header.

    It has its source's byte order, since the extension and the header's free space are copied as they are.
    """
    header, extension = _source_header(volume) or (_new_header(volume), b"")
    byte_order = header.mode.dtype.byteorder
    dtype = np.dtype(volume.data.dtype).newbyteorder(byte_order)
    header.mode = utils.mode_from_dtype(dtype)
    header.map = constants.MAP_ID
    header.machst = utils.machine_stamp_from_byte_order(byte_order)
    header.nversion = _VERSION
    imod = _imod_fields(header)
    if imod["stamp"] == _IMOD_STAMP:
        imod["flags"] |= _IMOD_SIGNED_BYTES
    array = RawFile.create(path, volume.data.shape, dtype, header.tobytes() + extension)
    yield array
    header.dmin, header.dmax, header.dmean, header.rms = _statistics(array)
    with CheckedFile(path, "r+") as file:
        file.write(header.tobytes())


def _statistics(array: RawFile) -> tuple[float, float, float, float]:
    """The least, greatest and mean value, and the standard deviation. Viewers set their contrast by these."""
    if array.dtype.kind == "c":
        return 0, -1, -2, -1  # the standard's way to say that they are not known
    by_plane = [(x.min(), x.max(), x.mean(dtype=float), x.var(dtype=float)) for x in each_plane(array, 2)]
    least, greatest, means, variances = np.array(by_plane, float).T
    return least.min(), greatest.max(), means.mean(), np.sqrt(variances.mean() + means.var())
