"""A thread pool that is safe under concurrent callers and after a fork, as Numba's own pools are not."""

import os
import threading
from collections import deque
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue

from gpuwave._engines.cpu import cgroups

SAMPLES_PER_THREAD = 1 << 16  # less work than this does not repay waking a thread
_LIMITING_VARIABLES = "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"
_MOST_THREADS = os.cpu_count() or 1  # in the pool, however many workers are asked for
_this_thread = threading.local()
_cpu_quotas = cache(lambda: list(cgroups.cpu_quotas()))


def core_count() -> int:
    """The cores that this process may use now: by its affinity, its control groups and the `_LIMITING_VARIABLES`."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else _cores_elsewhere(), *_cpu_quotas()]
    for name in _LIMITING_VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes one for each level of nesting.
        if outermost.isdecimal() and int(outermost):
            limits.append(int(outermost))
    return min(limits)


def threads_for(worthwhile: int, workers: int | None) -> int:
    """The threads for work that is `worthwhile` on so many: at most the `workers` asked for, or else `core_count`."""
    return 1 if worthwhile <= 1 else min(worthwhile, workers or core_count())


def _cores_elsewhere() -> int:
    """The cores in the process's affinity on Windows. macOS has no such thing."""
    if os.name != "nt":
        return os.cpu_count() or 1
    import psutil

    return len(psutil.Process().cpu_affinity()) or os.cpu_count() or 1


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


class _Pool:
    """Threads that serve one queue, and start when they are first needed.

    Bare queues hand work over in half the time of `concurrent.futures`, which matters for one image.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the threads, as a forked process must."""
        self._tasks: SimpleQueue = SimpleQueue()
        self._threads = 0
        self._lock = threading.Lock()

    def submit(self, work: Callable[[], None], count: int) -> SimpleQueue:
        """Have `work` called `count` times, each on a thread. Returns the queue of their outcomes."""
        with self._lock:
            while self._threads < min(count, _MOST_THREADS):
                threading.Thread(target=_serve, args=(self._tasks,), name="gpuwave", daemon=True).start()
                self._threads += 1
        results: SimpleQueue = SimpleQueue()
        for _ in range(count):
            self._tasks.put((work, results))
        return results


_POOL = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_POOL.reset)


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

    results = _POOL.submit(take_turns, workers - 1)
    _this_thread.busy = True
    try:
        take_turns()
    finally:
        _this_thread.busy = False
        errors = [results.get() for _ in range(1, workers)]
    for error in filter(None, errors):
        raise error
