"""Views of arrays on disk: with their axes in another order, joined, or with some frames left out."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from gpuwave._files.stored import Stored
from gpuwave._types import Array, Window


class Transposed(Stored):
    """A view of an array with its axes in another `order`. Axes of length 1 may be left out of that."""

    def __init__(self, array: Array, order: Sequence[int]) -> None:
        super().__init__(tuple(array.shape[axis] for axis in order), array.dtype)
        self._array = array
        self._order = (*order, *(axis for axis in range(len(array.shape)) if axis not in order))
        chunks = getattr(array, "chunks", None)
        self.chunks = chunks and tuple(chunks[axis] for axis in order)

    def __getitem__(self, index: Any) -> np.ndarray:
        part = np.asarray(self._array[self._in_array(index)]).transpose(self._order)
        return part.reshape(part.shape[: self.ndim])

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        whole_rank = np.expand_dims(values, tuple(range(self.ndim, len(self._order))))
        self._array[self._in_array(index)] = whole_rank.transpose(np.argsort(self._order))

    def _in_array(self, index: Any) -> Window:
        """The window of the array itself that an index into the view selects."""
        by_axis = dict(zip(self._order, self._window(index), strict=False))
        return tuple(by_axis.get(axis, slice(0, 1)) for axis in range(len(self._order)))


def reversed_axes(array: Array) -> Transposed:
    """A view of an array with its axes in reverse order, as between C and Fortran."""
    return Transposed(array, range(len(array.shape))[::-1])


def joined(parts: Sequence[Array]) -> Array:
    """Arrays that are alike but for their first axis, as one along that."""
    return _Joined(parts) if len(parts) > 1 else parts[0]


class _Joined(Stored):
    """See `joined`."""

    def __init__(self, parts: Sequence[Array]) -> None:
        self._parts = parts
        self._ends = list(accumulate(part.shape[0] for part in parts))
        super().__init__((self._ends[-1], *parts[0].shape[1:]), np.result_type(*{part.dtype for part in parts}))

    def __getitem__(self, index: Any) -> np.ndarray:
        window = self._window(index)
        out = self._empty(window)
        for part, in_part, in_window in self._overlaps(window):
            out[in_window] = part[in_part]
        return out

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        for part, in_part, in_window in self._overlaps(self._window(index)):
            part[in_part] = values[in_window]

    def _overlaps(self, window: Window) -> Iterator[tuple[Array, Window, slice]]:
        """Each part that a window reaches, with what they share as an index into the part and into the window."""
        wanted, *others = window
        for part, end in zip(self._parts, self._ends, strict=True):
            begin = end - part.shape[0]
            start = max(wanted.start, begin)
            stop = min(wanted.stop, end)
            if start < stop:
                in_part = slice(start - begin, stop - begin), *others
                yield part, in_part, slice(start - wanted.start, stop - wanted.start)


class _Run(Stored):
    """A view of an array from `start` to `stop` along its first axis."""

    def __init__(self, array: Array, start: int, stop: int) -> None:
        super().__init__((stop - start, *array.shape[1:]), array.dtype)
        self._array = array
        self._start = start

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[self._in_array(index)]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._array[self._in_array(index)] = values

    def _in_array(self, index: Any) -> Window:
        """The window of the array itself that an index into the view selects."""
        first, *others = self._window(index)
        return slice(self._start + first.start, self._start + first.stop), *others


def selected(array: Array, is_chosen: np.ndarray | None) -> Array:
    """A view of the entries that are chosen along an array's first axis: at least one, or with None all."""
    if is_chosen is None:
        return array
    edges = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False)).tolist()
    return joined([_Run(array, start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)])
