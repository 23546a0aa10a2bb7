"""The CUDA engine: the portable primitives again, as kernels launched on the caller's current stream."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda import variants
from gpuwave._engines.cuda.arrays import CupyEngine
from gpuwave._engines.cuda.variants import HALO, SEGMENT, THREADS, UNROLLED_TAPS, Variant
from gpuwave._engines.planes import PlaneStep
from gpuwave._engines.rules import RULES, aligned_limits
from gpuwave._engines.stencil import Stencil, around, resized
from gpuwave._types import Array, DType, Shape

_MOST_BLOCKS = 1 << 20  # beyond this, threads loop
_DOT_PIECE = 32 * THREADS


@lru_cache(maxsize=256)
def _kernel(cupy: Any, variant: Variant) -> Any:
    return cupy.RawKernel(variants.source() + variant.entry_point, variant.name, options=variants.OPTIONS)


def _filter_constants(stencil: Stencil) -> tuple[int, int]:
    channels, _, count = stencil.taps.shape
    return count if count in UNROLLED_TAPS else 0, channels


class CudaEngine(CupyEngine):
    """The engine that launches our own kernels."""

    name = "cuda"
    temporaries = 9

    def __init__(self, device: int) -> None:
        super().__init__(device)
        # An engine lives for one call, so these are always used on the stream that uploaded them.
        self._uploaded: dict[Any, Array] = {}

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        bands = [self._empty(resized(x.shape, axis, length), x.dtype) for _ in stencil.taps]
        self._each(
            Variant("split", x.dtype.name, _filter_constants(stencil)),
            bands[0].size,
            x=self._packed(x),
            low=bands[0],
            high=bands[-1],
            offset=stencil.offsets[0],
            **self._filtering(x, axis, stencil, length),
        )
        return bands

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int, onto: Array = None) -> Array:
        low, x = bands[0], onto
        if x is None:
            x = self._empty(resized(low.shape, axis, length), low.dtype)
        self._each(
            Variant("merge", x.dtype.name, _filter_constants(stencil)),
            x.size,
            low=self._packed(low),
            high=self._packed(bands[-1]),
            x=x,
            even_offset=stencil.offsets[0],
            odd_offset=stencil.offsets[-1],
            low_sign=int(stencil.sign(0)),
            high_sign=int(stencil.sign(-1)),
            onto=onto is not None,
            **self._filtering(low, axis, stencil, length),
        )
        return x

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        below = positions.astype(np.int64)
        tables = {"below": self.asarray(below), "weights": self.asarray(positions - below, x.dtype)}
        return self._along("resample", x, axis, len(positions), tables)

    def apply_matrix(self, x: Array, matrix: np.ndarray, axis: int) -> Array:
        tables = {"matrix": self.asarray(np.ascontiguousarray(matrix), x.dtype)}
        return self._along("apply_matrix", x, axis, len(matrix), tables)

    def removed(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        out = self._empty(x.shape, x.dtype)
        lower, upper = (self._packed(limit) for limit in aligned_limits(self.xp, x, threshold, upper))
        variant = Variant("removed", x.dtype.name, (RULES.index(rule),))
        self._each(variant, x.size, x=self._packed(x), lower=lower, upper=upper, out=out, shared=x.size // lower.size)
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
        if step.parts(x) > 1 or step.column_reach > HALO:
            return super().removed_in_planes(x, step, precision, local, coarse, low)
        x, total = self._packed(x), None
        for a in range(precision.shape[1]):
            bands = self._split_plane(x, step, a)
            merged = self._shrink_plane(bands, step, precision[:, a, :], local, coarse, low and a == 0)
            del bands
            total = self.merge([merged], 3, step.merges[0].channels(a), x.shape[3], onto=total)
        return total

    def dot(self, x: Array, y: Array) -> Array:
        (rows, length), pieces = x.shape, -(-x.shape[1] // _DOT_PIECE)
        out = self._empty((rows, pieces), np.float64)
        arguments = {
            "x": self._packed(x),
            "y": self._packed(y),
            "out": out,
            "length": length,
            "pieces": pieces,
        }
        self._launch(Variant("dot", x.dtype.name), out.size, total=out.size, **arguments)
        return out if pieces == 1 else self.xp.sum(out, axis=1, keepdims=True)

    def median_magnitude(self, x: Array, count: Array) -> Array:
        out = self._empty((x.shape[0], 2), x.dtype)
        arguments = {"x": self._packed(x), "counts": self._packed(count), "out": out, "length": x.shape[1]}
        self._launch(Variant("middles", x.dtype.name), out.size, total=out.size, **arguments)
        return out[:, :1] + (out[:, 1:] - out[:, :1]) / 2

    def _split_plane(self, x: Array, step: PlaneStep, row_channel: int) -> Array:
        down, along = step.splits[0].channels(row_channel), step.splits[1]
        bands = self._empty((len(along.taps), *x.shape), x.dtype)
        arguments = {
            "row_taps": self._taps(down, x.dtype),
            "row_count": down.taps.shape[2],
            "row_dilation": down.dilation,
        }
        self._on_lines(Variant("split_plane", x.dtype.name), x, along, x=x, bands=bands, **arguments)
        return bands

    def _shrink_plane(
        self,
        bands: Array,
        step: PlaneStep,
        precision: Array,
        local: Array | None,
        coarse: Array | None,
        low: bool,
    ) -> Array:
        dtype, along = bands.dtype, step.merges[1]
        out = self._empty((1, *bands.shape[2:]), dtype)
        self._on_lines(
            Variant("shrink_plane", dtype.name, (int(step.rule is None),)),
            out,
            along,
            bands=bands,
            precision=self._packed(precision),
            local=bands if local is None else self._packed(local),
            coarse=bands if coarse is None else self._packed(coarse),
            signs=self._table(tuple(along.sign(c) for c in range(len(along.taps))), dtype),
            rule=self._table(step.weights_of_sums, dtype),
            windows=self._table(step.windows, np.dtype(np.int64)),
            out=out,
            lines_per_item=prod(out.shape[2:4]),
            has_local=local is not None,
            low=low * (1 if coarse is None else 2),
        )
        return out

    def _on_lines(self, variant: Variant, planes: Array, stencil: Stencil, /, **arguments: Any) -> None:
        (rows, length), (channels, _, count) = planes.shape[3:], stencil.taps.shape
        arguments |= {
            "lines": planes.size // length,
            "rows": rows,
            "length": length,
            "channels": channels,
            "count": count,
        }
        arguments |= {
            "taps": self._taps(stencil, planes.dtype),
            "dilation": stencil.dilation,
            "wrap": stencil.wrap,
        }
        self._launch(variant, arguments["lines"] * -(-length // SEGMENT), **arguments)

    def _along(self, kernel: str, x: Array, axis: int, written: int, tables: dict[str, Array]) -> Array:
        (_, length, inner), out = around(x.shape, axis), self._empty(resized(x.shape, axis, written), x.dtype)
        sizes = {"length": length, "inner": inner, "written": written}
        self._each(Variant(kernel, x.dtype.name), out.size, x=self._packed(x), out=out, **sizes, **tables)
        return out

    def _filtering(self, x: Array, axis: int, stencil: Stencil, written: int) -> dict[str, Any]:
        _, length, inner = around(x.shape, axis)
        sizes = {"length": length, "inner": inner, "written": written, "count": stencil.taps.shape[2]}
        placing = {"step": stencil.step, "dilation": stencil.dilation, "wrap": stencil.wrap}
        return {"taps": self._taps(stencil, x.dtype), **sizes, **placing}

    def _each(self, variant: Variant, total: int, /, **arguments: Any) -> None:
        """Launch a thread per output."""
        self._launch(variant, -(-total // THREADS), total=total, **arguments)

    def _launch(self, variant: Variant, blocks: int, /, **arguments: Any) -> None:
        _kernel(self._cupy, variant)((min(blocks, _MOST_BLOCKS),), (THREADS,), variant.bind(arguments))

    def _empty(self, shape: Shape, dtype: DType) -> Array:
        return self._cupy.empty(shape, dtype)

    def _packed(self, x: Array) -> Array:
        return self._cupy.ascontiguousarray(x)

    def _taps(self, stencil: Stencil, dtype: np.dtype) -> Array:
        if (stencil, dtype) not in self._uploaded:
            self._uploaded[stencil, dtype] = self.asarray(stencil.taps_as(dtype))
        return self._uploaded[stencil, dtype]

    def _table(self, values: tuple[float, ...], dtype: np.dtype) -> Array:
        if (values, dtype) not in self._uploaded:
            self._uploaded[values, dtype] = self.asarray(np.array(values, dtype))
        return self._uploaded[values, dtype]
