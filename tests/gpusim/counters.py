"""Count what a block of code asks of the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from tests.gpusim import libraries, modules, native
from tests.gpusim.work import Work


@dataclass
class Counts:
    kernels: dict[str, Work] = field(default_factory=dict)  # by name
    library_calls: dict[str, int] = field(default_factory=dict)  # to CUB and Thrust, whose work is not counted
    uploads: int = 0
    upload_bytes: int = 0
    waits: int = 0  # copies from the device to the host
    download_bytes: int = 0
    compilations: int = 0  # modules new to this process, whether or not they were in CuPy's cache on disk
    peak_device_bytes: int = 0  # taken by CuPy's pool, beyond what was in use at the start

    @property
    def total(self) -> Work:
        return sum(self.kernels.values(), Work())

    @property
    def launches(self) -> dict[str, int]:
        return {name: work.launches for name, work in self.kernels.items()}


@contextmanager
def counting(patterns: bool = False) -> Iterator[Counts]:
    """The counts cover all threads, and are filled in when the block ends. Blocks can be nested.

    CuPy's pool first gives back its unused memory, so that the peak does not depend on earlier calls. Tracing the
    `patterns` of access is some twenty times slower.
    """
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()
    state, counts = native.state(), Counts()
    before = native.State.from_buffer_copy(state)
    work_before, calls_before, modules_before = modules.work_so_far(), libraries.calls.copy(), modules.loaded_count()
    state.peak_bytes = state.used_bytes
    try:
        with native.changed_state(trace=patterns or state.trace):
            yield counts
    finally:
        work = {name: so_far - work_before[name] for name, so_far in modules.work_so_far().items()}
        counts.kernels = {name: done for name, done in work.items() if done.launches}
        counts.library_calls = dict(libraries.calls - calls_before)
        counts.uploads = state.uploads - before.uploads
        counts.upload_bytes = state.upload_bytes - before.upload_bytes
        counts.waits = state.downloads - before.downloads
        counts.download_bytes = state.download_bytes - before.download_bytes
        counts.compilations = modules.loaded_count() - modules_before
        counts.peak_device_bytes = state.peak_bytes - before.used_bytes
        state.peak_bytes = max(state.peak_bytes, before.peak_bytes)
