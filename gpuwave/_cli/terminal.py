"""Print text that may come from a file's header, as text."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TextIO

# What bad input or a full machine raises, and is told in one line.
FAILURES = (ValueError, TypeError, OSError, MemoryError, RuntimeError, EOFError)


def printable(text: Any) -> str:
    """`text` on one line, with no control characters."""
    one_line = (" " if character.isspace() else character for character in str(text))
    return "".join(character if character.isprintable() else "?" for character in one_line)


def _print(line: str, stream: TextIO) -> None:
    """Print a line at once, with "?" for what the stream cannot encode."""
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def say(line: str) -> None:
    """Print one line of results."""
    _print(printable(line), sys.stdout)


def complain(kind: str, message: str) -> None:
    """Print an error, a warning or a note, as `kind` says, to the standard error stream."""
    _print(f"gpuwave: {kind}: {printable(message)}", sys.stderr)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say why the command is silent, when the first GPU kernel is about to be compiled."""

    def tell(record: logging.LogRecord) -> bool:
        logger.removeFilter(tell)
        complain("note", "preparing the GPU; its kernels are compiled once, which takes some seconds")
        return False

    logger = logging.getLogger("gpuwave.compiling")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(tell)
    try:
        yield
    finally:
        logger.removeFilter(tell)
        logger.setLevel(level)


def show(rows: Mapping[str, Any]) -> None:
    """Print labelled lines. Rows with no value are left out."""
    width = max(map(len, rows))
    for label, value in rows.items():
        if value is not None:
            _print(f"{label:{width}}  {printable(value)}", sys.stdout)


def as_product(numbers: Iterable[float]) -> str:
    """A shape or a spacing, as in "64 x 512 x 512"."""
    return " x ".join(f"{number:.4g}" if isinstance(number, float) else str(number) for number in numbers)


def cause_of(error: Exception) -> str:
    """What to tell the user of an error."""
    if isinstance(error, MemoryError):
        return "out of memory; pass a smaller --max-memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
