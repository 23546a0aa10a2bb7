"""The portable engine on CuPy: devices, transfers and memory, with none of our kernels."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.stencil import outer_length_inner, resized
from gpuwave._types import Array, DType

_SCATTER_THREADS = 1 << 16  # about as many as a large card runs at once
_OUT_OF_MEMORY = 2  # the status, in both the driver and the runtime


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error from CuPy means that the device is full.

    Only CuPy's pool raises MemoryError, but making a context or loading a kernel can run out too.
    """
    return isinstance(error, MemoryError) or getattr(error, "status", None) == _OUT_OF_MEMORY


@cache
def _matrix_product() -> Any:
    """An elementwise kernel for `apply_matrix`. CuPy's own product needs cuBLAS, which the extras do not install."""
    import cupy

    return cupy.ElementwiseKernel(
        "raw T x, raw T matrix, int64 length, int64 inner, int64 written",
        "T y",
        """const long long row = i / inner, first = row / written * length * inner + i % inner;
        y = 0;
        for (long long k = 0; k < length; ++k) y += matrix[row % written * length + k] * x[first + k * inner];""",
        "matrix_product",
    )


@cache
def _partial_scatter() -> Any:
    """An elementwise kernel for `scatter_matrix`. It writes (strips, rows, rows), from `x` as (length, rows)."""
    import cupy

    return cupy.ElementwiseKernel(
        "raw T x, raw T weights, int64 rows, int64 length, int64 period, int64 strip",
        "float64 sum",
        """const long long first = i / (rows * rows) * strip, row = i / rows % rows, column = i % rows;
        sum = 0;
        for (long long k = first, w = first % period; k < min(first + strip, length); ++k) {
            sum += (double)weights[w] * x[k * rows + row] * x[k * rows + column];
            w = w + 1 < period ? w + 1 : 0;
        }""",
        "partial_scatter",
    )


@cache
def _add_to_bins() -> Any:
    """An elementwise kernel for `sums_by_bin`, on (rows, length) samples."""
    import cupy

    body = "atomicAdd(&sums[i / length * count + bins[i % length]], (double)x)"
    return cupy.ElementwiseKernel("T x, raw int32 bins, int64 length, int64 count", "raw float64 sums", body, "to_bins")


@cache
def _list_marked() -> Any:
    """An elementwise kernel for `flat_indices`. It appends each to the `places`, in no order."""
    import cupy

    body = "if (mask) places[atomicAdd(&count[0], 1ull)] = i"
    return cupy.ElementwiseKernel("bool mask", "raw uint64 count, raw int64 places", body, "list_marked")


