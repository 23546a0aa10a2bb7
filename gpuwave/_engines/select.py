"""Tell the kinds of array apart, and pick the engine for each."""

import sys
from typing import Any

import array_api_compat as compat
import numpy as np

from gpuwave._engines.foreign import library_of
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.tuned import cpu_engine, cupy_engine
from gpuwave._types import Array

_NUMPY_TYPES = np.ndarray, np.generic


def lives_on_host(data: Any) -> bool:
    """Whether NumPy is the library for `data`. That is true of lists, and of arrays that are read on demand."""
    return isinstance(data, _NUMPY_TYPES) or compat.is_dask_array(data) or not compat.is_array_api_obj(data)


def is_lazy(data: Any) -> bool:
    """Whether `data` is a Dask array."""
    return not isinstance(data, np.ndarray) and bool(compat.is_dask_array(data))


def is_stored(data: Any) -> bool:
    """Whether `data` loads only the parts that are indexed, as Zarr arrays and HDF5 datasets do."""
    indexable = (
        hasattr(data, "shape") and hasattr(data, "__getitem__") and hasattr(data, "dtype") and not _is_nullable(data)
    )
    return indexable and not isinstance(data, np.ndarray | np.generic) and lives_on_host(data)


def _is_nullable(data: Any) -> bool:
    """Whether it is a pandas column or table of numbers, some in a type that can be missing."""
    if not hasattr(data, "to_numpy") or not hasattr(data, "isna"):
        return False
    dtypes = [data.dtype] if hasattr(data, "dtype") else list(data.dtypes)
    return all(dtype.kind in "biuf" for dtype in dtypes) and not all(isinstance(dtype, np.dtype) for dtype in dtypes)


def is_masked(data: Any) -> bool:
    """Whether `data` is one of NumPy's masked arrays, or a Dask array of them."""
    # Importing numpy.ma is slow, and until someone else has done so, there can be no masked array.
    kind = getattr(sys.modules.get("numpy.ma"), "MaskedArray", ())
    return isinstance(getattr(data, "_meta", None) if is_lazy(data) else data, kind)


def as_array(data: Any, name: str = "data") -> Array:
    """Leave an array of another library as it is, and make anything else a NumPy array of numbers."""
    if not lives_on_host(data):
        return data
    array = np.asarray(data)
    if array.dtype == object and _is_nullable(data):
        array = data.to_numpy(float, na_value=np.nan)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its type is {array.dtype}; pass a numeric array")
    return array


def engine_for(data: Any, workers: int | None = None) -> Engine:
    """The engine that computes where `data` lives."""
    if lives_on_host(data):
        return cpu_engine(workers)
    if compat.is_cupy_array(data):
        return cupy_engine(data.device.id)
    if library := library_of(data):
        return library.engine_for(data)
    return Engine(compat.array_namespace(data), compat.device(data))
