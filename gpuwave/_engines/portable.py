"""The portable engine: every primitive in plain array-API operations.

It is the reference that the tuned engines are tested against, and they inherit whatever they do not replace.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from gpuwave._engines import blocks, gains, regions
from gpuwave._engines.limits import at_least, at_most
from gpuwave._engines.rules import REMOVED, bayes_threshold
from gpuwave._engines.stencil import Stencil, along, around, box, fold, resized, shift
from gpuwave._types import Array, DType, Namespace, Shape, Window


class Engine:
    """The primitives, for one array library and device. They take real floats and never write to them."""

    name = "portable"
    # The most band-sized arrays that one primitive holds besides its inputs and results.
    temporaries = 12
    # Items are taken in groups of at most this many samples.
    group_size = 1 << 62
    # The errors that smaller tiles may cure.
    out_of_memory: tuple[type[Exception], ...] = ()
    # Whether gradients are being recorded; and whether the values are out of reach, as under jit and vmap.
    differentiates = opaque = False

    def __init__(self, xp: Namespace, device: Any) -> None:
        self.xp = xp
        self.device = device

    # Arrays and memory

    @cached_property
    def widest(self) -> DType:
        """Double precision, where the library and the device have it."""
        floats = self.xp.__array_namespace_info__().dtypes(kind="real floating", device=self.device)
        return floats.get("float64", self.xp.float32)

    @cached_property
    def index_type(self) -> DType:
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device)["indexing"]

    @property
    def place(self) -> str:
        """The device, as the `device` argument would name it."""
        return str(self.device) if str(self.device).startswith("cuda") else "cpu"

    def working(self) -> AbstractContextManager[Any]:
        """The context to compute in."""
        return nullcontext()

    def free_memory(self) -> int | None:
        """The bytes that the device has left, if that can be known."""
        return None

    def release_memory(self) -> None:
        """Give cached memory back to the device."""

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Bring values to the engine's device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def adopt(self, x: Array) -> Array:
        """Take in a caller's array, which is either on the device already or NumPy's."""
        if not isinstance(x, np.ndarray):
            return x
        return self.asarray(np.require(x, x.dtype.newbyteorder("="), ["C", "W"]))

    def to_host(self, x: Array) -> np.ndarray:
        """Fetch an array, which waits for the device."""
        if self.opaque:
            raise TypeError(
                "this measures the data, whose values cannot be read under jit, vmap or a like transformation; "
                "pass sigma, a NoiseModel as noise, or a gw.methods.Fixed threshold"
            )
        return np.from_dlpack(self.constant(x), device="cpu")

    def constant(self, x: Array) -> Array:
        """The same values, with no gradient."""
        return x

    def full(self, shape: Shape, value: Any, like: Array) -> Array:
        """An array that parts of `like` can be assigned to."""
        return self.xp.full(shape, value, dtype=like.dtype, device=self.device)

    def assign(self, target: Array, index: Window, values: Array) -> Array:
        """``target[index] = values``, or an updated copy where arrays are immutable."""
        target[index] = values
        return target

    def take(self, x: Array, index: np.ndarray, axis: int) -> Array:
        return self.xp.take(x, self.asarray(index), axis=axis)

    def with_taken(self, x: Array, index: np.ndarray, axis: int) -> tuple[Array, Array]:
        """`x` itself, and a `take` from it. Their gradients can then be added up in one array."""
        return x, self.take(x, index, axis)

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        """`concat`, for large results."""
        return self.xp.concat(parts, axis=axis)

    def gather(self, x: Array, index: Sequence[np.ndarray | None]) -> Array:
        """`take` along every axis that has an index."""
        for axis, positions in enumerate(index):
            x = x if positions is None else self.take(x, positions, axis)
        return x

    def reshaped(self, x: Array, shape: Shape, copy: bool | None = None) -> Array:
        """`reshape`, for views that are likely to need copying."""
        return self.xp.reshape(x, shape, copy=copy)

    def pointwise(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Call an elementwise function on arrays of one rank that broadcast to the first."""
        return function(*arrays)

    def item_by_item(self, function: Callable[..., Sequence[Array]], *arrays: Array) -> Sequence[Array]:
        """Call ``function(engine, *arrays)``, which is pure, keeps the items apart, and is made of many small steps."""
        return function(self, *arrays)

    # Filtering

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Filter along `axis` into one band of `length` for each of the stencil's one or two channels."""
        return self._correlate(x, axis, stencil, 0, stencil.step, length)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Filter one or two bands along `axis` and add them, to `length` samples."""
        count = -(-length // stencil.step)
        phases = [
            reduce(
                add,
                (self._correlate(b, axis, stencil.channels(c), p, 1, count)[0] for c, b in enumerate(bands)),
            )
            for p in range(stencil.step)
        ]
        if stencil.step == 1:
            return phases[0]
        shape = resized(bands[0].shape, axis, count * stencil.step)
        return self.xp.reshape(self.xp.stack(phases, axis=axis + 1), shape)[along(axis, 0, length)]

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        """Splits along the last two axes. Among the bands, the last axis's channel varies fastest."""
        halves = self.split(x, x.ndim - 2, stencils[0], lengths[0])
        return [
            band for _ in stencils[0].taps for band in self.split(halves.pop(0), x.ndim - 1, stencils[1], lengths[1])
        ]

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        """Two-channel merges along the last two axes, of four bands in the order of `split_plane`."""
        last = bands[0].ndim - 1
        halves = [self.merge(bands[first : first + 2], last, stencils[1], lengths[1]) for first in (0, 2)]
        return self.merge(halves, last - 1, stencils[0], lengths[0])

    def _correlate(self, x: Array, axis: int, stencil: Stencil, phase: int, step: int, count: int) -> list[Array]:
        reach = step * (count - 1) + 1
        index = stencil.offsets[phase] + np.arange(reach + stencil.span)
        extended = self.take(x, fold(index, x.shape[axis], stencil.wrap), axis)
        if stencil.sign(0) < 0:
            signs = 1 - 2 * (index // x.shape[axis] % 2)
            extended = extended * self.asarray(signs.reshape(-1, *[1] * (x.ndim - axis - 1)), x.dtype)
        starts = range(0, stencil.span + 1, stencil.dilation)
        return [
            reduce(
                add,
                (tap * extended[along(axis, k, k + reach, step)] for tap, k in zip(taps, starts, strict=True)),
            )
            for taps in stencil.taps[:, phase].tolist()
        ]

    def continued(self, x: Array, margins: Sequence[tuple[int, int]], wrap: bool) -> Array:
        """With so many samples before and after each of the last axes, which wrap around or mirror."""
        for axis, (before, after) in enumerate(margins, x.ndim - len(margins)):
            if before or after:
                (x,) = self.split(x, axis, shift(-before, wrap), before + x.shape[axis] + after)
        return x

    def local_mean(self, x: Array, window: Sequence[tuple[int, int]], wrap: bool) -> Array:
        """The mean over a box, given as (radius, spacing) for each of the last axes."""
        for axis, (radius, spacing) in enumerate(window, x.ndim - len(window)):
            if radius and x.shape[axis] > 1:
                (x,) = self.split(x, axis, box(radius, spacing, wrap), x.shape[axis])
        return x

    def resample(self, x: Array, axis: int, positions: np.ndarray) -> Array:
        """Interpolate linearly along `axis` at `positions`, which lie from 0 to the last index."""
        below = positions.astype(np.int64)
        low, high = self.take(x, below, axis), self.take(x, np.minimum(below + 1, x.shape[axis] - 1), axis)
        return low + (high - low) * self.asarray((positions - below).reshape(-1, *[1] * (x.ndim - axis - 1)), x.dtype)

    def apply_matrix(self, x: Array, matrix: np.ndarray, axis: int) -> Array:
        """Multiply every line along `axis` by a small matrix."""
        if axis == x.ndim - 1:
            return x @ self.asarray(np.ascontiguousarray(matrix.T), x.dtype)
        product = self.asarray(matrix, x.dtype) @ self.xp.reshape(x, around(x.shape, axis))
        return self.xp.reshape(product, resized(x.shape, axis, len(matrix)))

    # The valid region of (items, ...) samples. Those that return NumPy's arrays wait for the device.

    def ranges(self, x: Array, valid: Array | None) -> np.ndarray:
        """(2, 2, items): the least valid value, then the greatest; of all, then of those that a neighbour shares.

        If any of them is not finite, then neither is the least or the greatest.
        """
        return regions.ranges(self, x, valid)

    def overview(self, x: Array, index: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
        """The `ranges` of all samples, and what `gather` selects. A device need only be waited for once."""
        return self.ranges(x, None), self.to_host(self.gather(x, index))

    def valid_samples(
        self, parts: list[Array], mask: Array | None, fence: np.ndarray | None, padding: regions.Padding, wrap: bool
    ) -> Array | None:
        """Those in the mask and within the `fence`, (2, items), that are not padding. None if all are, which waits."""
        return regions.valid_samples(self, parts, mask, fence, padding, wrap)

    def shares_alone(self, blocks: Array, values: np.ndarray) -> np.ndarray:
        """For each of the (items, k) `values`, the share of samples that have it while none beside them does."""
        return regions.shares_alone(self, blocks, values)

    def rim_totals(self, blocks: Array, valid: Array) -> np.ndarray:
        """(2, items): the sum and the number of the valid samples beside invalid ones in their row."""
        return regions.rim_totals(self, blocks, valid)

    def rescaled(self, x: Array, centre: np.ndarray | None, unit: np.ndarray | None) -> Array:
        """``(x - centre) / unit``."""
        return regions.rescaled(self, x, centre, unit)

    def filled(self, x: Array, valid: Array, level: Array, wrap: bool) -> Array:
        """Invalid samples become the mean of the valid ones nearby, fading to `level`: no edge is left to ring."""
        return regions.filled(self, x, valid, level, wrap)

    def subtracted(self, data: Array, change: Array, factor: np.ndarray | None, valid: Array | None) -> Array:
        """``data - factor * change`` where they are valid, and the data elsewhere, in the type of `change`."""
        return regions.subtracted(self, data, change, factor, valid)

    # Noise

    def describe_blocks(
        self, x: Array, guide: Array, valid: Array | None, ranges: np.ndarray, plan: blocks.BlockPlan
    ) -> blocks.Description:
        return blocks.describe_blocks(self, x, guide, valid, ranges, plan)

    def over_curve(self, dividend: Array | None, x: Array, knots: np.ndarray, values: np.ndarray) -> Array:
        """`dividend` (1 if None) over each item's curve at `x`.

        The curve is linear between its positive `values` at the rising `knots`, both (items, n), and level beyond.
        """
        xp, column = self.xp, (-1, *[1] * (x.ndim - 1))

        def entry(table: np.ndarray, k: int) -> Array:
            return self.asarray(table[:, k].reshape(column), x.dtype)

        # Weighted means of neighbouring values, since sums of slopes would lose the small ones.
        curve, steepness = entry(values, 0), 1 / np.diff(knots)
        for k in range(knots.shape[1] - 1):
            share = at_most(xp, at_least(xp, (x - entry(knots, k)) * entry(steepness, k), 0.0), 1.0)
            curve = curve * (1 - share) + entry(values, k + 1) * share
        return (1 if dividend is None else dividend) / curve

    # Shrinkage

    def removed(self, x: Array, rule: str, threshold: Array, upper: Array) -> Array:
        """The part of `x` that a rule takes away. Only the firm rule reads `upper`."""
        return REMOVED[rule](self.xp, x, threshold, upper)

    def removed_by_gains(
        self,
        x: Array,
        design: gains.Design,
        network: gains.Network,
        precision: np.ndarray,
        local: Array | None,
        wrap: bool,
        advance: Callable[[float], None],
    ) -> Array:
        """See `gains.removed_by_gains`. `advance` is told of each share of the work that is done."""
        removed = gains.removed_by_gains(self, x, design, network, precision, local, wrap)
        advance(1.0)
        return removed

    def gains_memory(self, design: gains.Design, parts: int, length: int) -> tuple[int, int]:
        """The floats that `removed_by_gains` holds, its result included: for each sample, and for rows of `length`."""
        return 7 * design.width + parts * (len(design.levels) + 10 + self.temporaries), 0

    # Reductions over the rows of a matrix, each to a column

    def dot(self, x: Array, y: Array) -> Array:
        """The sum of products, in the widest float type."""
        wide_x, wide_y = (self.xp.astype(values, self.widest, copy=False) for values in (x, y))
        return self.xp.sum(wide_x * wide_y, axis=1, keepdims=True)

    def bayes_threshold(self, x: Array, count: Array, sigma: Array) -> Array:
        """That for the mean square of `count` values. It is at least as precise as `x`."""
        return bayes_threshold(self.xp, self.dot(x, x) / count, sigma)

    def totals_below(self, bins: Array, weights: Array, count: int) -> tuple[Array, Array]:
        """How many entries lie in bins below 0, 1, ..., `count`, and the sum of their weights, in the widest type.

        `bins` holds integers below `count`; -1 is left out.
        """
        xp, (rows, length) = self.xp, bins.shape
        order = xp.argsort(bins, axis=1, stable=False)
        sums = xp.cumulative_sum(
            xp.take_along_axis(weights, order, axis=1), axis=1, dtype=self.widest, include_initial=True
        )
        # One search serves all rows, each moved to its own stretch of the number line.
        row = self.asarray(np.arange(rows)[:, None], bins.dtype)
        ordered = xp.take_along_axis(bins, order, axis=1) + row * (count + 1)
        edges = self.asarray(np.arange(rows * (count + 1)), bins.dtype)
        ranks = xp.reshape(xp.searchsorted(xp.reshape(ordered, (-1,)), edges), (rows, -1)) - row * length
        below = xp.take_along_axis(sums, ranks, axis=1)
        return xp.astype(ranks - ranks[:, :1], self.widest), below - below[:, :1]

    def median_magnitude(self, x: Array, count: Array) -> Array:
        """The median of the `count` largest magnitudes, `count` being a column of whole numbers from 1."""
        ordered, last = self.xp.sort(self.xp.abs(x), axis=1), x.shape[1] - 1
        count = self.xp.astype(count, self.index_type)
        lower, upper = (self.xp.take_along_axis(ordered, last - k, axis=1) for k in (count // 2, (count - 1) // 2))
        return lower + (upper - lower) / 2
