"""Turn Ctrl-C, SIGTERM and SIGHUP into an exception, at a point where a job can clean up after itself."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DEFAULT_HANDLERS = signal.SIG_DFL, signal.default_int_handler


class _State(threading.local):
    """What a thread knows of signals. Only the main thread ever receives one."""

    received: int | None = None
    holds = 0


_state = _State()


def _on_signal(number: int, frame: FrameType | None) -> None:
    """Note a signal, and act on it unless it is `held`."""
    _state.received = number
    if not _state.holds:
        raise KeyboardInterrupt


@contextmanager
def stoppable() -> Iterator[None]:
    """A context in which the signals that would end the process raise KeyboardInterrupt instead.

    If that leaves the context, the signal has its usual effect after all. One that the program handles itself, or
    ignores as under ``nohup``, is left alone.
    """
    usual = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    usual = {number: handler for number, handler in usual.items() if handler in _DEFAULT_HANDLERS}
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    usual_hook = sys.unraisablehook

    def unless_stopping(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            usual_hook(unraisable)

    fatal = None
    try:
        sys.unraisablehook = unless_stopping
        for number in usual:
            signal.signal(number, _on_signal)
        yield
    except KeyboardInterrupt:
        fatal = _state.received
        raise
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        sys.unraisablehook = usual_hook
        _state.received = None
        if fatal is not None and usual.get(fatal) == signal.SIG_DFL:
            signal.raise_signal(fatal)


@contextmanager
def held() -> Iterator[None]:
    """A context that a signal does not cut short. It takes effect at the end, or at a `check` inside."""
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1
    if not _state.holds:
        check()


def check() -> None:
    """Raise KeyboardInterrupt if a signal has come. Python drops the first one if it falls in a finaliser."""
    if _state.received is not None:
        raise KeyboardInterrupt
