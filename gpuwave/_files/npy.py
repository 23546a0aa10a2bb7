"""NumPy's .npy, never with pickle."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gpuwave._files.axes import colour_axis
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import RawFile
from gpuwave._files.views import reversed_axes
from gpuwave._files.volume import Volume
from gpuwave._types import Array, Shape


def read_header(file: Any) -> tuple[Shape, bool, np.dtype]:
    """The shape of the array in an open file, whether it is in Fortran's order, and its type."""
    is_first_version = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if is_first_version else npy.read_array_header_2_0(file)


def header_for(data: Array) -> bytes:
    """The bytes that come before the samples of an array like this."""
    header = io.BytesIO()
    fields = {"descr": np.dtype(data.dtype).str, "fortran_order": False, "shape": tuple(data.shape)}
    npy.write_array_header_1_0(header, fields)
    return header.getvalue()


def open_volume(path: Path) -> Volume:
    """Open a .npy file. Its samples stay on disk."""
    with path.open("rb") as file:
        shape, is_fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which gpuwave never loads; save a numeric array")
    check_claim(shape, dtype, holds=path.stat().st_size - offset)
    stored = RawFile(path, shape[::-1] if is_fortran else shape, dtype, offset)
    return Volume(reversed_axes(stored) if is_fortran else stored, channel_axis=colour_axis(shape))


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[RawFile]:
    """Make a .npy file for data like the volume's, and yield its array to fill."""
    yield RawFile.create(path, volume.data.shape, volume.data.dtype, header_for(volume.data))
