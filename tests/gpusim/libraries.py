"""NumPy in place of the CUB and Thrust routines that CuPy ships already compiled, and so without PTX to run."""

import ctypes
from collections import Counter
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_int, c_size_t, c_void_p
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tests.gpusim import native, patching

calls: Counter[str] = Counter()

# By CuPy's numbers for types and for operations.
_DTYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16", "?")
_UFUNCS: dict[int, np.ufunc] = {0: np.add, 1: np.minimum, 2: np.maximum, 5: np.add, 6: np.multiply, 7: np.multiply}
_SEARCHES: dict[int, Callable[..., Any]] = {3: np.argmin, 4: np.argmax}

_WORKSPACE_BYTES = 256
_callbacks: list[Any] = []  # C holds no reference to them


def _array(address: int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    memory = (ctypes.c_char * (prod(shape) * np.dtype(dtype).itemsize)).from_address(address or 0)
    return np.ndarray(shape, dtype, memoryview(memory))


def _shape(vector: int) -> tuple[int, ...]:
    """A std::vector<ptrdiff_t> starts with the addresses of its first item and of its end."""
    first, end = _array(vector, (2,), np.int64).tolist()
    return tuple(_array(first, ((end - first) // 8,), np.int64).tolist())


def _reduce(x: int, out: int, length: int, stream: int, operation: int, type_id: int) -> None:
    if operation in _SEARCHES:  # CuPy reads only the key of the key-value pair
        _array(out, (1,), np.int32)[0] = _SEARCHES[operation](_array(x, (length,), _DTYPES[type_id]))
    else:
        _reduce_rows(x, out, 1, length, stream, operation, type_id)


def _reduce_rows(x: int, out: int, rows: int, length: int, stream: int, operation: int, type_id: int) -> None:
    dtype = _DTYPES[type_id]
    _array(out, (rows,), dtype)[:] = _UFUNCS[operation].reduce(_array(x, (rows, length), dtype), axis=1)


def _scan(x: int, out: int, length: int, stream: int, operation: int, type_id: int) -> None:
    dtype = _DTYPES[type_id]
    _array(out, (length,), dtype)[:] = _UFUNCS[operation].accumulate(_array(x, (length,), dtype))


def _histogram_range(x: int, out: int, levels: int, edges: int, length: int, stream: int, type_id: int) -> None:
    samples = _array(x, (length,), _DTYPES[type_id])
    _count_bins(samples, _array(edges, (levels,), samples.dtype if samples.dtype.kind == "f" else np.float64), out)


def _histogram_even(x: int, out: int, levels: int, low: int, high: int, length: int, stream: int, type_id: int) -> None:
    _count_bins(_array(x, (length,), _DTYPES[type_id]), np.linspace(low, high, levels), out)


def _count_bins(samples: np.ndarray, edges: np.ndarray, out: int) -> None:
    """Unlike NumPy's, CUB's last bin leaves out its upper edge."""
    _array(out, (len(edges) - 1,), np.int64)[:] = np.histogram(samples[samples < edges[-1]], edges)[0]


def _sort(type_id: int, x: int, keys: int, shape: int) -> None:
    _array(x, _shape(shape), _DTYPES[type_id]).sort()


def _argsort(type_id: int, out: int, x: int, keys: int, shape: int) -> None:
    _array(out, _shape(shape), np.int64)[:] = _array(x, _shape(shape), _DTYPES[type_id]).argsort(kind="stable")


def _lexsort(type_id: int, out: int, keys: int, count: int, length: int) -> None:
    _array(out, (length,), np.int64)[:] = np.lexsort(_array(keys, (count, length), _DTYPES[type_id]))


_Routines = dict[str, tuple[Callable[..., None], tuple[Any, ...]]]

# Each also starts with a workspace and its size, which are not needed.
_CUB: _Routines = {
    "cub_device_reduce": (_reduce, (c_void_p, c_void_p, c_int, c_void_p, c_int, c_int)),
    "cub_device_segmented_reduce": (_reduce_rows, (c_void_p, c_void_p, c_int, c_int, c_void_p, c_int, c_int)),
    "cub_device_scan": (_scan, (c_void_p, c_void_p, c_int, c_void_p, c_int, c_int)),
    "cub_device_histogram_range": (_histogram_range, (c_void_p, c_void_p, c_int, c_void_p, c_size_t, c_void_p, c_int)),
    "cub_device_histogram_even": (
        _histogram_even,
        (c_void_p, c_void_p, c_int, c_int, c_int, c_size_t, c_void_p, c_int),
    ),
}
# Each also ends with a stream and an allocator, which are not needed.
_THRUST: _Routines = {
    "thrust_sort": (_sort, (c_int, c_void_p, c_void_p, c_void_p)),
    "thrust_argsort": (_argsort, (c_int, c_void_p, c_void_p, c_void_p, c_void_p)),
    "thrust_lexsort": (_lexsort, (c_int, c_void_p, c_void_p, c_size_t, c_size_t)),
}


def install() -> None:
    from cupy.cuda import cub, thrust

    size_queries = [f"{name}_get_workspace_size" for name in _CUB]
    addresses = patching.functions_in(cub, [*_CUB, *size_queries]) | patching.functions_in(thrust, _THRUST)
    replacements = {name: CFUNCTYPE(c_size_t)(lambda: _WORKSPACE_BYTES) for name in size_queries}
    replacements |= {name: _callback(name, *routine, skipped=2) for name, routine in _CUB.items()}
    replacements |= {name: _callback(name, *routine, skipped=0) for name, routine in _THRUST.items()}
    for name, replacement in replacements.items():
        _callbacks.append(replacement)
        patching.redirect(addresses[name], native.address_of(replacement))


def _callback(name: str, routine: Callable[..., None], types: tuple[Any, ...], skipped: int) -> Any:
    def call(*arguments: int) -> None:
        calls[name] += 1
        if native.state().execute:
            with np.errstate(all="ignore"):
                routine(*arguments[skipped:])

    return CFUNCTYPE(None, *[c_void_p] * skipped, *types)(call)
