"""Recycled memory for large arrays: touching fresh pages costs as much as a pass of a short filter."""

import os
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from math import prod

import numpy as np

from gpuwave._types import Shape

_SMALLEST = 1 << 17  # bytes; below this the C allocator recycles by itself, and from it on, arrays are aligned
_IDLE_LIMIT = 256 << 20  # bytes kept between calls: the bands of three undecimated levels of 2048 x 2048
_MOST_SPARED = 32 << 20  # bytes from earlier calls that a call keeps: all the arrays of one on 1024 x 1024
_ALIGNMENT = 64  # bytes in a cache line


class _Lease:
    """The owner of a block on behalf of an array and its views. It hands it back when the last of them goes."""

    _is_exiting = staticmethod(sys.is_finalizing)  # Python clears the modules' names then, so the class keeps this one.

    def __init__(self, pool: "BufferPool", block: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        """Show the aligned part of `block` as an array of `shape`, through NumPy's array interface."""
        self._pool = pool
        self._block = block
        address = block.__array_interface__["data"][0]
        address += -address % _ALIGNMENT
        self.__array_interface__ = {
            "shape": shape,
            "typestr": dtype.str,
            "data": (address, False),
            "version": 3,
        }

    def __del__(self) -> None:
        if not self._is_exiting():
            self._pool.take_back(self._block)


class BufferPool:
    """Blocks of memory that wait to be used again. A block comes back by itself when its array is freed."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all idle blocks and holders, as a forked process must."""
        self._idle: deque[np.ndarray] = deque()
        self._lock = threading.Lock()
        self._holders = 0
        self._spared: set[int] = set()  # the ids of blocks that the running computation does not drop
        self._dropped = 0  # bytes that it has dropped, and not yet replaced by new ones

    def empty(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        """Like `np.empty`. Large arrays reuse idle blocks, and start on a cache line."""
        size = prod(shape) * dtype.itemsize + _ALIGNMENT
        if size < _SMALLEST:
            return np.empty(shape, dtype)
        with self._lock:
            block = self._reuse(size)
        return np.asarray(_Lease(self, np.empty(size, np.uint8) if block is None else block, shape, dtype))

    def aligned(self, shape: Shape, dtype: np.dtype) -> np.ndarray:
        """Like `empty`, but small arrays too start on a cache line."""
        if (size := prod(shape) * dtype.itemsize) >= _SMALLEST:
            return self.empty(shape, dtype)
        block = np.empty(size + _ALIGNMENT, np.uint8)
        return np.ndarray(shape, dtype, block, -block.ctypes.data % _ALIGNMENT)

    def take_back(self, block: np.ndarray) -> None:
        """Keep a block for later."""
        # The garbage collector can call this while the lock is held, so it never waits for it.
        self._idle.append(block)
        if not self._holders and self._lock.acquire(blocking=False):
            try:
                self._trim()
            finally:
                self._lock.release()

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Keep every idle block until the end of a long computation."""
        with self._lock:
            if not self._holders:
                self._dropped = 0
                latest = [self._idle[i] for i in reversed(range(len(self._idle)))]
                totals = accumulate(block.size for block in latest)
                self._spared = {id(block) for block, total in zip(latest, totals, strict=True) if total <= _MOST_SPARED}
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders = max(self._holders - 1, 0)
                if not self._holders:
                    self._trim()

    def _reuse(self, size: int) -> np.ndarray | None:
        """The block freed last that fits. Failing that, drop as many idle bytes, so the peak does not grow.

        The latest blocks from before the computation are spared. Or each call would drop what the next one needs.
        """
        for i in reversed(range(len(self._idle))):
            block = self._idle[i]
            if size <= block.size <= size + size // 4:
                del self._idle[i]
                return block
        i = 0
        while self._holders and i < len(self._idle) and self._dropped < size:
            if id(self._idle[i]) in self._spared:
                i += 1
            else:
                self._dropped += self._idle[i].size
                del self._idle[i]
        self._dropped = max(self._dropped - size, 0)
        return None

    def _trim(self) -> None:
        """Free the oldest idle blocks, until the rest are within the limit."""
        excess = sum(self._idle[i].size for i in range(len(self._idle))) - _IDLE_LIMIT
        while excess > 0:
            excess -= self._idle.popleft().size


POOL = BufferPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.reset)


def thread_scratch(shape: Shape, dtype: np.dtype, indices: int = 0, zeroed: bool = False) -> tuple[np.ndarray, ...]:
    """One thread's working memory for a kernel: floats that start on a cache line, and a table of so many `indices`."""
    floats = POOL.aligned(shape, dtype)
    if zeroed:
        floats.fill(0)
    return floats, np.empty(indices, np.int64)
