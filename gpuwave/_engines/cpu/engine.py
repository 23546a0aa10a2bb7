"""The Numba engine: the portable primitives again, vectorised and threaded, for NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpuwave._engines.cpu import blocks, filter_passes, gain_strips, traces
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.chunks import CHUNK, chunk_of, chunks_of
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.context import CpuContextPrimitives
from gpuwave._engines.cpu.histograms import CpuHistogramPrimitives
from gpuwave._engines.cpu.launcher import JOB_SIZE, flat, flat_or_empty
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.cpu.products import CpuProductPrimitives
from gpuwave._engines.cpu.regions import CpuRegionPrimitives
from gpuwave._engines.cpu.threads import core_count, share, threads_for
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.portable.noise import BlockPlan, BlockStatistics
from gpuwave._engines.rules import RULES, aligned_thresholds
from gpuwave._engines.stencil import Stencil, outer_length_inner, resized
from gpuwave._types import Array, DType, Shape

_REMOVED_BY_RULE = Kernel("elementwise", "removed_by_rule")
_DOT = Kernel("elementwise", "dot")
_DIVIDE_BY_CURVE = Kernel("elementwise", "divide_by_curve")
_RESAMPLE = Kernel("elementwise", "resample")


def _as_tuple(results: Any) -> tuple:
    """What an elementwise function returned, as a tuple."""
    return results if isinstance(results, tuple) else (results,)


class CpuEngine(CpuHistogramPrimitives, CpuContextPrimitives, CpuRegionPrimitives, CpuProductPrimitives):
    """The engine for NumPy arrays, on `workers` threads. The portable engine says what each primitive does."""

    name = "cpu"
    runs_traces = True
    temporaries = 0
    group_size = 1 << 21  # 8 MB of floats: enough to share among threads, and little to allocate
    widest_float = np.dtype(np.float64)
    index_type = np.dtype(np.intp)

    # Arrays and memory

    def device_context(self) -> AbstractContextManager[Any]:
        """The context to compute in, within which the pool of buffers holds on to its memory."""
        return POOL.hold()

    def free_memory(self) -> int:
        """The bytes of host memory that are left."""
        return free_host_memory()

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """`values` as a NumPy array."""
        return np.asarray(values, dtype)

    def adopt(self, x: Array) -> Array:
        """A caller's array as it is, since it is NumPy's already."""
        return x

    def to_host(self, x: Array) -> np.ndarray:
        """`x` as it is, since it is on the host already."""
        return x

    def replaced(self, x: Array, index: np.ndarray, values: Array) -> Array:
        """A copy of the flat array `x`, with `values` at `index`."""
        copy = POOL.empty(x.shape, x.dtype)
        copy[...] = x
        copy[index] = values
        return copy

    def concat(self, parts: Sequence[Array], axis: int) -> Array:
        """The `parts`, joined along `axis`. Along the first, threads copy them into recycled memory."""
        if axis or any(part.dtype != parts[0].dtype or part.shape != parts[0].shape for part in parts):
            return super().concat(parts, axis)
        out = POOL.empty((len(parts), *parts[0].shape), parts[0].dtype)

        def work(first: int, last: int) -> None:
            for i in range(first, last):
                out[i] = parts[i]

        self.run_jobs(work, len(parts), out.size)
        return out.reshape(len(parts) * len(parts[0]), *parts[0].shape[1:])

    def reshape(self, x: Array, shape: Shape, copy: bool | None = None) -> Array:
        """`x` in another shape. A large copy is shared among the threads."""
        if x.size < 2 * CHUNK or copy is False or (x.flags.c_contiguous and not copy):
            return super().reshape(x, shape, copy)
        return self.pointwise(lambda chunk: chunk, x).reshape(shape)

    def pointwise(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Call an elementwise `function` on the `arrays`. Large ones go through it in chunks, on all threads."""
        if arrays[0].size < 2 * CHUNK:
            return function(*arrays)
        chunks = chunks_of(arrays[0].shape)
        corner = (slice(1),) * arrays[0].ndim
        at_corner = function(*(x[corner] for x in arrays))
        outs = tuple(POOL.empty(arrays[0].shape, x.dtype) for x in _as_tuple(at_corner))

        def work(first: int, last: int) -> None:
            for chunk in chunks[first:last]:
                operands = [chunk_of(x, chunk) for x in arrays]
                if isinstance(function, np.ufunc):  # It needs no temporary.
                    function(*operands, out=outs[0][chunk])
                    continue
                results = function(*operands)
                for out, result in zip(outs, _as_tuple(results), strict=True):
                    out[chunk] = result

        share(work, len(chunks), threads_for(len(chunks), self.workers))
        return outs if isinstance(at_corner, tuple) else outs[0]

    def map_items(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> list[np.ndarray]:
        """Call ``function(engine, *arrays)`` on arrays of shape (items, ...), by tracing it and running the trace."""
        return traces.run_traced(function, arrays, self.workers)

    # Transforms

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Analysis: filter `x` along `axis` into one band of `length` for each channel of the `stencil`."""
        if not filter_passes.can_run(stencil, is_merge=False):
            return super().split(x, axis, stencil, length)
        return filter_passes.run([flat(x)], x.shape, axis, [stencil], [length], self.workers, is_merge=False)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Synthesis: filter the `bands` along `axis` and add them, to `length` samples."""
        if not filter_passes.can_run(stencil, is_merge=True):
            return super().merge(bands, axis, stencil, length)
        sources = [flat(band) for band in bands]
        return filter_passes.run(sources, bands[0].shape, axis, [stencil], [length], self.workers, is_merge=True)[0]

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        """Analysis along the last two axes, into bands of those `lengths`."""
        same_channels = len(stencils[0].taps) == len(stencils[1].taps)
        if not same_channels or not filter_passes.can_fuse(stencils, x.shape[-1], is_merge=False):
            return super().split_plane(x, stencils, lengths)
        return filter_passes.run([flat(x)], x.shape, x.ndim - 2, stencils, lengths, self.workers, is_merge=False)

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        """Synthesis of four bands along the last two axes, to those `lengths`."""
        shape = bands[0].shape
        if not filter_passes.can_fuse(stencils, shape[-1], is_merge=True):
            return super().merge_plane(bands, stencils, lengths)
        sources = [flat(band) for band in bands]
        return filter_passes.run(sources, shape, len(shape) - 2, stencils, lengths, self.workers, is_merge=True)[0]

    # Statistics

    def removed_by_rule(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        """The part of `x` that a threshold rule takes away. Only the firm rule reads `upper`."""
        threshold, upper = map(flat, aligned_thresholds(np, x, threshold, upper))
        rows = len(x) if threshold.size < x.size else 1
        length = x.size // rows
        out = POOL.empty(x.shape, x.dtype)
        jobs = rows * -(-length // JOB_SIZE)
        arguments = flat(x), threshold, upper, out.ravel(), RULES.index(rule), length
        self.run_jobs(_REMOVED_BY_RULE, jobs, x.size, *arguments)
        return out

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of products along each row, as a column of float64."""
        out = np.empty((len(x), 1))
        self.run_jobs(_DOT, len(x), x.size, flat(x), flat(y), out.ravel(), x.shape[1])
        return out

    def sums_by_bin(self, x: Array, bins: np.ndarray, count: int) -> np.ndarray:
        """The sums of each row's entries in `count` bins, as (rows, count)."""
        return np.array([np.bincount(bins, row, count) for row in x])

    def median_magnitude(self, x: Array, count: Array) -> Array:
        """The median of each row's `count` largest magnitudes: by selection, if all rows have the same `count`."""
        if count.min() != count.max():
            return super().median_magnitude(x, count)
        magnitudes = np.abs(x)
        middle = x.shape[1] - 1 - int(count[0, 0] - 1) // 2
        magnitudes.partition(middle, axis=1)
        upper = magnitudes[:, middle : middle + 1]
        lower = upper if count[0, 0] % 2 else magnitudes[:, :middle].max(axis=1, keepdims=True)
        return lower + (upper - lower) / 2

    # Noise

    def describe_blocks(
        self, x: Array, brightness: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
    ) -> BlockStatistics:
        """The statistics of each block of `x`, which is (items, blocks, layers, rows, columns)."""
        valid = np.empty(0, x.dtype) if valid is None else valid.astype(x.dtype).ravel()
        return blocks.describe_blocks(flat(x), x.shape, flat(brightness), valid, ranges, plan, self.workers)

    def divide_by_curve(self, dividend: Array | None, x: Array, knots: np.ndarray, values: np.ndarray) -> Array:
        """`dividend` (1 if None) over each item's piecewise linear curve of `knots` and `values`, evaluated at `x`."""
        segments = np.stack([knots[:, :-1], 1 / np.diff(knots), values[:, :-1], values[:, 1:]], axis=2)
        out = POOL.empty(x.shape, x.dtype)
        length = x.size // len(x)
        jobs = len(x) * -(-length // JOB_SIZE)
        arrays = flat_or_empty(dividend, x.dtype), flat(x), out.ravel(), segments.astype(x.dtype)
        self.run_jobs(_DIVIDE_BY_CURVE, jobs, x.size, *arrays, length)
        return out

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        """Interpolate `x` linearly along `axis`, at `positions`."""
        outer, length, inner = outer_length_inner(x.shape, axis)
        out = POOL.empty(resized(x.shape, axis, len(positions)), x.dtype)
        jobs = outer * len(positions)
        self.run_jobs(_RESAMPLE, jobs, out.size, flat(x), out.ravel(), positions, length, inner)
        return out

    # The default's gains

    def removed_by_gains(
        self,
        x: Array,
        architecture: GainArchitecture,
        weights: GainWeights,
        precision: np.ndarray,
        relative_precision: Array | None,
        wrap: bool,
        progress: Callable[[float], None],
        data: Array | None = None,
        carry: np.ndarray | None = None,
    ) -> Array:
        """What the default removes from `x`, which is (parts, items, planes, rows, columns).

        A program streams down each plane, so that no band is ever stored.
        """
        samples = flat(x)
        inputs = samples, samples if data is None else flat(data), flat_or_empty(relative_precision, x.dtype)
        return gain_strips.removed_by_gains(
            inputs, x.shape, architecture, weights, precision, carry, wrap, progress, self.workers
        )

    def gains_memory(self, architecture: GainArchitecture, parts: int, length: int) -> tuple[int, int]:
        """The floats that `removed_by_gains` holds: for each sample, and for rows of `length`."""
        return parts, (self.workers or core_count()) * gain_strips.scratch_size(architecture, parts, length)
