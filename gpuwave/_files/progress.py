"""Let readers and writers say how far they have come, to whoever is watching."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from io import RawIOBase
from typing import Any, TypeVar

T = TypeVar("T")

_READ_AT_A_TIME = 1 << 20  # bytes; a decompressor's temporaries then stay in cache


def ignore(fraction: float) -> None:
    """The watcher of work that nobody follows."""


_watcher: ContextVar[Callable[[float], Any]] = ContextVar("watcher", default=ignore)


@contextmanager
def watched_by(watcher: Callable[[float], Any]) -> Iterator[None]:
    """A context in which `watcher` gets each fraction that is reported."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def reporter(start: float = 0.0, stop: float = 1.0) -> Callable[[float], Any]:
    """The function by which a step reports its own fraction. It spans `start` to `stop` of the present work."""
    watcher = _watcher.get()
    return lambda fraction: watcher(start + min(fraction, 1.0) * (stop - start))


@contextmanager
def step(start: float, stop: float) -> Iterator[None]:
    """A context for the step that spans `start` to `stop` of the present work. Its end is reported."""
    report = reporter(start, stop)
    with watched_by(report):
        yield
    report(1.0)


def counted(items: Collection[T], start: float = 0.0, stop: float = 1.0) -> Iterator[T]:
    """The `items`, as a step from `start` to `stop` that reports each when it is done."""
    report = reporter(start, stop)
    for done, item in enumerate(items, 1):
        yield item
        report(done / len(items))


class CountedStream(RawIOBase):
    """A stream that reports its position, as a fraction of the `size` that is expected once that is known."""

    def __init__(self, stream: Any, size: int = 0) -> None:
        self._stream = stream
        self._report = reporter()
        self.size = size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        whole = rest = memoryview(buffer).cast("B")
        while rest and (count := self._stream.readinto(rest[:_READ_AT_A_TIME])):
            rest = rest[count:]
            self._report_position()
        return len(whole) - len(rest)

    def write(self, content: Any) -> int:
        count = self._stream.write(content)
        self._report_position()
        return count

    def _report_position(self) -> None:
        if self.size:
            self._report(self.tell() / self.size)
