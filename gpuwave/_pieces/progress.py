"""Report progress to a bar or to a function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def reporting(progress: Any, label: str = "Denoising", transient: bool = False) -> Iterator[Callable[[float], Any]]:
    """Yield a function that takes the fraction of the work that has been done so far.

    `progress` is such a function, or True for a bar, or False for nothing. Until its first call, a bar pulses.
    A `transient` one is erased at the end.
    """
    if callable(progress) or not progress:
        yield progress or (lambda fraction: None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=transient) as bar:
        task = bar.add_task(label, total=None)
        yield lambda fraction: bar.update(task, total=1.0, completed=fraction)
