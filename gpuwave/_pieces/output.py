"""Where the denoised parts go."""

from typing import Any

import numpy as np

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.dtypes import is_complex, is_exact, result_type
from gpuwave._engines.select import is_lazy, lives_on_host
from gpuwave._pieces.chunks import chunk_shape, within_budget
from gpuwave._types import Array, Shape, Window


class Output:
    """Where the result is written: the caller's `out`, or else a new `array` beside the data."""

    def __init__(self, data: Array, out: Any, max_memory: int | None = None) -> None:
        self._max_memory = max_memory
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
        return chunk_shape(self.array)

    def write(self, engine: Engine, index: Window, part: Array) -> None:
        """Put a `part` of the result, which is on the engine's device, at `index`."""
        if self._on_host:
            part = engine.to_host(part)
        if self.array is None and tuple(part.shape) == self._shape:
            self.array = np.ascontiguousarray(part) if self._on_host else part
            return
        if self.array is None:
            self.array = self._home.xp.empty(self._shape, dtype=self.dtype, device=self._home.device)
        if self.grains:
            within_budget(self.array, self._max_memory)[index] = part
        else:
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
