"""MAT-files. Arrays have the shape that MATLAB shows, in every version. 7.3 is HDF5, and has its own module."""

import io
import struct
import warnings
import zlib
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from scipy.io import matlab as scipy_matlab

from gpuwave._files import geometry
from gpuwave._files.checked import new_file
from gpuwave._files.hdf5 import matlab
from gpuwave._files.images import Image, likeness_to_image, numbered
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.volume import Volume

_MAJOR_OF_7_3 = 2  # as the header numbers that version
_HEADER_SIZE = 128  # bytes, in version 5
_OBJECTS_AT = 116  # the byte at which that header keeps the position of the objects' data, which come last
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # by how that header ends
# The codes in version 5 for a compressed variable, for the types of stored samples, and for a complex array.
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_IS_COMPLEX = 0x800
_LONGEST_PREAMBLE = 1 << 12  # bytes of a variable before its samples: its flags, its shape and its name
_LARGEST_IN_5 = 2**31 - 2**10  # bytes of one variable's samples


def images(path: Path) -> list[Image]:
    """The numeric variables in a file. Only the likeliest to be images get a number."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        major_version, _ = scipy_matlab.matfile_version(file)
        if major_version == _MAJOR_OF_7_3:
            return matlab.images(path)
        variables = scipy_matlab.whosmat(file)
    ranks = {}
    for name, shape, class_name in variables:
        if class_name in matlab.TYPES and 0 not in shape and not name.startswith("__"):
            dtype = matlab.TYPES[class_name]
            image = Image(0, name, shape, partial(_open, path, name, shape, dtype, len(variables) > 1), name)
            ranks[image] = likeness_to_image(shape, dtype)
    if not ranks:
        raise ValueError("none of its variables is an array of numbers; save one by itself, or use save -v7.3")
    return numbered(ranks)


def _open(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, has_others: bool) -> Volume:
    """Read a variable into memory, in the type of its class. MATLAB stores whole doubles as narrower integers."""
    check_claim(shape, np.uint8, holds=DEFLATE_RATIO * path.stat().st_size)
    check_fits(shape, np.complex128)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        byte_order = _BYTE_ORDERS.get(file.read(_HEADER_SIZE)[-4:])  # Version 4 has no such header.
        if byte_order:
            as_file = dict(scipy_matlab.varmats_from_mat(file))[name]
            _check_storage(as_file.getvalue()[_HEADER_SIZE:], byte_order)
        data = scipy_matlab.loadmat(file, variable_names=[name])[name]
    if not isinstance(data, np.ndarray):
        raise ValueError(f"{name} is a sparse matrix; save full({name})")
    data = np.ascontiguousarray(data, np.result_type(dtype, np.complex64) if data.dtype.kind == "c" else dtype)
    source = path.absolute() if has_others and byte_order == "<" else None
    return matlab.as_volume(data, mat_5_source=(source, name), description=name, extras=[matlab.OTHERS] * has_others)


def _check_storage(variable: bytes, byte_order: str) -> None:
    """Raise ValueError unless a variable of version 5 stores its samples as numbers. SciPy crashes on other codes."""
    tag = struct.Struct(byte_order + "2I")  # an element's type and its length
    is_compressed = tag.unpack_from(variable)[0] == _COMPRESSED
    start = zlib.decompressobj().decompress(variable[tag.size :], _LONGEST_PREAMBLE) if is_compressed else variable
    flags, _ = tag.unpack_from(start, 2 * tag.size)
    parts = 2 if flags & _IS_COMPLEX else 1
    content = zlib.decompress(variable[tag.size :]) if is_compressed and parts == 2 else start
    position = tag.size
    for element in ("flags", "shape", "name", *["samples"] * parts):
        code, length = tag.unpack_from(content, position)
        is_short = code > 0xFFFF  # Then the tag holds the length and the content too.
        if element == "samples" and code & 0xFFFF not in _NUMBER_TYPES:
            raise ValueError("it is damaged: a variable's samples are of no known type")
        position += tag.size + (0 if is_short else -(-length // tag.size) * tag.size)


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or bytes for 8-bit colour, or else the narrowest that holds the data."""
    offered = f"{geometry.REAL_TYPES} c8 c16"
    return geometry.nearest_type(volume, asked or geometry.colour_type(volume), offered, "MAT")


def _needs_7_3(volume: Volume) -> bool:
    """Whether to write version 7.3: if the source was, or if no other can hold the data."""
    size = prod(volume.data.shape) * np.dtype(volume.data.dtype).itemsize
    return "mat_7_3_source" in volume.metadata or size > _LARGEST_IN_5


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that a MAT-file carries over."""
    source, _ = volume.metadata.get("mat_5_source", (None, None))
    is_copied = "mat_7_3_source" in volume.metadata or (source is not None and not _needs_7_3(volume))
    return {matlab.OTHERS} if is_copied else set()


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a MAT-file: with the source's other variables, and this one under its old name; or else as "data"."""
    source, name = volume.metadata.get("mat_5_source", (None, "data"))
    if _needs_7_3(volume):
        matlab.write(path, volume, name)
        return
    check_fits(volume.data.shape, np.complex128)
    content = io.BytesIO()
    scipy_matlab.savemat(content, {name: np.asarray(volume.data[...])})
    with new_file(path) as file:
        if source is None:
            file.write(content.getbuffer())
        else:
            _write_among_others(file, source, name, content.getbuffer()[_HEADER_SIZE:])


def _write_among_others(file: io.BufferedRandom, source: Path, name: str, variable: memoryview) -> None:
    """Copy a file of version 5 byte for byte, but for the variable of that `name`."""
    with source.open("rb") as original, warnings.catch_warnings(action="ignore"):
        file.write(original.read(_HEADER_SIZE))
        for other_name, as_file in scipy_matlab.varmats_from_mat(original):
            start = file.tell()
            file.write(variable if other_name == name else as_file.getbuffer()[_HEADER_SIZE:])
            if not other_name:  # The objects' data have moved.
                end = file.tell()
                file.seek(_OBJECTS_AT)
                file.write(struct.pack("<Q", start))
                file.seek(end)
