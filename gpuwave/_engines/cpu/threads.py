"""A thread pool that is safe under concurrent callers and after a fork, as Numba's own pools are not."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from math import ceil
from pathlib import Path

_inside = threading.local()


@cache
def core_count() -> int:
    """The cores that this process may use, a container's quota included."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(count, ceil(int(quota) / int(period))))
    except (OSError, ValueError):  # No such file, or the quota is "max".
        return count


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(core_count(), 4), thread_name_prefix="gpuwave")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _run_share(work: Callable[[int, int], None], first: int, last: int) -> None:
    _inside.busy = True
    try:
        work(first, last)
    finally:
        _inside.busy = False


def share(work: Callable[[int, int], None], jobs: int, workers: int) -> None:
    """Call ``work(first, last)`` on even shares of ``range(jobs)``. Nested calls stay on their thread."""
    workers = min(workers, jobs)
    if workers <= 1 or getattr(_inside, "busy", False):
        work(0, jobs)
        return
    cuts = [jobs * i // workers for i in range(workers + 1)]
    others = [_pool().submit(_run_share, work, cuts[i], cuts[i + 1]) for i in range(1, workers)]
    try:
        _run_share(work, 0, cuts[1])
    finally:
        wait(others)
    for other in others:
        other.result()
