"""The one layout that everything below works in: (items, *transformed axes)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import Any

from gpuwave._types import Array, Namespace, Shape, Window

MOST_CHANNELS = 4  # of a picture, as RGBA has; more are the bands of a spectrum
_COARSER = 1.2  # times the finest spacing: an axis sampled more coarsely is taken for the stack's
_DEEPEST_STACK = 128  # slices; a longer axis is not taken for the stack's just for being the shortest


@dataclass(frozen=True)
class Layout:
    """The role of each of the data's axes.

    `axes` are transformed, in that order. The others index items. Of those, the series axis and the channel axis come
    last, and the channels that lie within a frame last of all.
    """

    shape: Shape
    axes: tuple[int, ...]
    channel_axis: int | None
    unrelated_channels: bool = False  # whether they are known to be best denoised one by one
    series_axis: int | None = None  # along which the items are frames of one scene; it may be the channel axis

    @cached_property
    def item_axes(self) -> tuple[int, ...]:
        """The axes that are not transformed, in the order of the items."""
        others = [axis for axis in range(len(self.shape)) if axis not in self.axes]
        last = [self.series_axis, self.channel_axis]
        if self.channels > MOST_CHANNELS:
            last.reverse()
        return tuple(sorted(others, key=lambda axis: last.index(axis) if axis in last else -1))

    @cached_property
    def extent(self) -> Shape:
        """The shape of one item."""
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def channels(self) -> int:
        """The length of the channel axis, or 1."""
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def channels_in_frame(self) -> int:
        """How many consecutive items make one frame of a series. Many channels are each a series of their own."""
        return self.channels if self.channels <= MOST_CHANNELS else 1

    @property
    def is_colour(self) -> bool:
        """Whether the channels could be RGB or RGBA."""
        return self.channels in (3, 4) and not self.unrelated_channels

    @property
    def all_items(self) -> Window:
        """The window that selects every item."""
        return tuple(slice(0, self.shape[axis]) for axis in self.item_axes)

    @cached_property
    def _order(self) -> tuple[int, ...]:
        """The data's axes, as this layout orders them."""
        return (*self.item_axes, *self.axes)

    @cached_property
    def _inverse(self) -> tuple[int, ...]:
        """The permutation back to the data's order."""
        return tuple(self._order.index(axis) for axis in range(len(self.shape)))

    @cached_property
    def _is_in_order(self) -> bool:
        """Whether the data's axes are in this layout's order already, as is usual."""
        return list(self._order) == sorted(self._order)

    def index(self, items: Sequence[Any], within: Sequence[Any]) -> tuple[Any, ...]:
        """An index into the data, from its entries for the item axes and for the transformed axes."""
        entries = (*items, *within)
        return entries if self._is_in_order else tuple(entries[position] for position in self._inverse)

    def fold(self, xp: Namespace, x: Array) -> Array:
        """From the data's own axes to (items, *transformed axes)."""
        ordered = x if self._is_in_order else xp.permute_dims(x, self._order)
        return xp.reshape(ordered, (-1, *ordered.shape[len(self.item_axes) :]))

    def unfold(self, xp: Namespace, x: Array, items: Window) -> Array:
        """The inverse of `fold`, for the items in that window."""
        ordered = xp.reshape(x, (*lengths(items), *x.shape[1:]))
        return ordered if self._is_in_order else xp.permute_dims(ordered, self._inverse)


def lengths(window: Window) -> Shape:
    """The shape of what a window selects."""
    return tuple(part.stop - part.start for part in window)


def middle_window(shape: Shape, most: int) -> Window:
    """The window about the middle of an array of that `shape`, of at `most` so many samples along each axis."""
    return tuple(slice(max(length - most, 0) // 2, (length + min(length, most)) // 2) for length in shape)


def item_count(items: Window) -> int:
    """How many items a window over the item axes selects."""
    return prod(lengths(items))


@lru_cache(maxsize=64)
def arrange(shape: Shape, axes: Shape, channel: int | None, spacing: tuple[float, ...] | None) -> Layout:
    """The layout for transforming `axes`, whose samples lie `spacing` apart.

    It drops axes of length 1, and puts a stack's axis first: the coarser one, or else the much shorter one.
    """
    steps = dict(zip(axes, spacing or [1.0] * len(axes), strict=True))
    kept = sorted(axis for axis in axes if shape[axis] > 1) or [axes[-1]]
    if len(kept) > 2:
        finest = min(steps[axis] for axis in kept)

        def likeness_to_stack(axis: int) -> tuple[bool, bool, int]:
            others = min(shape[other] for other in kept if other != axis)
            return steps[axis] > _COARSER * finest, 2 * shape[axis] <= others and shape[axis] < _DEEPEST_STACK, -axis

        stack = max(kept, key=likeness_to_stack)
        kept = [stack, *(axis for axis in kept if axis != stack)]
    return Layout(shape, tuple(kept), channel)
