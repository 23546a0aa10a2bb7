"""Cut large arrays into chunks, so that NumPy's temporaries stay in cache."""

from math import prod

import numpy as np

from gpuwave._types import Shape, Window

CHUNK = 1 << 17  # samples that NumPy gets at a time; fewer would take too many calls


def chunks_of(shape: Shape) -> list[Window]:
    """Windows of at most `CHUNK` adjoining samples, which together cover an array of `shape`."""
    axis = next(axis for axis in range(len(shape)) if prod(shape[axis + 1 :]) <= CHUNK)
    stride = CHUNK // prod(shape[axis + 1 :])
    return [
        (*(slice(i, i + 1) for i in outer), slice(start, start + stride))
        for outer in np.ndindex(shape[:axis])
        for start in range(0, shape[axis], stride)
    ]


def chunk_of(x: np.ndarray, chunk: Window) -> np.ndarray:
    """The part of `x` that broadcasts against a chunk."""
    return x[tuple(part if length > 1 else slice(None) for part, length in zip(chunk, x.shape, strict=False))]
