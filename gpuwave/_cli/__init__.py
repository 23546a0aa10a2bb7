"""The ``gpuwave`` command. Only the command that runs is imported, so that help answers at once."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from gpuwave._cli.grammar import parser
from gpuwave._cli.terminal import FAILURES, announcing_compilation, cause_of, complain
from gpuwave._files import signals

# The statuses by which a shell reports SIGINT and SIGPIPE: 128 and the signal's number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Python's own is 700 or 2,000, and importing the readers makes about 100,000.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's own, and return its exit status."""
    options = parser().parse_args(arguments)
    with signals.stoppable(), _collecting_seldom():
        try:
            _limit_threads()
            with warnings.catch_warnings(), announcing_compilation():
                warnings.simplefilter("default", UserWarning)
                warnings.showwarning = lambda message, *_: complain("warning", str(message))
                return getattr(import_module(f"gpuwave._cli.{options.module}"), options.function)(options) or 0
        except KeyboardInterrupt:
            with suppress(OSError):  # After SIGHUP, the terminal is gone.
                complain("stopped", "no unfinished result is left")
            return _INTERRUPTED
        except BrokenPipeError:
            sys.stdout = None
            return _BROKEN_PIPE
        except FAILURES as error:
            complain("error", cause_of(error))
            return 1


def _limit_threads() -> None:
    """Hold Zarr's threads to the cores that the process may use. In a library, that would be for the caller to do."""
    from gpuwave._engines.cpu.threads import core_count

    os.environ.setdefault("ZARR_THREADING__MAX_WORKERS", str(core_count()))


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """A context in which Python seldom looks for garbage, which it would do hundreds of times while importing.

    Nor will it at exit, where that takes up to half a second, for nothing.
    """
    atexit.register(gc.freeze)
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
