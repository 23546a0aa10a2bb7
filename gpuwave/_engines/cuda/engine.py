"""The CUDA engine: the portable primitives again, as kernels launched on the caller's current stream."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda import variants
from gpuwave._engines.cuda.arrays import CupyEngine
from gpuwave._engines.cuda.variants import RUN, THREADS, UNROLLED_TAPS, Variant
from gpuwave._engines.gains import Design, Network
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

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        low = bands[0]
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
        if x.shape[0] > 1:
            return super().removed_by_gains(x, design, network, precision, local, wrap, advance)
        (_, items, planes, rows, length), dtype, width = x.shape, x.dtype, design.width
        mixes = network.mix.swapaxes(2, 3).reshape(*network.mix.shape[:2], -1)
        hidden_weights = np.concatenate([network.around.reshape(*mixes.shape[:2], -1), mixes], axis=2)
        exit_weights = np.concatenate([network.exit, network.slope[..., None]], axis=2)
        entry, around, exit_, scales = (
            self.asarray(np.ascontiguousarray(table, dtype))
            for table in (network.entry.swapaxes(1, 2), hidden_weights, exit_weights, precision)
        )
        jobs = items * planes * -(-rows * length // RUN)
        sizes = {"jobs": jobs, "layers": items * planes, "planes": planes, "rows": rows, "length": length, "wrap": wrap}
        noise = {"precision": scales, "bands": design.bands, "is_even": local is None}
        noise["local"] = scales if local is None else self._packed(local)

        def launch(kernel: str, constants: tuple[int, ...], **arguments: Any) -> None:
            self._launch(Variant(kernel, dtype.name, constants), jobs, **sizes, **arguments)

        inputs, hidden, levels = [self._packed(x)], self._empty((width, *x.shape), dtype), []
        for level, banks in enumerate(design.levels):
            placing = {"dilation": banks[2][1], "band": sum(design.sizes[:level]) - level, **noise}
            levels.append((bank := tuple(channels for channels, _ in banks), placing))
            inputs.append(self._empty(x.shape, dtype))
            launch("enter", (*bank, width), x=inputs[-2], weights=entry, hidden=hidden, low=inputs[-1], **placing)
        for layer, dilation in enumerate(design.dilations):
            earlier, hidden = hidden, self._empty(hidden.shape, dtype)
            placing = {"dilation": dilation, "stride": around.size // items, "offset": layer * around.shape[2]}
            launch("context", (design.context_rows, width), hidden=earlier, weights=around, out=hidden, **placing)
            del earlier
        removed = inputs.pop()
        for level, (bank, placing) in enumerate(reversed(levels)):
            patches = self._empty((prod(bank), *x.shape), dtype)
            arrays = {"x": inputs.pop(), "weights": exit_, "hidden": hidden, "coarse": removed, "patches": patches}
            launch("leave", (*bank, width), is_last=level == 0, **arrays, **placing)
            launch("overlap", bank, patches=patches, out=removed, dilation=placing["dilation"])
            del patches, arrays
        advance(1.0)
        return removed

    def gains_memory(self, design: Design, parts: int, length: int) -> tuple[int, int]:
        if parts > 1:
            return super().gains_memory(design, parts, length)
        return design.width + max(design.width, *design.sizes) + len(design.levels), 0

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
