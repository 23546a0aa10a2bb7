"""Keep what a library logs off the terminal, and look at it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured(logger: logging.Logger) -> Iterator[list[logging.LogRecord]]:
    """A context in which what `logger` logs goes only into the list that it yields."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(keep)
    try:
        yield records
    finally:
        logger.removeFilter(keep)
