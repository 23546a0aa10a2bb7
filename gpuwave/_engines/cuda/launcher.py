"""Launch kernels, and keep their tables on the device between calls."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpuwave._engines.cuda.arrays import CupyEngine
from gpuwave._engines.cuda.fusion import fused_call, traceable_namespace
from gpuwave._engines.cuda.variants import MAX_SIZE, OPTIONS, PIECE, Variant, by_value, variant_of
from gpuwave._engines.waiting import announce
from gpuwave._types import Array, DType, Shape

COMPILING = logging.getLogger("gpuwave.compiling")  # It is told of each kernel that is new to the process.
LONGEST_TABLE = 1 << 12  # entries; longer ones are not worth keeping on the device
_LONGEST_LOAD = 0.2  # seconds to read a kernel from disk; most take longer than this to compile
_MOST_TABLES = 256  # kept for one owner; when there are more, all are dropped
_ANY = np.dtype(np.float32)  # the precision of a kernel that has none


class _GatheredAxis(NamedTuple):
    """One axis of a gather."""

    length: int  # in the result
    stride: int  # in the source, in bytes
    positions: np.ndarray | None  # in the source; None for all, in order


@lru_cache(maxsize=512)
def _kernel(cupy: Any, variant: Variant) -> Any:
    """CuPy's kernel for a variant. It is compiled, or read from CuPy's cache."""
    COMPILING.info("compiling %s, unless CuPy has it on disk", variant.kernel)
    kernel = cupy.RawKernel(variant.source, variant.kernel, options=OPTIONS)
    started = time.perf_counter()
    kernel.compile()
    # Only the time tells that CuPy did not have it. A program that follows the log has been told already.
    if time.perf_counter() - started > _LONGEST_LOAD and not COMPILING.isEnabledFor(logging.INFO):
        announce("compiling kernels for this GPU, which takes some seconds; they are kept for next time")
    return kernel


def blocks_for(length: int) -> int:
    """How many blocks of threads an elementwise kernel needs for a row of `length`."""
    return -(-length // PIECE)


def gathered_shape(shape: Shape, index: Sequence[np.ndarray | None]) -> Shape:
    """The shape of what `gather` selects from an array of `shape`."""
    return tuple(length if at is None else len(at) for length, at in zip(shape, index, strict=True))


def _needs_table(axes: list[_GatheredAxis]) -> bool:
    """Whether it takes more than one stride to step through some `axes`."""
    return len(axes) > 1 or any(axis.positions is not None for axis in axes)


def _byte_offsets(axes: list[_GatheredAxis]) -> np.ndarray:
    """Where each of the samples that are gathered along some `axes` lies."""
    offsets = np.zeros((), np.int64)
    for axis in axes:
        positions = np.arange(axis.length) if axis.positions is None else axis.positions.astype(np.int64)
        offsets = np.add.outer(offsets, axis.stride * positions)
    return offsets


class Launcher(CupyEngine):
    """The part of the CUDA engine that its primitives share. Kernels run on the caller's current stream."""

    def __init__(self, device: int) -> None:
        super().__init__(device)
        self.xp = traceable_namespace(self.xp)
        self._tables: dict[Hashable, Any] = {}
        self._tables_pool = self.cupy.cuda.MemoryPool()  # In the default one, a table would pin a large block.
        self.pools.append(self._tables_pool)

    def launch(self, kernel: str, dtype: DType, blocks: int, constants: dict[str, Any], /, **arguments: Any) -> None:
        """Launch `kernel` in so many `blocks`, compiled for `dtype` and `constants`. `arguments` go by their names."""
        self.start(variant_of(kernel, dtype, tuple(constants.items())), blocks, arguments)

    def start(self, variant: Variant, blocks: int, arguments: dict[str, Any]) -> None:
        """Launch a variant that has been chosen already."""
        if blocks:
            _kernel(self.cupy, variant)((blocks,), (variant.threads,), variant.bind(arguments))

    def over_items(self, kernel: str, x: Array, constants: dict[str, Any], /, **arguments: Any) -> None:
        """Launch an elementwise kernel on `x`, seen as (items, length)."""
        length = x.size // max(len(x), 1)
        self.launch(
            kernel, x.dtype, len(x) * blocks_for(length), constants, x=self.packed(x), length=length, **arguments
        )

    def pointwise(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Call an elementwise `function` on the `arrays`, as one kernel."""
        return fused_call(self.cupy, function, arrays)

    def empty(self, shape: Shape, dtype: DType) -> Array:
        """An uninitialised array on the current device."""
        return self.cupy.ndarray(shape, dtype)

    def cached_table(self, key: Hashable, make: Callable[[], np.ndarray], owner: dict | None = None) -> Array:
        """The table that `make` gives, on the device. It is uploaded once for each `key`.

        It lasts as long as the dict of its `owner`, or else until many more have come. Each stream and thread has its
        own, so none is read before it has arrived, or freed while it is in use.
        """
        tables = self._tables if owner is None else owner
        key = key, self.device.id, self.cupy.cuda.get_current_stream().ptr, threading.get_ident()
        if (table := tables.get(key)) is None:
            if len(tables) >= _MOST_TABLES:
                tables.clear()
            with self.cupy.cuda.using_allocator(self._tables_pool.malloc):
                table = tables[key] = self.asarray(make())
        return table

    def constant(self, values: np.ndarray) -> Array:
        """`values` on the device, where they are kept if they are few."""
        if values.size > LONGEST_TABLE:
            return self.asarray(values)
        return self.cached_table((values.dtype, values.shape, values.tobytes()), lambda: values)

    def counters(self, rows: int) -> Array:
        """A zero for each of the `rows`, by which a reduction counts its finished blocks. It leaves them at zero."""
        if rows > LONGEST_TABLE:
            return self.cupy.zeros(rows, np.uint32)
        return self.cached_table("counters", partial(np.zeros, LONGEST_TABLE, np.uint32))

    def packed(self, x: Array | None) -> Any:
        """`x` in C order, as kernels need it, copied only if it must be. None stays None."""
        return x if x is None or x.flags.c_contiguous else self._gathered(x, [None] * x.ndim)

    def reshape(self, x: Array, shape: Shape, copy: bool | None = None) -> Array:
        """`x` in another shape. Any copy is made by our own kernel."""
        return (self._gathered(x, [None] * x.ndim) if copy else self.packed(x)).reshape(shape)

    def gather(self, x: Array, index: Sequence[np.ndarray | None]) -> Array:
        """Select from `x` along every axis that has positions in `index`."""
        return x if all(positions is None for positions in index) else self._gathered(x, index)

    def _gathered(self, x: Array, index: Sequence[np.ndarray | None]) -> Array:
        """`gather`, always into a new array."""
        shape = gathered_shape(x.shape, index)
        if x.itemsize > 8 or not 0 < prod(shape) < MAX_SIZE:
            return super().gather(x, index).copy()
        out = self.empty(shape, x.dtype)
        self.gather_into(out, x, index)
        return out

    def gather_into(self, out: Array, x: Array, index: Sequence[np.ndarray | None]) -> None:
        """Write what `gather` selects from `x`, which may have any strides, to `out`.

        The kernel sees three axes: the last two that move, and all the others as one.
        """
        axes = map(_GatheredAxis, gathered_shape(x.shape, index), x.strides, index)
        moving = [axis for axis in axes if axis.length > 1 or axis.positions is not None]
        groups = moving[:-2], moving[-2:-1], moving[-1:]
        # For each of the three, the kernel takes a table's address or else a stride.
        layouts = [(0, group[0].stride if group else 0) for group in groups]
        if tabled := [i for i, group in enumerate(groups) if _needs_table(group)]:
            tables = self._offsets([groups[i] for i in tabled])
            address = tables.data.ptr
            for i in tabled:
                layouts[i] = address, 0
                address += tables.itemsize * prod(axis.length for axis in groups[i])
        rows, columns = (prod(axis.length for axis in group) for group in groups[1:])
        sizes = {"total": out.size, "rows": rows, "columns": columns, "size": x.itemsize}
        self.launch(
            "gather", _ANY, blocks_for(out.size), {}, x=x, out=out, axes=by_value(np.array(layouts, np.int64)), **sizes
        )

    def _offsets(self, groups: list[list[_GatheredAxis]]) -> Array:
        """The `_byte_offsets` of each of some `groups` of axes, one after the other on the device."""
        axes = [axis for group in groups for axis in group]
        key = tuple((length, stride, None if at is None else at.tobytes()) for length, stride, at in axes)
        return self.cached_table(
            (key, *map(len, groups)), lambda: np.concatenate(list(map(_byte_offsets, groups)), axis=None)
        )
