"""Keep small matrix products on one thread: afterwards BLAS's own would spin, and take the kernels' cores."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = cache(threading.Lock)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lock.cache_clear)


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so callers take turns, and each restores what the user had set."""
    with _lock(), _libraries().limit(limits=1):
        yield
