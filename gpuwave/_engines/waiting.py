"""Tell a person why a call takes unusually long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_NOTEBOOK_KERNELS = "ipykernel", "marimo"  # the first serves Jupyter, Colab, VS Code and Spyder
_announced: set[str] = set()
_is_expected = ContextVar("is_expected", default=False)


def announce(reason: str) -> None:
    """Print a note to the standard error stream, once, if a person is likely to see it. Logs stay free of it."""
    with suppress(AttributeError, OSError, ValueError):  # The stream is None, broken or closed.
        if reason not in _announced and not _is_expected.get() and _is_watched():
            _announced.add(reason)
            print(f"gpuwave: note: {reason}", file=sys.stderr, flush=True)


@contextmanager
def unannounced() -> Iterator[None]:
    """A context without notes, for a wait that the person has asked for."""
    token = _is_expected.set(True)
    try:
        yield
    finally:
        _is_expected.reset(token)


def _is_watched() -> bool:
    """Whether the standard error stream leads to a terminal, a notebook or an interactive prompt."""
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)  # A progress bar stands in for the stream.
    return stream.isatty() or type(stream).__module__.startswith(_NOTEBOOK_KERNELS) or hasattr(sys, "ps1")
