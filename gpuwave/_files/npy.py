"""NumPy's .npy, never with pickle."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from gpuwave._files.limits import check_claim
from gpuwave._files.stored import RawFile, reversed_axes
from gpuwave._files.volume import Volume


def open_volume(path: Path) -> Volume:
    """Open a .npy file. Its samples stay on disk."""
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which gpuwave never loads; save a numeric array")
    check_claim(shape, dtype, holds=path.stat().st_size - offset)
    # Nothing in the file says that it is colour, so only an unmistakable shape does.
    colour = len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4
    data = reversed_axes(RawFile(path, shape[::-1], dtype, offset)) if fortran else RawFile(path, shape, dtype, offset)
    return Volume(data, channel_axis=2 if colour else None)


@contextmanager
def create(path: Path, volume: Volume, suffix: str) -> Iterator[RawFile]:
    """Make a .npy file for data like the volume's, and yield its array to fill."""
    shape = tuple(volume.data.shape)
    dtype = np.dtype(volume.data.dtype)
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    yield RawFile.create(path, shape, dtype, header.getvalue())
