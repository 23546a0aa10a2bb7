"""Where the denoised parts go."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.dtypes import is_complex, is_exact, result_type
from gpuwave._engines.select import is_lazy, is_stored, lives_on_host
from gpuwave._pieces.source import Source
from gpuwave._types import Array, Shape, Window


class Output:
    """The caller's `out`, or a new array beside the data."""

    def __init__(self, data: Array, out: Any) -> None:
        self._home, self._shape = engine_for(data), tuple(data.shape)
        self.dtype, self.array, self._on_host = result_type(self._home, data.dtype), out, lives_on_host(data)
        if out is not None:
            self._check(out)

    @property
    def grains(self) -> Shape | None:
        """The store's chunks: writing whole ones saves reading them back."""
        return getattr(self.array, "shards", None) or getattr(self.array, "chunks", None)

    def write(self, engine: Engine, index: Window, part: Array) -> None:
        if self._on_host:
            part = engine.to_host(part)
        if self.array is None and tuple(part.shape) == self._shape:
            self.array = np.ascontiguousarray(part) if self._on_host else part
            return
        if self.array is None:
            self.array = self._home.xp.empty(self._shape, dtype=self.dtype, device=self._home.device)
        self.array = self._home.assign(self.array, index, part)

    def _check(self, out: Any) -> None:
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


def apart_from(source: Source, out: Any, bounded: bool) -> Source:
    """Tiles read their neighbours' samples, so data that `out` overlaps are copied, unless memory is `bounded`."""
    data = source.data
    if out is None or not (data is out or _same_storage(data, out)):
        return source
    if bounded or is_stored(data):
        raise ValueError("out overlaps data, which tiles would overwrite while they read them; pass another array")
    with (home := engine_for(data)).working():
        return replace(source, data=home.xp.asarray(data, copy=True))


def _same_storage(data: Array, out: Any) -> bool:
    if is_stored(data):  # Zarr arrays have a store path; HDF5 datasets have an identifier.
        return any(getattr(data, name, 0) == getattr(out, name, 1) for name in ("store_path", "id"))
    if isinstance(data, np.memmap) and isinstance(out, np.memmap) and data.filename == out.filename:
        return True
    xp = engine_for(data).xp
    return hasattr(xp, "may_share_memory") and not is_stored(out) and bool(xp.may_share_memory(data, out))
