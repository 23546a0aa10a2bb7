"""Arrays that stay on disk, and load only the windows that are indexed."""

import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._files.volume import Volume
from gpuwave._pieces.tiles import item_groups
from gpuwave._types import Array, DType, Shape, Window

_MAPPED = 1 << 25  # bytes mapped at once
_CHUNK_SIDES = {1: 1 << 18, 2: 512, 3: 64}  # by rank: 2**18 samples each, which is a megabyte of floats


class Stored:
    """An array on disk, indexed by one slice per axis, with no step."""

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)

    def _window(self, index: Any) -> Window:
        """An index as a window: one slice for each axis, with both its ends."""
        if not isinstance(index, tuple):
            index = () if index is ... else (index,)
        parts = (*index, *[slice(None)] * (self.ndim - len(index)))
        return tuple(slice(*part.indices(length)[:2]) for part, length in zip(parts, self.shape, strict=True))

    def _empty(self, window: Window) -> np.ndarray:
        """An array for what a window selects, in the machine's byte order."""
        return np.empty([max(part.stop - part.start, 0) for part in window], self.dtype.newbyteorder("="))


class RawFile(Stored):
    """Samples laid out plainly in a file. A lasting memory map would count every page it touched as resident."""

    def __init__(self, path: Path, shape: Shape, dtype: DType, offset: int = 0, fortran: bool = False) -> None:
        super().__init__(shape, dtype)
        self.path = path
        self._offset = offset
        self._fortran = fortran

    @classmethod
    def create(cls, path: Path, shape: Shape, dtype: DType) -> "RawFile":
        """Add room for an array after whatever the file holds.

        The space is claimed now: a full disk would crash a map.
        """
        with path.open("ab") as file:
            offset = file.tell()
            size = prod(shape) * np.dtype(dtype).itemsize
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), offset, size)
            else:
                file.truncate(offset + size)
        return cls(path, shape, dtype, offset)

    def __getitem__(self, index: Any) -> np.ndarray:
        window = self._window(index)
        out = self._empty(window)
        for in_source, in_window in self._runs(window):
            out[in_window] = self._map("r")[in_source]
        return out

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        for in_source, in_window in self._runs(self._window(index)):
            self._map("r+")[in_source] = values[in_window]

    def _map(self, mode: Any) -> np.ndarray:
        """A fresh memory map of the whole array."""
        return np.memmap(self.path, self.dtype, mode, self._offset, self.shape, "F" if self._fortran else "C")

    def _runs(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """The window in pieces along the slowest axis, as indices into the file and into the window."""
        order = range(self.ndim)[:: -1 if self._fortran else 1]
        axis = next((axis for axis in order if window[axis].stop - window[axis].start > 1), 0)
        faster = self.shape[:axis] if self._fortran else self.shape[axis + 1 :]
        step = max(_MAPPED // (prod(faster) * self.dtype.itemsize), 1)
        start = window[axis].start
        stop = window[axis].stop
        for first in range(start, stop, step):
            in_source = (*window[:axis], slice(first, min(first + step, stop)), *window[axis + 1 :])
            yield in_source, (*[slice(None)] * axis, slice(first - start, first - start + step))


class Planes(Stored):
    """A stack whose planes are decoded one by one: ``load(i)`` gives the last `rank` axes of the i-th."""

    def __init__(self, shape: Shape, dtype: DType, rank: int, load: Callable[[int], np.ndarray]) -> None:
        super().__init__(shape, dtype)
        self._lead = self.ndim - rank
        self._load = load
        self._recent = lru_cache(maxsize=4)(load)

    def __reduce__(self) -> tuple[Any, ...]:
        return Planes, (self.shape, self.dtype, self.ndim - self._lead, self._load)

    def __getitem__(self, index: Any) -> np.ndarray:
        window = self._window(index)
        out = self._empty(window)
        lead = self._lead
        positions = product(*(range(part.start, part.stop) for part in window[:lead]))
        for in_window, in_source in zip(np.ndindex(out.shape[:lead]), positions, strict=True):
            number = int(np.ravel_multi_index(in_source, self.shape[:lead])) if lead else 0
            out[in_window] = self._recent(number).reshape(self.shape[lead:])[window[lead:]]
        return out


class Computed(Stored):
    """An array whose windows are worked out when they are indexed, by ``compute(window)``."""

    def __init__(self, shape: Shape, dtype: DType, compute: Callable[[Window], np.ndarray]) -> None:
        super().__init__(shape, dtype)
        self._compute = compute

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._compute(self._window(index)), self.dtype)


def each_plane(data: Array, rank: int) -> Iterator[np.ndarray]:
    """The last `rank` axes of an array, in memory or stored, one after another."""
    lead = max(len(data.shape) - rank, 0)
    for position in np.ndindex(data.shape[:lead]):
        window = (*(slice(i, i + 1) for i in position), *[slice(None)] * (len(data.shape) - lead))
        yield np.asarray(data[window]).reshape(data.shape[lead:])


def chunks_for(volume: Volume) -> tuple[int, ...]:
    """The shape of a store's chunks: near cubes in space, with all colours, of one item."""
    side = _CHUNK_SIDES[min(len(volume.axes), 3)]

    def along(axis: int, length: int) -> int:
        if axis in volume.axes:
            return min(length, side)
        return length if axis == volume.channel_axis else 1

    return tuple(along(axis, length) for axis, length in enumerate(volume.data.shape))


def copy(data: Array, target: Array, most: int = 1 << 24) -> None:
    """Copy `data` to `target`, in whole chunks of that, about `most` samples at a time."""
    chunks = getattr(target, "chunks", None) or (1,) * len(data.shape)
    counts = tuple(-(-length // side) for length, side in zip(data.shape, chunks, strict=True))
    for group in item_groups(counts, max(most // prod(chunks), 1), 1):
        ends = zip(group, chunks, data.shape, strict=True)
        window = tuple(slice(part.start * side, min(part.stop * side, length)) for part, side, length in ends)
        target[window] = np.asarray(data[window])
