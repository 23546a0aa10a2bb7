"""The primitives that find the valid region, and put something harmless in the place of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import numpy as np

from gpuwave._engines.dtypes import result_type
from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.portable.statistics import StatisticsPrimitives
from gpuwave._engines.stencil import Stencil, along
from gpuwave._types import Array, DType

FILL_RADIUS = 3  # samples; an invalid sample is filled from the valid ones this near
FILL_LEVEL_WEIGHT = 0.002  # of the fill level in a filled sample, against 1 for a window full of valid samples
_SIGNAL_PATCH_RADIUS = 8  # a constant run of 17 samples counts as padding in a signal, as 3 x 3 do in a plane
# The mean of a patch of 0s and 1s moves in steps of 1/17 or more, so these tell "all" and "any" despite rounding.
_ALL = 0.99
_ANY = 0.01


@dataclass(frozen=True, eq=False)
class Padding:
    """The constants that pad each item, such as the corners of a CT slice.

    Both arrays are (items, k), with k at most 2. `values` has NaN for none. Where a value `also_in_data` (0 HU is also
    water), only constant patches of it are padding.
    """

    values: np.ndarray
    also_in_data: np.ndarray


def patch_radii(rank: int) -> tuple[int, ...]:
    """The radii of the smallest patch of padding, along the last axes of items with `rank` axes."""
    return (_SIGNAL_PATCH_RADIUS,) if rank == 1 else (1, 1)


def as_column(engine: ArrayPrimitives, values: np.ndarray, like: Array, dtype: DType = None) -> Array:
    """Bring one value per item to the device, shaped to broadcast against `like`."""
    return engine.asarray(values.reshape(-1, *[1] * (like.ndim - 1)), like.dtype if dtype is None else dtype)


def ranges_on_device(engine: ArrayPrimitives, x: Array, valid: Array | None) -> list[Array]:
    """The four rows of `RegionPrimitives.ranges`, still on the device and with their gradients."""
    xp = engine.xp
    axes = tuple(range(1, x.ndim))
    rows = []
    for extreme, milder, ignored in ((xp.min, xp.maximum, xp.inf), (xp.max, xp.minimum, -xp.inf)):
        values = x if valid is None else xp.where(valid, x, ignored)
        of_pairs = milder(values[..., 1:], values[..., :-1]) if x.shape[-1] > 1 else values
        rows += [extreme(values, axis=axes), extreme(of_pairs, axis=axes)]
    return rows


class RegionPrimitives(StatisticsPrimitives):
    """Passes over samples of shape (items, ...), in the data's own units.

    What differs from item to item comes as NumPy's arrays. Methods that return NumPy's arrays wait for the device.
    """

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        """The extreme valid values of each item, as (2, 2, items): the least, then the greatest.

        Along the second axis comes the extreme itself, then the one that two neighbours in a row both reach, which
        leaves out lone outliers. If any valid value is not finite, then neither is the least or the greatest.
        """
        return self.to_host(self.xp.stack(ranges_on_device(self, x, valid))).reshape(2, 2, -1)

    def ranges_and_gather(self, x: Array, index: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """The `ranges` of all samples, and what `gather` selects. A device need only be waited for once."""
        return self.ranges(x, None), self.to_host(self.gather(x, index))

    def valid_samples(
        self, parts: list[Array], mask: Array | None, bounds: np.ndarray | None, padding: Padding, wrap: bool
    ) -> Array | None:
        """Which samples are in the `mask`, within the `bounds`, and not padding; None if all are.

        `parts` are the real part and any imaginary one. `bounds` is (2, items). Finding out whether all samples are
        valid waits for the device.
        """
        tests = [] if mask is None else [mask]
        if bounds is not None:
            low = as_column(self, bounds[0], parts[0])
            high = as_column(self, bounds[1], parts[0])
            tests += [self.pointwise(lambda x, low, high: (x >= low) & (x <= high), x, low, high) for x in parts]
        if padding.values.size:
            is_padding = self._is_padding(parts[0], padding, wrap)
            if len(parts) > 1:
                is_padding = is_padding & (parts[1] == 0)
            tests.append(self.pointwise(self.xp.logical_not, is_padding))
        if not tests:
            return None
        valid = reduce(partial(self.pointwise, self.xp.logical_and), tests)
        return None if not self.hides_values and bool(self.xp.all(valid)) else valid

    def isolated_fractions(self, blocks: Array, values: np.ndarray, inverted: bool = False) -> np.ndarray:
        """For each of the (items, k) `values`, the fraction of samples that have it while none beside them does.

        If `inverted`, it is the fraction that lack it while all beside them have it.
        `blocks` is (items, blocks, layers, rows, columns). The samples on a block's edge are not counted.
        """
        xp = self.xp
        has_rows = blocks.shape[3] > 2
        rows = slice(1, blocks.shape[3] - 1) if has_rows else slice(None)
        fractions = []
        for column in values.T:
            equal = blocks == as_column(self, column, blocks)
            equal = ~equal if inverted else equal
            isolated = equal[..., rows, 1:-1] & ~equal[..., rows, :-2] & ~equal[..., rows, 2:]
            if has_rows:
                isolated = isolated & ~equal[..., :-2, 1:-1] & ~equal[..., 2:, 1:-1]
            fractions.append(xp.mean(xp.astype(isolated, xp.float32), axis=(1, 2, 3, 4)))
        return np.where(np.isnan(values), 0, self.to_host(xp.stack(fractions, axis=1)))

    def boundary_sums(self, blocks: Array, valid: Array) -> np.ndarray:
        """The sum and the number of the valid samples that lie beside invalid ones in their row, as (2, items).

        `blocks` and `valid` are (items, blocks, layers, rows, columns).
        """
        xp = self.xp
        left = along(4, 0, blocks.shape[4] - 1)
        right = along(4, 1, None)
        at_boundary = valid[left] != valid[right]
        values = xp.where(at_boundary, xp.where(valid[left], blocks[left], blocks[right]), 0.0)
        total = xp.sum(values, axis=(1, 2, 3, 4), dtype=self.widest_float)
        count = xp.sum(xp.astype(at_boundary, blocks.dtype), axis=(1, 2, 3, 4), dtype=self.widest_float)
        return self.to_host(xp.stack([total, count]))

    def rescale(self, x: Array, offset: np.ndarray | None, scale: np.ndarray | None) -> Array:
        """``(x - offset) / scale``, with one offset and one scale for each item. None leaves that step out."""
        if offset is not None:
            x = self.pointwise(self.xp.subtract, x, as_column(self, offset, x))
        if scale is not None:
            x = self.pointwise(self.xp.divide, x, as_column(self, scale, x))
        return x

    def fill_invalid(self, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
        """Replace invalid samples by the mean of the valid ones nearby, so that no edge is left to ring.

        Far from any valid sample, they fade to `level`, which is a column with one value for each item.
        """
        xp = self.xp
        window = [(FILL_RADIUS, 1)] * min(x.ndim - 1, 2)
        zero = self.asarray(0, x.dtype)

        def above_level(x: Array, valid: Array, level: Array) -> Array:
            return xp.where(valid, x - level, zero)

        def filled(x: Array, valid: Array, level: Array, total: Array, weight: Array) -> Array:
            return xp.where(valid, x, level + total / (weight + FILL_LEVEL_WEIGHT))

        total = self.local_mean(self.pointwise(above_level, x, valid, level), window, wrap)
        weight = self.local_mean(self.pointwise(lambda valid: xp.astype(valid, x.dtype), valid), window, wrap)
        return self.pointwise(filled, x, valid, level, total, weight)

    def blur_mask(self, valid: Array, stencil: Stencil, rank: int, dtype: DType) -> Array:
        """`blur` of a mask, as floats of `dtype`. The result broadcasts against the mask."""
        return self.blur(self.pointwise(lambda valid: self.xp.astype(valid, dtype), valid), stencil, rank)

    def subtract_where_valid(self, data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
        """``data - factor * change`` where they are valid, and the data elsewhere, in the type of their result.

        `change` may have less precision than that.
        """
        xp = self.xp
        dtype = result_type(self, data.dtype)

        def widened(x: Array) -> Array:
            return xp.astype(x, dtype, copy=False)

        if factor is not None:
            column = as_column(self, factor, change, dtype)
            change = self.pointwise(lambda change, factor: widened(change) * factor, change, column)
        if valid is None and data.dtype == dtype:
            return self.pointwise(xp.subtract, data, change)
        if valid is None:
            return self.pointwise(lambda data, change: widened(data) - change, data, change)
        zero = self.asarray(0, change.dtype)

        def difference(data: Array, change: Array, valid: Array) -> Array:
            return widened(data) - xp.where(valid, change, zero)

        return self.pointwise(difference, data, change, valid)

    def _is_padding(self, x: Array, padding: Padding, wrap: bool) -> Array:
        """Which samples have a padding value: anywhere, or only in patches if the data have that value too."""
        by_value = []
        for values, also_in_data in zip(padding.values.T, padding.also_in_data.T, strict=True):
            equal = self.pointwise(self.xp.equal, x, as_column(self, values, x))
            if also_in_data.any():
                equal = self._in_patches(equal, wrap) | (equal & as_column(self, ~also_in_data, x, self.xp.bool))
            by_value.append(equal)
        return reduce(or_, by_value)

    def _in_patches(self, marked: Array, wrap: bool) -> Array:
        """The morphological opening of a mask by the smallest patch of padding."""
        xp = self.xp
        patch = [(radius, 1) for radius in patch_radii(marked.ndim - 1)]
        eroded = self.local_mean(xp.astype(marked, xp.float32), patch, wrap) > _ALL
        return self.local_mean(xp.astype(eroded, xp.float32), patch, wrap) > _ANY
