"""The primitives of the valid region, on the CPU."""

from collections.abc import Callable
from math import prod

import numpy as np

from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.chunks import CHUNK, chunk_of, chunks_of
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.launcher import Launcher, flat, with_scratch
from gpuwave._engines.cpu.target import VECTOR_BYTES
from gpuwave._engines.dtypes import result_type
from gpuwave._engines.portable.regions import FILL_RADIUS, Padding, as_column
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array, DType

_RANGES = Kernel("elementwise", "ranges")
_FILL_INVALID = Kernel("regions", "fill_invalid")
_WIDEST_TO_FILL = 8192  # columns; the kernel's ring of longer rows would leave the cache


def _ranges_in_chunks(ranges: Callable[..., np.ndarray], x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """What `ranges` gives for all of `x`, from chunks of whole rows."""
    out = np.full((2, 2, len(x)), np.inf, x.dtype)
    out[1] = -np.inf
    for chunk in chunks_of(x.shape):
        least, greatest = ranges(x[chunk], chunk_of(valid, chunk))
        of_items = out[..., chunk[0]]
        np.minimum(of_items[0], least, out=of_items[0])
        np.maximum(of_items[1], greatest, out=of_items[1])
    return out


def _all_within(x: np.ndarray, bounds: np.ndarray) -> bool:
    """Whether two quick reductions show that each item of `x` lies within its `bounds`, which are (2, items)."""
    if not x.flags.c_contiguous:
        return False
    rows = x.reshape(len(x), -1)
    return bool(((rows.min(axis=1) >= bounds[0]) & (rows.max(axis=1) <= bounds[1])).all())


def _is_valid(x: np.ndarray, low: np.ndarray, high: np.ndarray, *padding: np.ndarray) -> np.ndarray:
    """Which samples lie from `low` to `high`, and have none of the values of `padding`."""
    valid = (x >= low) & (x <= high)
    for value in padding:
        valid &= x != value
    return valid


class CpuRegionPrimitives(Launcher):
    """The portable engine says what each primitive does."""

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        """The least and the greatest valid values of each item, with and without lone outliers, as (2, 2, items)."""
        if valid is not None and x.size > CHUNK >= x.shape[-1]:
            return _ranges_in_chunks(super().ranges, x, valid)
        if valid is not None or x.shape[-1] < 2:
            return super().ranges(x, valid)
        out = np.empty((len(x), 2, 2), x.dtype)
        integers = f"i{x.itemsize}"
        self.run_jobs(_RANGES, len(x), x.size, flat(x).view(integers), out.view(integers), x.shape[-1])
        return out.transpose(1, 2, 0)

    def valid_samples(
        self, parts: list[Array], mask: Array | None, bounds: np.ndarray | None, padding: Padding, wrap: bool
    ) -> Array | None:
        """Which samples are in the `mask`, within the `bounds`, and not padding; None if all are.

        Mostly all are valid, which is quicker to see than to make a mask. Plain padding takes one pass.
        """
        if mask is None and bounds is not None and not padding.values.size:  # noqa: SIM102
            if all(_all_within(x, bounds) for x in parts):
                return None
        if mask is not None or bounds is None or len(parts) > 1 or padding.also_in_data.any():
            return super().valid_samples(parts, mask, bounds, padding, wrap)
        columns = (as_column(self, by_item, parts[0]) for by_item in (*bounds, *padding.values.T))
        valid = self.pointwise(_is_valid, parts[0], *columns)
        return None if valid.all() else valid

    def blur_mask(self, valid: Array, stencil: Stencil, rank: int, dtype: DType) -> Array:
        """`blur` of a mask, as floats. If the planes of each item are alike, as CT's padding is, one stands for all."""
        first_planes = valid[(slice(None), *[slice(1)] * (rank - 2))]
        alike = ((valid[chunk] == chunk_of(first_planes, chunk)).all() for chunk in chunks_of(valid.shape))
        is_repeated = rank > 2 and all(alike)
        return super().blur_mask(first_planes if is_repeated else valid, stencil, rank, dtype)

    def subtract_where_valid(self, data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
        """``data - factor * change`` where they are valid, and the data elsewhere, without the slow `np.where`."""
        if valid is None or factor is not None:
            return super().subtract_where_valid(data, change, factor, valid)

        def difference(data: np.ndarray, change: np.ndarray, valid: np.ndarray) -> np.ndarray:
            result = np.subtract(data, change, dtype=result_type(self, data.dtype))
            np.copyto(result, data, where=~valid)
            return result

        return self.pointwise(difference, data, change, valid)

    def isolated_fractions(self, blocks: Array, values: np.ndarray, inverted: bool = False) -> np.ndarray:
        """For each of the (items, k) `values`, the fraction of samples that have it while none beside them does.

        A block's rows are too short for NumPy, so each item is taken as one line.
        """
        items, *_, rows, columns = blocks.shape
        is_counted = np.zeros((rows, columns), bool)
        is_counted[slice(1, -1) if rows > 2 else slice(None), 1:-1] = True
        fractions = np.zeros(values.shape)
        for k, column in enumerate(values.T.astype(blocks.dtype)):
            is_other = (blocks.reshape(items, -1) != column[:, None]) ^ inverted
            isolated = ~is_other
            for step in (1, columns) if rows > 2 else (1,):
                isolated[:, step:] &= is_other[:, :-step]
                isolated[:, :-step] &= is_other[:, step:]
            isolated = isolated.reshape(items, -1, rows * columns) & is_counted.ravel()
            fractions[:, k] = [np.count_nonzero(of_item) for of_item in isolated]
        counted = prod(blocks.shape[1:3]) * max(int(is_counted.sum()), 1)
        return np.where(np.isnan(values), 0, fractions / counted)

    def boundary_sums(self, blocks: Array, valid: Array) -> np.ndarray:
        """The sum and the number of the valid samples that lie beside invalid ones in their row, as (2, items)."""
        is_valid = valid.ravel()
        at_boundary = np.append(is_valid[:-1] != is_valid[1:], False)
        at_boundary[blocks.shape[-1] - 1 :: blocks.shape[-1]] = False  # The next sample lies in another row.
        positions = np.flatnonzero(at_boundary)
        positions += ~is_valid[positions]
        values = blocks.ravel()[positions]
        positions //= blocks[0].size
        return np.array([np.bincount(positions, terms, len(blocks)) for terms in (values, None)])

    def fill_invalid(self, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
        """Replace invalid samples by the mean of the valid ones nearby. A kernel takes planes of ordinary shapes."""
        side = 2 * FILL_RADIUS + 1
        if x.ndim < 3 or x.shape[-2] < side or x.shape[-1] > _WIDEST_TO_FILL:
            return super().fill_invalid(x, valid, level, wrap)
        height, length = x.shape[-2:]
        out = POOL.empty(x.shape, x.dtype)
        levels = level.ravel().repeat(prod(x.shape[1:-2]))
        lanes = VECTOR_BYTES // x.itemsize
        fill = with_scratch(_FILL_INVALID, (side, 4, (length // lanes + 2) * lanes), x.dtype)
        mask = flat(valid if valid.shape == x.shape else np.broadcast_to(valid, x.shape)).view(np.uint8)
        self.run_jobs(fill, x.size // length, x.size, flat(x), mask, levels, out.ravel(), height, length, wrap)
        return out
