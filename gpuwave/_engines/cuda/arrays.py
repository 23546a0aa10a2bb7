"""The portable engine on CuPy: devices, transfers and memory, with none of our kernels."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpuwave._engines.portable import Engine
from gpuwave._types import Array


class CupyEngine(Engine):
    """The engine of plain CuPy operations."""

    name = "cuda (portable)"
    widest = np.dtype(np.float64)
    index_type = np.dtype(np.int64)

    def __init__(self, device: int) -> None:
        import array_api_compat.cupy as xp
        import cupy

        super().__init__(xp, cupy.cuda.Device(device))
        self._cupy = cupy
        self.out_of_memory = (MemoryError,)

    @property
    def place(self) -> str:
        return f"cuda:{self.device.id}"

    def working(self) -> AbstractContextManager[Any]:
        # A new object each time: a `Device` keeps its own stack of the devices to go back to.
        return self._cupy.cuda.Device(self.device.id)

    def free_memory(self) -> int:
        pool = self._cupy.get_default_memory_pool()
        free, limit = self.device.mem_info[0] + pool.free_bytes(), pool.get_limit()
        return min(free, limit - pool.used_bytes()) if limit else free

    def release_memory(self) -> None:
        with self.working():
            self._cupy.get_default_memory_pool().free_all_blocks()

    def adopt(self, x: Array) -> Array:
        if isinstance(x, np.ndarray) and x.dtype.char in "gG":  # CuPy has no long doubles.
            x = x.astype(complex if x.dtype.kind == "c" else float)
        return super().adopt(x)

    def to_host(self, x: Array) -> np.ndarray:
        return self._cupy.asnumpy(x)
