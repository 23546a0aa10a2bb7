"""Pick the engine for an array."""

from functools import lru_cache
from typing import Any

import array_api_compat as compat
import numpy as np

from gpuwave._engines.portable import Engine
from gpuwave._types import Array


def lives_on_host(data: Any) -> bool:
    """Whether NumPy is the library for `data`: true of lists and of arrays that are read on demand too."""
    return isinstance(data, np.ndarray | np.generic) or compat.is_dask_array(data) or not compat.is_array_api_obj(data)


def is_lazy(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and bool(compat.is_dask_array(data))


def is_stored(data: Any) -> bool:
    """Whether `data` loads only the parts that are indexed, as Zarr arrays and HDF5 datasets do."""
    indexable = hasattr(data, "shape") and hasattr(data, "__getitem__") and hasattr(data, "dtype")
    return indexable and not isinstance(data, np.ndarray | np.generic) and lives_on_host(data)


def as_array(data: Any, name: str = "data") -> Array:
    """Leave an array of another library as it is, and make anything else a NumPy array of numbers."""
    if not lives_on_host(data):
        return data
    array = np.asarray(data)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but its type is {array.dtype}; pass a numeric array")
    return array


@lru_cache(maxsize=16)
def cpu_engine(workers: int | None = None) -> Engine:
    from gpuwave._engines.cpu.engine import CpuEngine

    return CpuEngine(workers)


def engine_for(data: Any, workers: int | None = None) -> Engine:
    """The engine that computes where `data` lives."""
    if lives_on_host(data):
        return cpu_engine(workers)
    if compat.is_cupy_array(data):
        from gpuwave._engines import gpus

        return (gpus.verdict(data.device.id).engine or gpus.CupyEngine)(data.device.id)
    return Engine(compat.array_namespace(data), compat.device(data))
