"""The primitives of the valid region, on the kernels of regions.cu."""

from collections.abc import Sequence
from math import prod

import numpy as np

from gpuwave._engines.cuda.launching import Launcher, pieces, selected
from gpuwave._engines.cuda.variants import MOST_INDEX
from gpuwave._engines.regions import FADE, FILL_RADIUS, Padding, patch_radii
from gpuwave._types import Array, DType


def _plane(x: Array) -> dict[str, int]:
    return {"rows": x.shape[-2] if x.ndim > 2 else 1, "columns": x.shape[-1]}


def _fits(x: Array) -> bool:
    return max(x.shape[-2:]) < MOST_INDEX


def _in_pairs(values: np.ndarray, missing: float) -> np.ndarray:
    return np.concatenate([values, np.full((len(values), 2 - values.shape[1]), missing)], axis=1)


def _ranges_of(by_piece: np.ndarray) -> np.ndarray:
    return np.array([by_piece[..., :2].min(axis=1).T, by_piece[..., 2:].max(axis=1).T])


class Regions(Launcher):
    """The part of the CUDA engine that surveys and conditions the data."""

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        if not _fits(x):
            return super().ranges(x, valid)
        out = self._by_piece(x, 4, x.dtype)
        self.over_items("ranges", x, {}, valid=self.packed(valid), out=out, columns=x.shape[-1])
        return _ranges_of(self.to_host(out))

    def overview(self, x: Array, index: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        shape, first = selected(x.shape, index), 4 * len(x) * pieces(prod(x.shape[1:]))
        if not _fits(x) or prod(shape) >= MOST_INDEX:
            return super().overview(x, index)
        both, x = self.empty((first + prod(shape),), x.dtype), self.packed(x)
        self.over_items("ranges", x, {}, valid=None, out=both, columns=x.shape[-1])
        self.gather_into(both[first:], x, index)
        found = self.to_host(both)
        return _ranges_of(found[:first].reshape(len(x), -1, 4)), found[first:].reshape(shape)

    def valid_samples(
        self, parts: list[Array], mask: Array | None, fence: np.ndarray | None, padding: Padding, wrap: bool
    ) -> Array | None:
        x = parts[0]
        if len(parts) > 1 or not _fits(x) or (mask is None and fence is None and not padding.values.size):
            return super().valid_samples(parts, mask, fence, padding, wrap)
        fence = np.full((len(x), 2), [-np.inf, np.inf]) if fence is None else fence.T
        limits = np.concatenate([fence, _in_pairs(padding.values, np.nan), _in_pairs(padding.shared, 0)], axis=1)
        out, any_invalid = self.empty(x.shape, bool), self.cupy.zeros(1, np.uint32)
        down, along = (0, *patch_radii(x.ndim - 1))[-2:]
        arrays = {"mask": self.packed(mask), "limits": self.asarray(limits, x.dtype), "any_invalid": any_invalid}
        self.over_items("valid_samples", x, {}, out=out, down=down, along=along, wrap=wrap, **_plane(x), **arrays)
        return out if self.to_host(any_invalid)[0] else None

    def shares_alone(self, blocks: Array, values: np.ndarray) -> np.ndarray:
        out, (rows, columns) = self._by_piece(blocks, 2, np.float64), blocks.shape[3:]
        pairs = self.asarray(_in_pairs(values, np.inf), blocks.dtype)
        self.over_items("count_alone", blocks, {}, values=pairs, out=out, **_plane(blocks))
        inner = prod(blocks.shape[1:3]) * (rows - 2 * (rows > 2)) * (columns - 2)
        return np.where(np.isnan(values), 0, self.to_host(out).sum(axis=1)[:, : values.shape[1]] / inner)

    def rim_totals(self, blocks: Array, valid: Array) -> np.ndarray:
        out = self._by_piece(blocks, 2, np.float64)
        self.over_items("rim_totals", blocks, {}, valid=self.packed(valid), out=out, columns=blocks.shape[-1])
        return self.to_host(out).sum(axis=1).T

    def rescaled(self, x: Array, centre: np.ndarray | None, unit: np.ndarray | None) -> Array:
        if centre is None and unit is None:
            return x
        out, scales = self.empty(x.shape, x.dtype), np.empty((len(x), 2))
        scales[:, 0], scales[:, 1] = 0 if centre is None else centre, 1 if unit is None else unit
        self.over_items("rescaled", x, {}, scales=self.asarray(scales, x.dtype), out=out)
        return out

    def filled(self, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
        if not _fits(x):
            return super().filled(x, valid, level, wrap)
        out, window = self.empty(x.shape, x.dtype), {"DOWN": FILL_RADIUS * (x.ndim > 2), "ALONG": FILL_RADIUS}
        arrays = {"valid": self.packed(valid), "levels": level, "out": out}
        self.over_items("filled", x, window | {"FADE": FADE}, wrap=wrap, **_plane(x), **arrays)
        return out

    def subtracted(self, data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
        if change.dtype.kind == "c":
            return super().subtracted(data, change, factor, valid)
        out, factors = (
            self.empty(data.shape, change.dtype),
            None if factor is None else self.asarray(factor, change.dtype),
        )
        arrays = {"change": self.packed(change), "factors": factors, "valid": self.packed(valid), "out": out}
        self.over_items("subtracted", self.packed(data).astype(change.dtype, copy=False), {}, **arrays)
        return out

    def _by_piece(self, x: Array, count: int, dtype: DType) -> Array:
        """Room for the results of each block, which the host then puts together."""
        return self.empty((len(x), pieces(prod(x.shape[1:])), count), dtype)
