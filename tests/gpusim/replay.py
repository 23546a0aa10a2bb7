"""Time the host's share of a call, by repeating it with kernels switched off.

The host's decisions depend on what it fetches from the device, so it is fed what a real run fetched.
"""

import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tests.gpusim import native
from tests.gpusim.errors import SimulatorError


@contextmanager
def recorded_downloads() -> Iterator[list[bytes]]:
    """Collect all that the block copies from the device to the host."""
    downloads: list[bytes] = []
    record = native.OnDownload(lambda host, size: downloads.append(ctypes.string_at(host, size)))
    with native.changed_state(on_download=native.address_of(record)):
        yield downloads


def host_seconds(call: Callable[[], object], downloads: Sequence[bytes], repeats: int = 10) -> float:
    """The least CPU time that this thread spends in `call`, given the downloads recorded from it."""
    return min(_replay(call, downloads) for _ in range(repeats))


def _replay(call: Callable[[], object], downloads: Sequence[bytes]) -> float:
    sizes: list[int] = []

    def substitute(host: int, size: int) -> None:
        if len(sizes) < len(downloads) and len(downloads[len(sizes)]) == size:
            ctypes.memmove(host, downloads[len(sizes)], size)
        sizes.append(size)

    callback = native.OnDownload(substitute)
    with native.changed_state(execute=False, on_download=native.address_of(callback)):
        start = time.thread_time()
        call()
        seconds = time.thread_time() - start
    if sizes != [len(download) for download in downloads]:
        raise SimulatorError("the call did not repeat the downloads that were recorded")
    return seconds
