"""Hand arrays to the CPU kernels, and share their jobs among threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuwave._engines.cpu.buffers import thread_scratch
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share, threads_for
from gpuwave._engines.portable.engine import Engine
from gpuwave._types import Shape

JOB_SIZE = 8192  # samples in one job of an elementwise kernel


def flat(x: np.ndarray) -> np.ndarray:
    """`x` as a flat, writable, aligned array: one type for every input, so a kernel compiles once per precision."""
    return x.ravel() if x.flags.writeable and x.flags.aligned else x.flatten()


def flat_or_empty(x: np.ndarray | None, dtype: np.dtype) -> np.ndarray:
    """`flat` for an optional argument. Kernels take an empty array for None."""
    return np.empty(0, dtype) if x is None else flat(x)


def with_scratch(kernel: Callable[..., None], shape: Shape, dtype: np.dtype) -> Callable[..., None]:
    """`kernel`, with each thread's own zeros of that `shape` as its last argument."""
    return lambda *args: kernel(*args, thread_scratch(shape, dtype, zeroed=True)[0])


class Launcher(Engine):
    """The part of the CPU engine that its primitives share. It works on `workers` threads; None is all it may."""

    def __init__(self, workers: int | None = None) -> None:
        super().__init__(np, "cpu")
        self.workers = workers

    def run_jobs(self, kernel: Callable[..., None], jobs: int, samples: int, *args: Any) -> None:
        """Call ``kernel(first, last, *args)`` for all `jobs`, on as many threads as `samples` are worth."""
        workers = threads_for(samples // SAMPLES_PER_THREAD, self.workers)
        if workers == 1:
            kernel(0, jobs, *args)
        else:
            share(lambda first, last: kernel(first, last, *args), jobs, workers)
