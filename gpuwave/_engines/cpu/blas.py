"""Keep BLAS to one thread.

For a matrix of a hundred rows, it wakes threads that gain nothing and ignore `workers`. They then spin while ours work,
and slow the whole call by a third.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _blas() -> tuple[Any, threading.Lock]:
    """What sets the number of BLAS's threads, and a lock, since that number is the whole process's."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas"), threading.Lock()


if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that another thread holds.
    os.register_at_fork(after_in_child=_blas.cache_clear)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS uses one thread."""
    controller, lock = _blas()
    with lock, controller.limit(limits=1):
        yield
