"""Where the denoised parts go."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.dtypes import is_complex, is_exact, result_type
from gpuwave._engines.select import is_lazy, is_stored, lives_on_host
from gpuwave._pieces.source import Source
from gpuwave._types import Array, Shape, Window


class Output:
    """Where the result is written: the caller's `out`, or else a new `array` beside the data."""

    def __init__(self, data: Array, out: Any) -> None:
        self._home = engine_for(data)
        self._shape = tuple(data.shape)
        self.dtype = result_type(self._home, data.dtype)
        self.array = out
        self._on_host = lives_on_host(data)
        if out is not None:
            self._check(out)

    @property
    def grains(self) -> Shape | None:
        """The shape of the store's chunks, if it has any: writing whole ones saves reading them back."""
        return getattr(self.array, "shards", None) or getattr(self.array, "chunks", None)

    def write(self, engine: Engine, index: Window, part: Array) -> None:
        """Put a `part` of the result, which is on the engine's device, at `index`."""
        if self._on_host:
            part = engine.to_host(part)
        if self.array is None and tuple(part.shape) == self._shape:
            self.array = np.ascontiguousarray(part) if self._on_host else part
            return
        if self.array is None:
            self.array = self._home.xp.empty(self._shape, dtype=self.dtype, device=self._home.device)
        self.array = self._home.assign(self.array, index, part)

    def _check(self, out: Any) -> None:
        """Raise an error unless the caller's `out` can take the whole result."""
        if not (hasattr(out, "shape") and hasattr(out, "dtype") and hasattr(out, "__setitem__")) or is_lazy(out):
            raise TypeError(f"out must be an array, memory map, Zarr array or HDF5 dataset, not {type(out).__name__}")
        if lives_on_host(out) != self._on_host:
            raise TypeError(f"out is a {type(out).__name__}, which lives elsewhere than the data; use their library")
        if tuple(out.shape) != self._shape:
            raise ValueError(f"out has shape {tuple(out.shape)}; it needs the data's, {self._shape}")
        if is_exact(self._home, out.dtype) or is_complex(self._home, self.dtype) > is_complex(self._home, out.dtype):
            raise TypeError(
                f"out has type {out.dtype}, which would lose part of the result; "
                f"use {getattr(self.dtype, '__name__', self.dtype)}"
            )
        if getattr(out, "read_only", False) or (isinstance(out, np.ndarray) and not out.flags.writeable):
            raise ValueError("out is read-only; pass a writable array")


def without_overlap(source: Source, out: Any, bounded: bool) -> Source:
    """The source, with its data copied if `out` overlaps them, since tiles read their neighbours' samples.

    If memory is `bounded`, or the data are in a store, overlap is an error.
    """
    data = source.data
    if out is None or not overlaps(data, out):
        return source
    if bounded or is_stored(data):
        raise ValueError("out overlaps data, which tiles would overwrite while they read them; pass another array")
    with (home := engine_for(data)).device_context():
        return replace(source, data=home.xp.asarray(data, copy=True))


def overlaps(data: Array, out: Any) -> bool:
    """Whether `data` and `out` share storage, under any spelling of a path, or a Dask array reads `out`."""
    if is_lazy(data):
        leaves = (layer for name, layer in data.dask.layers.items() if name.startswith("original-"))
        return any(overlaps(leaf, out) for layer in leaves for leaf in layer.values() if hasattr(leaf, "shape"))
    if data is out or (_storage_identity(data) is not None and _storage_identity(data) == _storage_identity(out)):
        return True
    xp = engine_for(data).xp
    in_memory = not is_stored(data) and not is_stored(out)
    return in_memory and hasattr(xp, "may_share_memory") and bool(xp.may_share_memory(data, out))


def _storage_identity(array: Any) -> Any:
    """What identifies the storage of a Zarr array, an HDF5 dataset or a memory map; None for other arrays."""
    if hasattr(array, "store_path"):
        store = array.store_path.store
        inside = array.store_path.path
        on_disk = getattr(store, "root", None) or getattr(store, "path", None)
        if on_disk is not None and os.path.exists(on_disk):
            folder = os.path.join(on_disk, inside)
            return _file_identity(folder) if os.path.exists(folder) else (_file_identity(on_disk), inside)
        return id(store._store_dict) if hasattr(store, "_store_dict") else str(store), inside
    if hasattr(array, "id") and hasattr(array, "file"):
        return array.id  # HDF5 compares the objects that these stand for, whichever way their file was opened.
    return _file_identity(array.filename) if isinstance(array, np.memmap) and array.filename else None


def _file_identity(path: Any) -> tuple[int, int]:
    """The device and the inode, which are the same under every name of a file."""
    status = os.stat(path)
    return status.st_dev, status.st_ino
