"""A thread pool that is safe under concurrent callers and after a fork, as Numba's own pools are not."""

import os
import threading
from collections import deque
from collections.abc import Callable
from functools import cache
from math import ceil
from pathlib import Path
from queue import SimpleQueue

SAMPLES_PER_THREAD = 1 << 16  # less work than this does not repay waking a thread
_this_thread = threading.local()


@cache
def core_count() -> int:
    """The cores that this process may use, a container's quota included."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(count, ceil(int(quota) / int(period))))
    except (OSError, ValueError):  # No such file, or the quota is "max".
        return count


def _serve(tasks: SimpleQueue) -> None:
    """A pool thread's life: run each task, and hand back None or the error that it raised."""
    _this_thread.busy = True
    while True:
        work, results = tasks.get()
        try:
            outcome = work()
        except BaseException as error:
            outcome = error
        del work  # It holds the arrays.
        results.put(outcome)


@cache
def _tasks() -> SimpleQueue:
    """The queue of the pool's threads, which start on first use.

    Bare queues hand work over in half the time of `concurrent.futures`, which matters for one image.
    """
    tasks: SimpleQueue = SimpleQueue()
    for _ in range(max(core_count() - 1, 1)):
        threading.Thread(target=_serve, args=(tasks,), name="gpuwave", daemon=True).start()
    return tasks


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_tasks.cache_clear)


def share(work: Callable[[int, int], None], jobs: int, workers: int, pieces: int = 0) -> None:
    """Call ``work(first, last)`` on even shares of ``range(jobs)``, on `workers` threads, the caller's included.

    Nested calls stay on their thread. With more `pieces` than `workers`, a thread that is held up leaves some to the
    others.
    """
    workers = min(workers, jobs)
    if workers <= 1 or getattr(_this_thread, "busy", False):
        work(0, jobs)
        return
    pieces = min(max(pieces // workers, 1) * workers, jobs)
    waiting = deque(range(pieces))

    def take_turns() -> None:
        while True:
            try:
                i = waiting.popleft()
            except IndexError:
                return
            work(jobs * i // pieces, jobs * (i + 1) // pieces)

    results: SimpleQueue = SimpleQueue()
    for _ in range(1, workers):
        _tasks().put((take_turns, results))
    _this_thread.busy = True
    try:
        take_turns()
    finally:
        _this_thread.busy = False
        errors = [results.get() for _ in range(1, workers)]
    for error in filter(None, errors):
        raise error
