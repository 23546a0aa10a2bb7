"""The Numba engine: the portable primitives again, vectorised and threaded, for NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.blocks import KNOTS, MOMENTS, BlockPlan, Description
from gpuwave._engines.cpu import describing, filtering, shrinking, strips
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.cpu.threads import core_count, share
from gpuwave._engines.gains import Design, Network
from gpuwave._engines.portable import Engine
from gpuwave._engines.rules import RULES, aligned_limits
from gpuwave._engines.stencil import Stencil, around, resized
from gpuwave._types import Array, DType, Shape, Window

_SAMPLES_PER_THREAD = 1 << 16  # less work than this does not repay waking a thread
_STRIP = 1 << 13  # samples between the two passes over a plane
_PIECE = 1 << 17  # samples that NumPy gets at a time: its temporaries stay in cache, and its calls few


def _flat(x: np.ndarray) -> np.ndarray:
    """One array type for every input, so that each kernel compiles once per precision."""
    return x.ravel() if x.flags.writeable and x.flags.aligned else x.flatten()


def _geometry(length: int, inner: int, written: int, stencil: Stencil) -> tuple[int, ...]:
    placing = (stencil.step, stencil.dilation, int(stencil.wrap), stencil.offsets[0], stencil.offsets[-1])
    return (length, inner, written, *placing, int(stencil.sign(0)), int(stencil.sign(-1)))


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

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        bands = [POOL.empty((*x.shape[:-2], *lengths), x.dtype) for _ in range(4)]
        self._filter_plane(filtering.split_planes, x, (_flat(x), tuple(map(np.ravel, bands))), stencils, lengths)
        return bands

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        x = POOL.empty((*bands[0].shape[:-2], *lengths), bands[0].dtype)
        self._filter_plane(filtering.merge_planes, bands[0], (tuple(map(_flat, bands)), x.ravel()), stencils, lengths)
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

    def removed_by_gains(
        self,
        x: Array,
        design: Design,
        network: Network,
        precision: np.ndarray,
        local: Array | None,
        wrap: bool,
        advance: Callable[[float], None],
    ) -> Array:
        local = np.empty(0, x.dtype) if local is None else _flat(local)
        return strips.removed_by_gains(
            _flat(x), x.shape, design, network, precision, local, wrap, advance, self.workers
        )

    def gains_memory(self, design: Design, parts: int, length: int) -> tuple[int, int]:
        return parts, self.workers * strips.scratch_size(design, parts, length)

    def describe_blocks(
        self, x: Array, guide: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
    ) -> Description:
        (items, count, layers), size, lanes = x.shape[:3], x[0, 0].size, 128 // x.itemsize
        cells, numbers = layers * len(plan.cell_means), len(plan.bins) + len(plan.rings) + MOMENTS
        found = [np.zeros((items, count, length), x.dtype) for length in (numbers, 3 * len(KNOTS), cells)]
        arrays = _flat(x), _flat(guide), np.empty(0, x.dtype) if valid is None else valid.astype(x.dtype).ravel()
        tables, sizes = describing.tables_for(plan, x.dtype), (count, size, cells, len(plan.bins), numbers)

        def work(first: int, last: int) -> None:
            scratch = POOL.empty(((3 * size + 4 * cells + numbers) * lanes,), x.dtype)
            scratch.fill(0)
            describing.describe(first, last, (*arrays, *map(np.ravel, found), scratch), tables, ranges, KNOTS, sizes)

        share(work, -(-items * count // lanes), min(self.workers, x.size // (_SAMPLES_PER_THREAD // 2)))
        return Description(found[0], (found[1].sum(axis=1) / count).reshape(items, 3, -1), found[2])

    def over_curve(self, dividend: Array | None, x: Array, knots: np.ndarray, values: np.ndarray) -> Array:
        out, length = POOL.empty(x.shape, x.dtype), x.size // len(x)
        tables = np.stack([knots[:, :-1], 1 / np.diff(knots), values[:, :-1], values[:, 1:]], axis=2).astype(x.dtype)
        arrays = np.empty(0, x.dtype) if dividend is None else _flat(dividend), _flat(x), out.ravel(), tables
        self._run(shrinking.over_curve, len(x) * -(-length // shrinking.STRETCH), x.size, *arrays, length)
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
        geometry = _geometry(length, inner, written, stencil)
        self._run(kernel, jobs, arrays[0].size, *arrays, stencil.taps_as(arrays[0].dtype), geometry)

    def _filter_plane(
        self, kernel: Any, read: Array, arrays: Any, stencils: Sequence[Stencil], written: Sequence[int]
    ) -> None:
        (rows, columns), pair = read.shape[-2:], 2 * stencils[0].dilation
        height = min(-(-_STRIP // (columns * pair)) * pair, written[0])
        jobs = read.size // (rows * columns) * -(-written[0] // height)
        down, across = _geometry(rows, columns, written[0], stencils[0]), _geometry(columns, 1, written[1], stencils[1])
        taps = tuple(stencil.taps_as(read.dtype) for stencil in stencils)
        self._run(kernel, jobs, 3 * read.size, *arrays, taps, down, across, height)

    def _run(self, kernel: Callable[..., None], jobs: int, samples: int, *args: Any) -> None:
        workers = min(self.workers, samples // _SAMPLES_PER_THREAD)
        if workers <= 1:
            kernel(0, jobs, *args)
        else:
            share(lambda first, last: kernel(first, last, *args), jobs, workers)
