"""The Numba engine: the portable primitives again, vectorised and threaded, for NumPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.blocks import BY_KNOT, KNOTS, MOMENTS, BlockPlan, Description
from gpuwave._engines.cpu import describing, passes, replaying, shrinking, strips
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.cpu.taping import tape_of
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, core_count, share
from gpuwave._engines.gains import Design, Network
from gpuwave._engines.portable import Engine
from gpuwave._engines.regions import Padding
from gpuwave._engines.rules import RULES, aligned_limits
from gpuwave._engines.stencil import Stencil, around, box, resized
from gpuwave._types import Array, DType, Shape, Window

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

    def item_by_item(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Sequence[Array]:
        items, dtype = len(arrays[0]), arrays[0].dtype
        tape = tape_of(function, tuple(x.shape[1:] for x in arrays), dtype)
        given = np.concatenate([x.reshape(items, -1) for x in arrays], axis=1, dtype=dtype)
        found = np.empty((items, tape.results[-1][1]), dtype)

        def work(first: int, last: int) -> None:
            replaying.replay(first, last, tape.steps, POOL.empty((tape.scratch,), dtype), tape.constants, given, found)

        share(work, items, min(self.workers, items * tape.scratch // SAMPLES_PER_THREAD))
        return [found[:, start:stop].reshape(items, *shape) for start, stop, shape in tape.results]

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        if not passes.can_run(stencil, False):
            return super().split(x, axis, stencil, length)
        return passes.run([_flat(x)], x.shape, axis, [stencil], [length], False, self.workers)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        if not passes.can_run(stencil, True):
            return super().merge(bands, axis, stencil, length)
        return passes.run([*map(_flat, bands)], bands[0].shape, axis, [stencil], [length], True, self.workers)[0]

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        if not passes.can_fuse(stencils, False, x.shape[-1]) or len(stencils[0].taps) != len(stencils[1].taps):
            return super().split_plane(x, stencils, lengths)
        return passes.run([_flat(x)], x.shape, x.ndim - 2, stencils, lengths, False, self.workers)

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        shape = bands[0].shape
        if not passes.can_fuse(stencils, True, shape[-1]):
            return super().merge_plane(bands, stencils, lengths)
        return passes.run([*map(_flat, bands)], shape, len(shape) - 2, stencils, lengths, True, self.workers)[0]

    def local_mean(self, x: Array, window: Sequence[tuple[int, int]], wrap: bool) -> Array:
        if len(window) < 2 or not all(radius for radius, _ in window[-2:]):
            return super().local_mean(x, window, wrap)
        x = super().local_mean(x, [*window[:-2], (0, 1), (0, 1)], wrap)
        return self.split_plane(x, [box(*along, wrap) for along in window[-2:]], x.shape[-2:])[0]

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

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        if valid is not None or x.shape[-1] < 2:
            return super().ranges(x, valid)
        out = np.empty((len(x), 2, 2), x.dtype)
        self._run(
            shrinking.ranges, len(x), x.size, _flat(x).view(f"i{x.itemsize}"), out.view(f"i{x.itemsize}"), x.shape[-1]
        )
        return out.transpose(1, 2, 0)

    def valid_samples(
        self, parts: list[Array], mask: Array | None, fence: np.ndarray | None, padding: Padding, wrap: bool
    ) -> Array | None:
        if mask is None and fence is not None and not padding.values.size:  # Mostly all are, which is quicker to see.
            rows = [x.reshape(len(x), -1) for x in parts if x.flags.c_contiguous]
            if len(rows) == len(parts) and all(((x.min(1) >= fence[0]) & (x.max(1) <= fence[1])).all() for x in rows):
                return None
        return super().valid_samples(parts, mask, fence, padding, wrap)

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
        found = [np.zeros((items, count, length), x.dtype) for length in (numbers + BY_KNOT, cells)]
        arrays = _flat(x), _flat(guide), np.empty(0, x.dtype) if valid is None else valid.astype(x.dtype).ravel()
        tables, sizes = describing.tables_for(plan, x.dtype), (count, size, cells, len(plan.bins), numbers)

        def work(first: int, last: int) -> None:
            scratch = POOL.empty(((3 * size + 4 * cells + numbers) * lanes,), x.dtype)
            scratch.fill(0)
            describing.describe(first, last, (*arrays, *map(np.ravel, found), scratch), tables, ranges, KNOTS, sizes)

        share(work, -(-items * count // lanes), min(self.workers, x.size // (SAMPLES_PER_THREAD // 2)))
        return Description(*found)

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

    def _run(self, kernel: Callable[..., None], jobs: int, samples: int, *args: Any) -> None:
        workers = min(self.workers, samples // SAMPLES_PER_THREAD)
        if workers <= 1:
            kernel(0, jobs, *args)
        else:
            share(lambda first, last: kernel(first, last, *args), jobs, workers)
