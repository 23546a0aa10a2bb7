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


class Stored:
    """An array on disk, indexed by one slice per axis, with no step."""

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self.shape, self.dtype, self.ndim = tuple(map(int, shape)), np.dtype(dtype), len(shape)

    def _window(self, index: Any) -> Window:
        index = () if index is ... else index if isinstance(index, tuple) else (index,)
        parts = (*index, *[slice(None)] * (self.ndim - len(index)))
        return tuple(slice(*part.indices(length)[:2]) for part, length in zip(parts, self.shape, strict=True))

    def _empty(self, window: Window) -> np.ndarray:
        return np.empty([max(part.stop - part.start, 0) for part in window], self.dtype.newbyteorder("="))


class RawFile(Stored):
    """Samples laid out plainly in a file. A lasting memory map would count every page it touched as resident."""

    def __init__(self, path: Path, shape: Shape, dtype: DType, offset: int = 0, fortran: bool = False) -> None:
        super().__init__(shape, dtype)
        self.path, self._offset, self._fortran = path, offset, fortran

    @classmethod
    def create(cls, path: Path, shape: Shape, dtype: DType) -> "RawFile":
        """After whatever the file already holds. The space is claimed now: a full disk would crash a map."""
        with path.open("ab") as file:
            offset, size = file.tell(), prod(shape) * np.dtype(dtype).itemsize
            os.posix_fallocate(file.fileno(), offset, size) if hasattr(os, "posix_fallocate") else file.truncate(
                offset + size
            )
        return cls(path, shape, dtype, offset)

    def __getitem__(self, index: Any) -> np.ndarray:
        out = self._empty(window := self._window(index))
        for there, here in self._runs(window):
            out[here] = self._map("r")[there]
        return out

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        for there, here in self._runs(self._window(index)):
            self._map("r+")[there] = values[here]

    def _map(self, mode: Any) -> np.ndarray:
        return np.memmap(self.path, self.dtype, mode, self._offset, self.shape, "F" if self._fortran else "C")

    def _runs(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """The window in pieces along the slowest axis, as indices into the file and into the window."""
        order = range(self.ndim)[:: -1 if self._fortran else 1]
        axis = next((axis for axis in order if window[axis].stop - window[axis].start > 1), 0)
        faster = self.shape[:axis] if self._fortran else self.shape[axis + 1 :]
        step, (start, stop) = (
            max(_MAPPED // (prod(faster) * self.dtype.itemsize), 1),
            (window[axis].start, window[axis].stop),
        )
        for first in range(start, stop, step):
            there = (*window[:axis], slice(first, min(first + step, stop)), *window[axis + 1 :])
            yield there, (*[slice(None)] * axis, slice(first - start, first - start + step))


class Planes(Stored):
    """A stack whose planes are decoded one by one: ``load(i)`` gives the last `rank` axes of the i-th."""

    def __init__(self, shape: Shape, dtype: DType, rank: int, load: Callable[[int], np.ndarray]) -> None:
        super().__init__(shape, dtype)
        self._lead, self._load, self._recent = self.ndim - rank, load, lru_cache(maxsize=4)(load)

    def __reduce__(self) -> tuple[Any, ...]:
        return Planes, (self.shape, self.dtype, self.ndim - self._lead, self._load)

    def __getitem__(self, index: Any) -> np.ndarray:
        out, lead = self._empty(window := self._window(index)), self._lead
        places = product(*(range(part.start, part.stop) for part in window[:lead]))
        for here, there in zip(np.ndindex(out.shape[:lead]), places, strict=True):
            number = int(np.ravel_multi_index(there, self.shape[:lead])) if lead else 0
            out[here] = self._recent(number).reshape(self.shape[lead:])[window[lead:]]
        return out


def each_plane(data: Array, rank: int) -> Iterator[np.ndarray]:
    """The last `rank` axes of an array, in memory or stored, one after another."""
    lead = max(len(data.shape) - rank, 0)
    for place in np.ndindex(data.shape[:lead]):
        yield np.asarray(data[(*(slice(i, i + 1) for i in place), *[slice(None)] * (len(data.shape) - lead))]).reshape(
            data.shape[lead:]
        )


def chunks_for(volume: Volume) -> tuple[int, ...]:
    """Near cubes in space, with all colours, of one item."""
    side, shape = {1: 1 << 18, 2: 512}.get(len(volume.axes), 64), volume.data.shape
    return tuple(
        min(n, side) if a in volume.axes else n if a == volume.channel_axis else 1 for a, n in enumerate(shape)
    )


def copy(data: Array, target: Array, most: int = 1 << 24) -> None:
    """In whole chunks of the target, `most` samples at a time."""
    chunks = getattr(target, "chunks", None) or (1,) * len(data.shape)
    counts = tuple(-(-length // side) for length, side in zip(data.shape, chunks, strict=True))
    for group in item_groups(counts, max(most // prod(chunks), 1), 1):
        ends = zip(group, chunks, data.shape, strict=True)
        window = tuple(slice(part.start * side, min(part.stop * side, length)) for part, side, length in ends)
        target[window] = np.asarray(data[window])
