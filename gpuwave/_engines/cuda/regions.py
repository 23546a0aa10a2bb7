"""The primitives of the valid region, on the kernels of regions.cu."""

from collections.abc import Sequence
from math import prod

import numpy as np

from gpuwave._engines.cuda.launcher import Launcher, blocks_for, gathered_shape
from gpuwave._engines.cuda.variants import MAX_LENGTH
from gpuwave._engines.dtypes import result_type
from gpuwave._engines.portable.regions import FILL_LEVEL_WEIGHT, FILL_RADIUS, Padding, patch_radii
from gpuwave._types import Array, DType


def _plane(x: Array) -> dict[str, int]:
    """The kernels' `rows` and `columns`, for (items, ...) samples."""
    return {"rows": x.shape[-2] if x.ndim > 2 else 1, "columns": x.shape[-1]}


def _fits(x: Array) -> bool:
    """Whether the kernels can index a plane of `x`."""
    return max(x.shape[-2:]) < MAX_LENGTH


def _in_pairs(values: np.ndarray, missing: float) -> np.ndarray:
    """(items, k) `values` as (items, 2), filled up with `missing`."""
    return np.concatenate([values, np.full((len(values), 2 - values.shape[1]), missing)], axis=1)


def _ranges_of(by_block: np.ndarray) -> np.ndarray:
    """`Engine.ranges`, from the kernel's (items, blocks, 4) results."""
    return np.array([by_block[..., :2].min(axis=1).T, by_block[..., 2:].max(axis=1).T])


class CudaRegionPrimitives(Launcher):
    """`RegionPrimitives`, which says what each does, as one kernel each. The host finishes the reductions."""

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        """The least and the greatest valid values of each item, with and without lone outliers, as (2, 2, items)."""
        if not _fits(x):
            return super().ranges(x, valid)
        out = self._by_block(x, 4, x.dtype)
        self.over_items("ranges", x, {}, valid=self.packed(valid), out=out, columns=x.shape[-1])
        return _ranges_of(self.to_host(out))

    def ranges_and_gather(self, x: Array, index: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """The `ranges` of all samples, and what `gather` selects. Both go into one array, which is fetched once."""
        shape = gathered_shape(x.shape, index)
        if not _fits(x) or prod(shape) >= MAX_LENGTH:
            return super().ranges_and_gather(x, index)
        ranges_size = 4 * len(x) * blocks_for(prod(x.shape[1:]))
        both = self.empty((ranges_size + prod(shape),), x.dtype)
        x = self.packed(x)
        self.over_items("ranges", x, {}, valid=None, out=both, columns=x.shape[-1])
        self.gather_into(both[ranges_size:], x, index)
        both = self.to_host(both)
        return _ranges_of(both[:ranges_size].reshape(len(x), -1, 4)), both[ranges_size:].reshape(shape)

    def valid_samples(
        self, parts: list[Array], mask: Array | None, bounds: np.ndarray | None, padding: Padding, wrap: bool
    ) -> Array | None:
        """Which samples are in the `mask`, within the `bounds`, and not padding; None if all are.

        The kernel takes real data. It also sets a flag if any sample is invalid, so only that is fetched.
        """
        x = parts[0]
        if len(parts) > 1 or not _fits(x) or (mask is None and bounds is None and not padding.values.size):
            return super().valid_samples(parts, mask, bounds, padding, wrap)
        by_item = np.full((len(x), 2), [-np.inf, np.inf]) if bounds is None else bounds.T
        limits = np.hstack([by_item, _in_pairs(padding.values, np.nan), _in_pairs(padding.also_in_data, 0)])
        out = self.empty(x.shape, bool)
        any_invalid = self.cupy.zeros(1, np.uint32)
        down, along = (0, *patch_radii(x.ndim - 1))[-2:]
        arrays = {"mask": self.packed(mask), "limits": self.asarray(limits, x.dtype), "any_invalid": any_invalid}
        self.over_items("valid_samples", x, {}, out=out, down=down, along=along, wrap=wrap, **_plane(x), **arrays)
        return out if self.to_host(any_invalid)[0] else None

    def isolated_fractions(self, blocks: Array, values: np.ndarray, inverted: bool = False) -> np.ndarray:
        """For each of the (items, k) `values`, the fraction of samples that alone have it, or if `inverted` lack it."""
        out = self._by_block(blocks, 2, np.float64)
        pairs = self.asarray(_in_pairs(values, np.inf), blocks.dtype)
        self.over_items("count_isolated", blocks, {}, values=pairs, out=out, inverted=int(inverted), **_plane(blocks))
        counts = self.to_host(out).sum(axis=1)[:, : values.shape[1]]
        rows, columns = blocks.shape[3:]
        inner_samples = prod(blocks.shape[1:3]) * (rows - 2 if rows > 2 else rows) * (columns - 2)
        return np.where(np.isnan(values), 0, counts / inner_samples)

    def boundary_sums(self, blocks: Array, valid: Array) -> np.ndarray:
        """The sum and the number of the valid samples that lie beside invalid ones in their row, as (2, items)."""
        out = self._by_block(blocks, 2, np.float64)
        self.over_items("boundary_sums", blocks, {}, valid=self.packed(valid), out=out, columns=blocks.shape[-1])
        return self.to_host(out).sum(axis=1).T

    def rescale(self, x: Array, offset: np.ndarray | None, scale: np.ndarray | None) -> Array:
        """``(x - offset) / scale``, with one offset and one scale for each item."""
        if offset is None and scale is None:
            return x
        out = self.empty(x.shape, x.dtype)
        scales = np.empty((len(x), 2))
        scales[:, 0] = 0 if offset is None else offset
        scales[:, 1] = 1 if scale is None else scale
        self.over_items("rescale", x, {}, scales=self.asarray(scales, x.dtype), out=out)
        return out

    def fill_invalid(self, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
        """Replace invalid samples by the mean of the valid ones nearby, fading to each item's `level` far from any."""
        if not _fits(x):
            return super().fill_invalid(x, valid, level, wrap)
        out = self.empty(x.shape, x.dtype)
        constants = {"DOWN": FILL_RADIUS if x.ndim > 2 else 0, "ALONG": FILL_RADIUS, "LEVEL_WEIGHT": FILL_LEVEL_WEIGHT}
        arrays = {"valid": self.packed(valid), "levels": level, "out": out}
        self.over_items("fill_invalid", x, constants, wrap=wrap, **_plane(x), **arrays)
        return out

    def subtract_where_valid(self, data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
        """``data - factor * change`` where they are valid, and the data elsewhere."""
        if change.dtype.kind == "c":
            return super().subtract_where_valid(data, change, factor, valid)
        change = change.astype(result_type(self, data.dtype), copy=False)
        out = self.empty(data.shape, change.dtype)
        factors = None if factor is None else self.asarray(factor, change.dtype)
        arrays = {"change": self.packed(change), "factors": factors, "valid": self.packed(valid), "out": out}
        if data.dtype != change.dtype:  # Preprocessing has compiled this kernel already.
            data = self.pointwise(lambda values: self.xp.astype(values, change.dtype), data)
        self.over_items("subtract_where_valid", data, {}, **arrays)
        return out

    def _by_block(self, x: Array, count: int, dtype: DType) -> Array:
        """Room for `count` results from each block of threads, as (items, blocks, count)."""
        return self.empty((len(x), blocks_for(prod(x.shape[1:])), count), dtype)
