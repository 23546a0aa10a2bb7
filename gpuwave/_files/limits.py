"""Refuse a header that claims an absurd size, before anything of that size is allocated."""

from math import prod

import numpy as np

from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._types import DType, Shape

MOST_SAMPLES = 1 << 40  # terabytes: a header that claims more is taken to be damaged
MOST_IN_PLANE = 1 << 30  # for formats that are decoded a whole plane at a time
_MOST_AXES = 32  # as in HDF5
DEFLATE_RATIO = 1100  # Deflate cannot pack tighter than 1032 to 1.
_SMALL = 1 << 26  # bytes; for fewer, asking the system what is free is not worth its time


def is_array_of_numbers(shape: Shape | None, dtype: np.dtype) -> bool:
    """Whether a shape and a type are those of numbers, with at least one axis and one sample."""
    return dtype.kind in "biufc" and min(shape or (), default=0) >= 1


def check_claim(shape: Shape, dtype: DType, holds: int | None = None, plane: int = 0) -> None:
    """Raise ValueError unless the array that a header claims is one of numbers, within the limits, and within the file.

    `holds` is the most bytes of samples that the file could hold, and `plane` the pixels of one plane.
    """
    shape = tuple(map(int, shape))
    dtype = np.dtype(dtype)
    if not is_array_of_numbers(shape, dtype):
        raise ValueError(f"it holds no array of numbers (shape {shape}, type {dtype})")
    if len(shape) > _MOST_AXES:
        raise ValueError(f"its header claims {len(shape)} axes, past the limit of {_MOST_AXES}")
    if prod(shape) > MOST_SAMPLES or plane > MOST_IN_PLANE:
        raise ValueError(f"its header claims shape {shape}, past the limit of 2**40 samples, or 2**30 in a plane")
    if holds is not None and prod(shape) * dtype.itemsize > holds:
        raise ValueError(f"its header claims shape {shape}, more than the file can hold: it is truncated or damaged")


def check_fits(shape: Shape, dtype: DType) -> None:
    """Raise ValueError unless an array of this shape and type fits the memory that is free."""
    size = prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > _SMALL and size > (free := free_host_memory()):
        raise ValueError(
            f"shape {tuple(shape)} needs {size / 1e9:.1f} GB, past the limit of the {free / 1e9:.1f} GB of memory that "
            "is free; 'gpuwave denoise' streams .npy, Zarr, TIFF and slice folders"
        )
