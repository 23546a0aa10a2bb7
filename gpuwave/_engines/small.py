"""The engine for small NumPy arrays, which are not worth compiling a kernel for, or even loading one."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, reduce
from math import isfinite
from operator import add
from typing import Any

import numpy as np

from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.select import engine_for
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array

SMALL = 1 << 13  # samples
_LONGEST = 128  # samples along an axis, up to which a dense matrix is quicker than a sum over the taps
_PORTABLE = Engine(np, "cpu")


class _SmallEngine(Engine):
    """The portable engine on NumPy, with filters along short axes as matrix products.

    Those would spread a NaN along its whole line, so they serve only finite data.
    """

    widest_float = np.dtype(np.float64)

    def device_context(self) -> AbstractContextManager[Any]:
        """A context in which NaN and overflows pass without a warning, as they do in the kernels."""
        return np.errstate(all="ignore")

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Analysis: filter `x` along `axis` into one band of `length` for each channel of the `stencil`."""
        if not _suits_matrices([x], axis, length):
            return super().split(x, axis, stencil, length)
        return [
            _product(matrix, x, axis).astype(x.dtype, copy=False)
            for matrix in _analysis(stencil, x.shape[axis], length)
        ]

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Synthesis: filter the `bands` along `axis` and add them, to `length` samples."""
        if not _suits_matrices(bands, axis, length):
            return super().merge(bands, axis, stencil, length)
        matrices = _synthesis(stencil, bands[0].shape[axis], length)
        products = (_product(matrix, band, axis) for matrix, band in zip(matrices, bands, strict=True))
        return reduce(add, products).astype(bands[0].dtype, copy=False)


def _suits_matrices(arrays: Sequence[np.ndarray], axis: int, length: int) -> bool:
    """Whether some `arrays` are finite, and short along `axis` both before and after they are filtered to `length`."""
    return max(arrays[0].shape[axis], length) <= _LONGEST and all(isfinite(x.sum()) for x in arrays)


@lru_cache(maxsize=64)
def _analysis(stencil: Stencil, read: int, written: int) -> list[np.ndarray]:
    """For each channel of a split, the matrix of shape (written, read)."""
    return _PORTABLE.split(np.eye(read), 0, stencil, written)


@lru_cache(maxsize=64)
def _synthesis(stencil: Stencil, read: int, written: int) -> list[np.ndarray]:
    """For each channel of a merge, the matrix of shape (written, read)."""
    identity = np.eye(read)
    return [_PORTABLE.merge([identity], 0, stencil.channels(c), written) for c in range(len(stencil.taps))]


def _product(matrix: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    """`x`, with every line along `axis` multiplied by a `matrix`, in double precision."""
    x = x.astype(np.float64, copy=False)
    return x @ matrix.T if axis == x.ndim - 1 else _PORTABLE.apply_matrix(x, matrix, axis)


_ENGINE = _SmallEngine(np, "cpu")


def engine_by_size(x: Array) -> Engine:
    """`engine_for` a transform or a threshold of `x`: the portable one if it is NumPy's and `SMALL`."""
    return _ENGINE if isinstance(x, np.ndarray) and x.size <= SMALL else engine_for(x)
