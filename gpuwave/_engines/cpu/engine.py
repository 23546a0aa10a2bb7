"""The Numba engine: the portable primitives again, vectorised and threaded, for NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cpu import filtering, planes, shrinking
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.cpu.threads import core_count, share
from gpuwave._engines.planes import PlaneStep
from gpuwave._engines.portable import Engine
from gpuwave._engines.rules import RULES, aligned_limits
from gpuwave._engines.stencil import Stencil, around, resized
from gpuwave._types import Array, DType, Shape, Window

_SAMPLES_PER_THREAD = 1 << 16  # less work than this does not repay waking a thread
_PIECE = 1 << 17  # samples that NumPy gets at a time: its temporaries stay in cache, and its calls few


def _flat(x: np.ndarray) -> np.ndarray:
    """One array type for every input, so that each kernel compiles once per precision."""
    return x.ravel() if x.flags.writeable and x.flags.aligned else x.flatten()


def _pieces(shape: Shape) -> list[Window]:
    axis = next(axis for axis in range(len(shape)) if prod(shape[axis + 1 :]) <= _PIECE)
    stride = _PIECE // prod(shape[axis + 1 :])
    return [
        (*(slice(i, i + 1) for i in outer), slice(start, start + stride))
        for outer in np.ndindex(shape[:axis])
        for start in range(0, shape[axis], stride)
    ]


def _piece_of(x: np.ndarray, piece: Window) -> np.ndarray:
    return x[tuple(part if length > 1 else slice(None) for part, length in zip(piece, x.shape, strict=False))]


@lru_cache(maxsize=64)
def _plane_arguments(step: PlaneStep, dtype: np.dtype) -> tuple[Any, ...]:
    """The taps, signs, rule and geometry of a step, as its kernel takes them."""
    signs = np.ones((3, 1 + max(len(merge.taps) for merge in step.merges)), dtype)
    for axis, merge in enumerate(step.merges):
        signs[axis, 1 : 1 + len(merge.taps)] = [merge.sign(c) for c in range(len(merge.taps))]
    geometry = (int(step.wrap), *(split.dilation for split in step.splits), *step.windows)
    taps = tuple(stencil.taps_as(dtype) for stencil in (*step.splits, *step.merges))
    return taps, signs, np.array(step.weights_of_sums, dtype), geometry


class CpuEngine(Engine):
    """The engine for NumPy arrays."""

    name = "cpu"
    temporaries = 0
    group_size = 1 << 21
    widest = np.dtype(np.float64)
    index_type = np.dtype(np.intp)

    def __init__(self, workers: int | None = None) -> None:
        super().__init__(np, "cpu")
        self.workers = workers or core_count()

    def working(self) -> AbstractContextManager[Any]:
        return POOL.hold()

    def free_memory(self) -> int:
        return free_host_memory()

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return np.asarray(values, dtype)

    def adopt(self, x: Array) -> Array:
        return x

    def to_host(self, x: Array) -> np.ndarray:
        return x

    def pointwise(self, function: Callable[..., Array], *arrays: Array) -> Array:
        if arrays[0].size <= 2 * _PIECE:
            return function(*arrays)
        pieces = _pieces(arrays[0].shape)
        corner = (slice(1),) * arrays[0].ndim
        out = POOL.empty(arrays[0].shape, function(*(x[corner] for x in arrays)).dtype)

        def work(first: int, last: int) -> None:
            for piece in pieces[first:last]:
                out[piece] = function(*(_piece_of(x, piece) for x in arrays))

        share(work, len(pieces), self.workers)
        return out

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        shape = resized(x.shape, axis, length)
        bands = [POOL.empty(shape, x.dtype) for _ in range(len(stencil.taps))]
        kernels = filtering.split_lines, filtering.split_rows
        self._filter(kernels, (_flat(x), bands[0].ravel(), bands[-1].ravel()), x.shape, axis, stencil, length)
        return bands

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        shape = bands[0].shape
        x = POOL.empty(resized(shape, axis, length), bands[0].dtype)
        kernels = filtering.merge_lines, filtering.merge_rows
        self._filter(kernels, (_flat(bands[0]), _flat(bands[-1]), x.ravel()), shape, axis, stencil, length)
        return x

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        outer, length, inner = around(x.shape, axis)
        out = POOL.empty(resized(x.shape, axis, len(positions)), x.dtype)
        self._run(
            shrinking.resample,
            outer * len(positions),
            out.size,
            _flat(x),
            out.ravel(),
            positions,
            length,
            inner,
        )
        return out

    def removed(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        limits = [_flat(limit) for limit in aligned_limits(np, x, threshold, upper)]
        rows = len(x) if limits[0].size < x.size else 1
        out, length = POOL.empty(x.shape, x.dtype), x.size // rows
        jobs = rows * -(-length // shrinking.STRETCH)
        self._run(shrinking.removed, jobs, x.size, _flat(x), *limits, out.ravel(), RULES.index(rule), length)
        return out

    def removed_in_planes(
        self,
        x: Array,
        step: PlaneStep,
        precision: Array,
        local: Array | None,
        coarse: Array | None,
        low: bool,
    ) -> Array:
        if step.parts(x) > 1:
            return super().removed_in_planes(x, step, precision, local, coarse, low)
        out = POOL.empty((1, *x.shape[1:]), x.dtype)
        arrays = tuple(np.empty(0, x.dtype) if a is None else _flat(a) for a in (x, precision, local, coarse, out))
        taps, signs, rule, geometry = _plane_arguments(step, x.dtype)
        geometry = (*x.shape[3:], x.shape[2], int(low), *geometry)
        work = out.size * precision[0].size // 4
        self._run(planes.removed_in_planes, out.size // x.shape[4], work, arrays, taps, signs, rule, geometry)
        return out

    def dot(self, x: Array, y: Array) -> Array:
        out = np.empty((len(x), 1))
        self._run(shrinking.dot, len(x), x.size, _flat(x), _flat(y), out.ravel(), x.shape[1])
        return out

    def median_magnitude(self, x: Array, count: Array) -> Array:
        if count.min() != count.max():
            return super().median_magnitude(x, count)
        sizes, top = np.abs(x), x.shape[1] - 1 - int(count[0, 0] - 1) // 2
        sizes.partition(top, axis=1)
        upper = sizes[:, top : top + 1]
        lower = upper if count[0, 0] % 2 else sizes[:, :top].max(axis=1, keepdims=True)
        return lower + (upper - lower) / 2

    def totals_below(self, bins: Array, weights: Array, count: int) -> tuple[Array, Array]:
        slots = (bins + (1 + (count + 1) * np.arange(len(bins)))[:, None]).ravel()
        totals = np.array([np.bincount(slots, w, len(bins) * (count + 1)) for w in (None, weights.ravel())], float)
        totals = totals.reshape(2, len(bins), count + 1)
        totals[..., 0] = 0
        return tuple(totals.cumsum(axis=2))

    def _filter(self, kernels: Any, arrays: Any, shape: Shape, axis: int, stencil: Stencil, written: int) -> None:
        outer, length, inner = around(shape, axis)
        if inner == 1:
            kernel, jobs = kernels[0], outer * -(-written // filtering.STRETCH)
        else:
            kernel, jobs = kernels[1], outer * written * -(-inner // filtering.STRETCH)
        placing = (stencil.step, stencil.dilation, int(stencil.wrap), stencil.offsets[0], stencil.offsets[-1])
        geometry = (length, inner, written, *placing, int(stencil.sign(0)), int(stencil.sign(-1)))
        self._run(kernel, jobs, arrays[0].size, *arrays, stencil.taps_as(arrays[0].dtype), geometry)

    def _run(self, kernel: Callable[..., None], jobs: int, samples: int, *args: Any) -> None:
        workers = min(self.workers, samples // _SAMPLES_PER_THREAD)
        if workers <= 1:
            kernel(0, jobs, *args)
        else:
            share(lambda first, last: kernel(first, last, *args), jobs, workers)
