"""Report progress to a bar or to a function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def reporting(progress: Any) -> Iterator[Callable[[float], Any]]:
    """Yield a function that takes the share of the work done so far."""
    if callable(progress) or not progress:
        yield progress or (lambda done: None)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Denoising", total=1.0)
        yield lambda done: bar.update(task, completed=done)
