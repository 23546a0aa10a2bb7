"""The CUDA engine: the portable primitives again, as kernels. What those cannot take is left to plain CuPy."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np

from gpuwave._engines.blocks import BlockPlan, Description
from gpuwave._engines.cuda import describing, filtering, gains
from gpuwave._engines.cuda.launching import pieces
from gpuwave._engines.cuda.regions import Regions
from gpuwave._engines.cuda.variants import MOST_INDEX, THREADS
from gpuwave._engines.gains import Design, Network
from gpuwave._engines.limits import TINY
from gpuwave._engines.rules import RULES, aligned_limits
from gpuwave._engines.stencil import Stencil, around, fold, resized
from gpuwave._types import Array, Shape

_SEARCH_WORDS = 2 + THREADS // 2  # of 8 bytes, in the median's `Search`
_LONGEST_TABLE = 1 << 12  # entries; longer ones are not worth keeping


class CudaEngine(Regions):
    """The engine that launches our own kernels."""

    name = "cuda"
    temporaries = 9

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        if how := filtering.along_axis(True, x.shape, axis, stencil, length, x.dtype):
            return self._split(how, x, resized(x.shape, axis, length), len(stencil.taps))
        return super().split(x, axis, stencil, length)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        if how := filtering.along_axis(False, bands[0].shape, axis, stencil, length, bands[0].dtype):
            return self._merge(how, bands, resized(bands[0].shape, axis, length))
        return super().merge(bands, axis, stencil, length)

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        if how := filtering.in_planes(True, x.shape, tuple(stencils), tuple(lengths), x.dtype):
            return self._split(how, x, (*x.shape[:-2], *lengths), prod(len(stencil.taps) for stencil in stencils))
        return super().split_plane(x, stencils, lengths)

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        if how := filtering.in_planes(False, bands[0].shape, tuple(stencils), tuple(lengths), bands[0].dtype):
            return self._merge(how, bands, (*bands[0].shape[:-2], *lengths))
        return super().merge_plane(bands, stencils, lengths)

    def continued(self, x: Array, margins: Sequence[tuple[int, int]], wrap: bool) -> Array:
        axes = list(zip(x.shape, [*[(0, 0)] * (x.ndim - len(margins)), *margins], strict=True))
        if any(any(ends) and length + sum(ends) > _LONGEST_TABLE for length, ends in axes):
            return super().continued(x, margins, wrap)
        return self.gather(x, [fold(np.arange(-a, n + b), n, wrap) if a or b else None for n, (a, b) in axes])

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        if x.size // x.shape[axis] * len(positions) >= 4 * MOST_INDEX:
            return super().resample(x, axis, positions)
        return self._along("resample", x, axis, len(positions), positions=self._table(positions.astype(float)))

    def apply_matrix(self, x: Array, matrix: np.ndarray, axis: int) -> Array:
        if x.size // x.shape[axis] * len(matrix) >= 4 * MOST_INDEX:
            return super().apply_matrix(x, matrix, axis)
        return self._along("apply_matrix", x, axis, len(matrix), matrix=self._table(matrix.astype(x.dtype)))

    def describe_blocks(
        self, x: Array, guide: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
    ) -> Description:
        return describing.describe_blocks(self, x, guide, valid, ranges, plan)

    def over_curve(self, dividend: Array | None, x: Array, knots: np.ndarray, values: np.ndarray) -> Array:
        out, curves = self.empty(x.shape, x.dtype), self.asarray(np.stack([knots, values], axis=1), x.dtype)
        self.over_items(
            "over_curve", x, {"KNOTS": knots.shape[1]}, dividend=self.packed(dividend), curves=curves, out=out
        )
        return out

    def removed(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        out, limits = self.empty(x.shape, x.dtype), aligned_limits(self.xp, x, threshold, upper)
        lower, each = self.packed(limits[0]), limits[0].size > len(x)
        arrays = {"lower": lower, "upper": lower if upper is threshold else self.packed(limits[1]), "out": out}
        rows = self.packed(x).reshape(1, -1) if each else x
        self.over_items("removed", rows, {"RULE": RULES.index(rule), "EACH": int(each)}, **arrays)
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
        if not gains.fits(len(x), x.itemsize) or x.shape[3] * (x.shape[4] + THREADS) >= MOST_INDEX:
            return super().removed_by_gains(x, design, network, precision, local, wrap, advance)
        removed = gains.removed_by_gains(self, x, design, network, precision, local, wrap)
        advance(1.0)
        return removed

    def gains_memory(self, design: Design, parts: int, length: int) -> tuple[int, int]:
        # Complex data in double precision take the portable path.
        return super().gains_memory(design, parts, length) if parts > 1 else (gains.floats_held(design), 0)

    def dot(self, x: Array, y: Array) -> Array:
        out = self.empty((len(x), 1), np.float64)
        self.over_items("dot", x, {}, y=self.packed(y), out=out, **self._partial_sums(x))
        return out

    def bayes_threshold(self, x: Array, count: Array, sigma: Array) -> Array:
        out, columns = self.empty((len(x), 1), x.dtype), {"count": self.packed(count), "sigma": self.packed(sigma)}
        self.over_items("bayes_threshold", x, {"TINY": TINY}, out=out, **columns, **self._partial_sums(x))
        return out

    def median_magnitude(self, x: Array, count: Array) -> Array:
        out, searches = self.empty((len(x), 1), x.dtype), self.cupy.zeros((len(x), 2, _SEARCH_WORDS), np.uint64)
        arrays = {"count": self.packed(count), "searches": searches, "counters": self._counters(x), "out": out}
        x = self.packed(x)
        for byte in reversed(range(x.itemsize)):
            self.over_items("median_byte", x, {}, shift=8 * byte, **arrays)
        return out

    def _split(self, how: filtering.Filtering, x: Array, shape: Shape, count: int) -> list[Array]:
        bands = [self.empty(shape, x.dtype) for _ in range(count)]
        self.start(how.variant, how.blocks, {"x": self.packed(x), "bands": bands, **how.arguments})
        return bands

    def _merge(self, how: filtering.Filtering, bands: Sequence[Array], shape: Shape) -> Array:
        x = self.empty(shape, bands[0].dtype)
        self.start(how.variant, how.blocks, {"bands": [self.packed(band) for band in bands], "x": x, **how.arguments})
        return x

    def _along(self, kernel: str, x: Array, axis: int, written: int, **tables: Array) -> Array:
        (_, length, inner), out = around(x.shape, axis), self.empty(resized(x.shape, axis, written), x.dtype)
        sizes = {"total": out.size, "length": length, "inner": inner, "written": written}
        self.launch(kernel, x.dtype, pieces(out.size), {}, x=self.packed(x), out=out, **sizes, **tables)
        return out

    def _table(self, values: np.ndarray) -> Array:
        if values.size > _LONGEST_TABLE:
            return self.asarray(values)
        return self.kept((values.dtype, values.tobytes()), values.ravel)

    def _counters(self, x: Array) -> Array:
        """A zero for each row. The kernels leave them so."""
        if len(x) > _LONGEST_TABLE:
            return self.cupy.zeros(len(x), np.uint32)
        return self.kept("counters", partial(np.zeros, _LONGEST_TABLE, np.uint32))

    def _partial_sums(self, x: Array) -> dict[str, Array]:
        return {"partial": self.empty((len(x), pieces(x.shape[1])), np.float64), "counters": self._counters(x)}
