"""The ``gpuwave`` command. Only the command that runs is imported, so that help answers at once."""

import atexit
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import FrameType

from gpuwave._cli.grammar import parser
from gpuwave._cli.terminal import FAILURES, cause_of, complain, telling_of_compiling


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    atexit.register(gc.freeze)  # Collecting Numba's objects at exit takes almost half a second, for nothing.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _interrupt)
    try:
        with warnings.catch_warnings(), telling_of_compiling():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: complain("warning", str(message))
            return getattr(import_module(f"gpuwave._cli.{options.module}"), options.command)(options) or 0
    except KeyboardInterrupt:
        complain("stopped", "finished results stay" if getattr(options, "each", False) else "nothing was written")
        return 130
    except BrokenPipeError:
        sys.stdout = None
        return 141
    except FAILURES as error:
        complain("error", cause_of(error))
        return 1


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt
