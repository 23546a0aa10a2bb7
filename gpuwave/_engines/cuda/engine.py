"""The CUDA engine: the portable primitives again, as kernels. What those cannot take is left to plain CuPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda import blocks, filters, gains, traces
from gpuwave._engines.cuda.context import CudaContextPrimitives
from gpuwave._engines.cuda.histograms import CudaHistogramPrimitives
from gpuwave._engines.cuda.launcher import LONGEST_TABLE, blocks_for
from gpuwave._engines.cuda.regions import CudaRegionPrimitives
from gpuwave._engines.cuda.variants import MAX_LENGTH, MAX_SIZE, THREADS, by_value
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.limits import TINY
from gpuwave._engines.portable.noise import BlockPlan, BlockStatistics
from gpuwave._engines.rules import LEAST_SIGNAL, RULES, aligned_thresholds
from gpuwave._engines.stencil import Stencil, fold, outer_length_inner, resized
from gpuwave._types import Array, Shape

_SEARCH_WORDS = 2 + THREADS // 2  # of 8 bytes, in the median's `Search`


@dataclass(frozen=True, eq=False)
class _ToThreshold:
    """What a `rule` will remove from a `band` of (1, items, ...), once a merge loads it. Thresholds go by item."""

    band: Array
    rule: str
    lower: Array
    upper: Array

    @property
    def shape(self) -> Shape:
        """The band's."""
        return self.band.shape

    @property
    def dtype(self) -> np.dtype:
        """The band's."""
        return self.band.dtype


class CudaEngine(CudaHistogramPrimitives, CudaContextPrimitives, CudaRegionPrimitives):
    """The engine that launches our own kernels. The portable engine says what each primitive does."""

    name = "cuda"
    temporaries = 9
    runs_traces = True

    def map_items(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> list[np.ndarray]:
        """Call ``function(engine, *arrays)`` on arrays of shape (items, ...), by tracing it and running the trace."""
        return traces.run_traced(self, function, arrays)

    # Transforms

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Analysis: filter `x` along `axis` into one band of `length` for each channel of the `stencil`."""
        if launch := filters.along_axis(True, x.shape, axis, stencil, length, x.dtype):
            return self._split(launch, x, resized(x.shape, axis, length), len(stencil.taps))
        return super().split(x, axis, stencil, length)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Synthesis: filter the `bands` along `axis` and add them, to `length` samples."""
        bands = [self._thresholded(band) for band in bands]
        if launch := filters.along_axis(False, bands[0].shape, axis, stencil, length, bands[0].dtype):
            return self._merge(launch, bands, resized(bands[0].shape, axis, length))
        return super().merge(bands, axis, stencil, length)

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        """Analysis along the last two axes, into bands of those `lengths`."""
        if launch := filters.in_planes(True, x.shape, tuple(stencils), tuple(lengths), x.dtype):
            return self._split(launch, x, (*x.shape[:-2], *lengths), prod(len(stencil.taps) for stencil in stencils))
        return super().split_plane(x, stencils, lengths)

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        """Synthesis of four bands along the last two axes, to those `lengths`."""
        shape = bands[0].shape
        rule = next((band.rule for band in bands if isinstance(band, _ToThreshold)), "")
        launch = filters.in_planes(False, shape, tuple(stencils), tuple(lengths), bands[0].dtype, rule)
        if launch is None:
            return super().merge_plane([self._thresholded(band) for band in bands], stencils, lengths)
        arrays, lower, upper = zip(
            *((x.band, x.lower, x.upper) if isinstance(x, _ToThreshold) else (x, None, None) for x in bands),
            strict=True,
        )
        thresholds = {"lower": list(lower), "upper": list(upper), "planes": prod(shape[2:-2])}
        return self._merge(launch, arrays, (*shape[:-2], *lengths), **thresholds)

    def pad(self, x: Array, margins: Sequence[tuple[int, int]], wrap: bool) -> Array:
        """`x` with (before, after) `margins` on its last axes: periodic if `wrap`, and else symmetric.

        If the padded axes are short enough for tables of positions, one gather pads them all.
        """
        all_margins = [*[(0, 0)] * (x.ndim - len(margins)), *margins]
        index: list[np.ndarray | None] = []
        for length, (before, after) in zip(x.shape, all_margins, strict=True):
            if not before and not after:
                index.append(None)
            elif before + length + after <= LONGEST_TABLE:
                index.append(fold(np.arange(-before, length + after), length, wrap))
            else:
                return super().pad(x, margins, wrap)
        return self.gather(x, index)

    # Statistics

    def removed_by_rule(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        """The part of `x` that a threshold rule takes away. Only the firm rule reads `upper`."""
        out = self.empty(x.shape, x.dtype)
        thresholds = aligned_thresholds(self.xp, x, threshold, upper)
        per_coefficient = thresholds[0].size > len(x)
        low = self.packed(thresholds[0])
        high = low if upper is threshold else self.packed(thresholds[1])
        rows = self.packed(x).reshape(1, -1) if per_coefficient else x
        constants = {"RULE": RULES.index(rule), "PER_COEFFICIENT": int(per_coefficient)}
        self.over_items("removed_by_rule", rows, constants, lower=low, upper=high, out=out)
        return out

    def removed_for_merging(self, x: Array, rule: str, threshold: Array, upper: Array) -> Any:
        """What a rule takes from `x`. With one threshold for each item, that is left for the merge to work out."""
        lower, upper = aligned_thresholds(self.xp, x, threshold, upper)
        if lower.size > len(x):
            return super().removed_for_merging(x, rule, threshold, upper)
        return _ToThreshold(x[None, ...], rule, self.packed(lower), self.packed(upper))

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of products along each row, as a column of float64."""
        out = self.empty((len(x), 1), np.float64)
        self.over_items("dot", x, {}, y=self.packed(y), out=out, **self._partial_sums(x))
        return out

    def bayes_threshold(self, x: Array, count: Array, sigma: Array) -> Array:
        """BayesShrink's threshold for each item of `x`, which has `count` valid coefficients, as a column."""
        if x.ndim > 4:
            x = self.reshape(x, (len(x), -1))
        out = self.empty((len(x), 1), x.dtype)
        length = x.size // len(x)
        rows, columns = (1, *x.shape[1:])[-2:]
        strides = by_value(np.array([x.strides[0], *(0, 0, *x.strides[1:])[-3:]], np.int64))
        arguments = {"x": x, "strides": strides, "rows": rows, "columns": columns, "length": length, "out": out}
        arguments |= {"count": self.packed(count), "sigma": self.packed(sigma), **self._partial_sums(x)}
        constants = {"TINY": TINY, "LEAST_SIGNAL": LEAST_SIGNAL}
        self.launch("bayes_threshold", x.dtype, len(x) * blocks_for(length), constants, **arguments)
        return out

    def median_magnitude(self, x: Array, count: Array) -> Array:
        """The median of each row's `count` largest magnitudes, by radix selection: a launch for each byte."""
        out = self.empty((len(x), 1), x.dtype)
        searches = self.cupy.zeros((len(x), 2, _SEARCH_WORDS), np.uint64)
        arrays = {"count": self.packed(count), "searches": searches, "counters": self.counters(len(x)), "out": out}
        x = self.packed(x)
        for byte in reversed(range(x.itemsize)):
            self.over_items("median_byte", x, {}, shift=8 * byte, **arrays)
        return out

    # Noise

    def describe_blocks(
        self, x: Array, brightness: Array, valid: Array | None, ranges: np.ndarray, plan: BlockPlan
    ) -> BlockStatistics:
        """The statistics of each block of `x`, which is (items, blocks, layers, rows, columns)."""
        return blocks.describe_blocks(self, x, brightness, valid, ranges, plan)

    def divide_by_curve(self, dividend: Array | None, x: Array, knots: np.ndarray, values: np.ndarray) -> Array:
        """`dividend` (1 if None) over each item's piecewise linear curve of `knots` and `values`, evaluated at `x`."""
        out = self.empty(x.shape, x.dtype)
        curves = self.asarray(np.stack([knots, values], axis=1), x.dtype)
        constants = {"KNOTS": knots.shape[1]}
        self.over_items("divide_by_curve", x, constants, dividend=self.packed(dividend), curves=curves, out=out)
        return out

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        """Interpolate `x` linearly along `axis`, at `positions`."""
        if x.size // x.shape[axis] * len(positions) >= MAX_SIZE:
            return super().resample(x, axis, positions)
        return self._along("resample", x, axis, len(positions), positions=self.constant(positions.astype(float)))

    def apply_matrix(self, x: Array, matrix: np.ndarray, axis: int) -> Array:
        """Multiply every line of `x` along `axis` by a small matrix."""
        if x.size // x.shape[axis] * len(matrix) >= MAX_SIZE:
            return super().apply_matrix(x, matrix, axis)
        return self._along("apply_matrix", x, axis, len(matrix), matrix=self.constant(matrix.astype(x.dtype)))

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

        Each layer of the network is one kernel, unless the samples or the planes are too large.
        """
        arguments = x, architecture, weights, precision, relative_precision, wrap
        if not gains.fits(len(x), x.itemsize) or x.shape[3] * (x.shape[4] + THREADS) >= MAX_LENGTH:
            return super().removed_by_gains(*arguments, progress, data, carry)
        removed = gains.removed_by_gains(self, *arguments, data, carry)
        progress(1.0)
        return removed

    def gains_memory(self, architecture: GainArchitecture, parts: int, length: int) -> tuple[int, int]:
        """The floats that `removed_by_gains` holds: for each sample, and for rows of `length`."""
        if parts > 1:  # Complex data in double precision take the portable path.
            return super().gains_memory(architecture, parts, length)
        return gains.floats_held(architecture), 0

    def _split(self, launch: filters.FilterLaunch, x: Array, shape: Shape, count: int) -> list[Array]:
        """Launch a split into `count` new bands of `shape`."""
        bands = [self.empty(shape, x.dtype) for _ in range(count)]
        self.start(launch.variant, launch.blocks, {"x": self.packed(x), "bands": bands, **launch.arguments})
        return bands

    def _merge(self, launch: filters.FilterLaunch, bands: Sequence[Array], shape: Shape, **thresholds: Any) -> Array:
        """Launch a merge into a new array of `shape`."""
        x = self.empty(shape, bands[0].dtype)
        bands = [self.packed(band) for band in bands]
        self.start(launch.variant, launch.blocks, {"bands": bands, "x": x, **launch.arguments, **thresholds})
        return x

    def _thresholded(self, band: Any) -> Array:
        """What `removed_for_merging` gave, as an array."""
        if not isinstance(band, _ToThreshold):
            return band
        return super().removed_for_merging(band.band[0], band.rule, band.lower, band.upper)

    def _along(self, kernel: str, x: Array, axis: int, written: int, **tables: Array) -> Array:
        """Launch a kernel that turns each line along `axis` into one of `written` samples."""
        _, length, inner = outer_length_inner(x.shape, axis)
        out = self.empty(resized(x.shape, axis, written), x.dtype)
        sizes = {"total": out.size, "length": length, "inner": inner, "written": written}
        self.launch(kernel, x.dtype, blocks_for(out.size), {}, x=self.packed(x), out=out, **sizes, **tables)
        return out

    def _partial_sums(self, x: Array) -> dict[str, Array]:
        """The working memory of a sum over each item of `x`, under the kernels' names for it."""
        partial = self.empty((len(x), blocks_for(prod(x.shape[1:]))), np.float64)
        return {"partial": partial, "counters": self.counters(len(x))}