class CupyEngine(Engine):
    """The engine of plain CuPy operations, on the CUDA device of that number."""

    name = "cuda (portable)"
    widest_float = np.dtype(np.float64)
    index_type = np.dtype(np.int64)
    out_of_memory = (MemoryError,)

    def __init__(self, device: int) -> None:
        import array_api_compat.cupy as xp
        import cupy

        super().__init__(xp, cupy.cuda.Device(device))
        self.cupy = cupy
        self.pools = [cupy.get_default_memory_pool()]

    @property
    def device_name(self) -> str:
        """The device, as the `device` argument would name it."""
        return f"cuda:{self.device.id}"

    @contextmanager
    def device_context(self) -> Iterator[None]:
        """Make the device current, and turn CUDA's reports of a full device into MemoryError."""
        try:
            # A new object each time: a `Device` keeps its own stack of the devices to go back to.
            with self.cupy.cuda.Device(self.device.id):
                yield
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise MemoryError(f"{self.device_name} is out of memory") from error
            raise

    def free_memory(self) -> int:
        """The bytes that are free on the device or in CuPy's pool, within that pool's limit."""
        pool = self.cupy.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        limit = pool.get_limit()
        return min(free, limit - pool.used_bytes()) if limit else free

    def release_memory(self) -> None:
        """Give the pools' cached memory back to the device."""
        with suppress(MemoryError), self.device_context():  # A device too full to start on holds nothing of ours.
            for pool in self.pools:
                pool.free_all_blocks()

    def without_pool(self) -> AbstractContextManager[Any]:
        """The context in which CuPy calls ``cudaMalloc`` for each array."""
        return self.cupy.cuda.using_allocator(None)

    def unpooled(self, x: Array) -> Array:
        """A copy of `x` outside the pool, where it might pin a block many times its size."""
        with self.device_context(), self.without_pool():
            return x.copy()

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """`values` on the device."""
        if isinstance(values, self.cupy.ndarray):
            return super().asarray(values, dtype)
        # `cupy.asarray` would go through pinned memory, which it then keeps.
        on_host = np.asarray(values, dtype, order="C")
        on_device = self.cupy.empty(on_host.shape, on_host.dtype)
        on_device.set(on_host)
        return on_device

    def adopt(self, x: Array) -> Array:
        """A caller's array, NumPy's or CuPy's, on the device."""
        if isinstance(x, np.ndarray) and x.dtype.char in "gG":  # CuPy has no long doubles.
            x = x.astype(complex if x.dtype.kind == "c" else float)
        return super().adopt(x)

    def to_host(self, x: Array) -> np.ndarray:
        """`x` as a NumPy array. This waits for the device."""
        return x.get()

    def take(self, x: Array, index: np.ndarray, axis: int) -> Array:
        """The entries at `index` along `axis`. The index crosses the bus in 32 bits, if it fits in them."""
        return super().take(x, index.astype(np.int32) if x.shape[axis] < 1 << 31 else index, axis)

    def flat_indices(self, mask: Array) -> np.ndarray:
        """Where in the flattened `mask` it is true, in order. Only those places are fetched."""
        count = self.cupy.zeros(1, np.uint64)
        places = self.cupy.empty(mask.size, np.int64)
        _list_marked()(mask, count, places)
        return np.sort(self.to_host(places[: self.to_host(count)[0]]))

    def sums_by_bin(self, x: Array, bins: np.ndarray, count: int) -> np.ndarray:
        """The sums of each row's entries in `count` bins, as (rows, count). They are fetched in the type of `x`."""
        sums = self.cupy.zeros((len(x), count), np.float64)
        _add_to_bins()(x, self.asarray(bins, np.int32), len(bins), count, sums)
        return self.to_host(sums.astype(x.dtype, copy=False)).astype(float)

    def replaced(self, x: Array, index: np.ndarray, values: Array) -> Array:
        """A copy of the flat array `x`, with `values` at `index`."""
        copy = x.copy()
        copy[self.asarray(index)] = values
        return copy

    def apply_matrix(self, x: Array, matrix: np.ndarray, axis: int) -> Array:
        """Multiply every line of `x` along `axis` by a small matrix."""
        _, length, inner = outer_length_inner(x.shape, axis)
        out = self.cupy.empty(resized(x.shape, axis, len(matrix)), x.dtype)
        return _matrix_product()(x, self.asarray(matrix, x.dtype), length, inner, len(matrix), out)

    def scatter_matrix(self, x: Array, weights: Array) -> np.ndarray:
        """The weighted sums of products of the rows of `x`, which is (outer, rows, ...). This waits for the device."""
        rows = x.shape[1]
        length = x.size // rows
        # With the rows last, neighbouring threads read neighbouring samples.
        transposed = self.cupy.ascontiguousarray(self.cupy.moveaxis(x, 1, -1))
        strip = max(-(-length * rows**2 // _SCATTER_THREADS), rows)
        sums = self.cupy.empty((-(-length // strip), rows, rows), np.float64)
        _partial_scatter()(transposed, self.cupy.ascontiguousarray(weights), rows, length, weights.size, strip, sums)
        return self.to_host(sums.sum(axis=0))
