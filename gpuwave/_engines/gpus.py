"""Find the CUDA devices, and how far each can be trusted."""

import ctypes
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from gpuwave._engines import agreement
from gpuwave._engines.cuda.arrays import CupyEngine, is_out_of_memory
from gpuwave._engines.cuda.engine import CudaEngine

_checking = threading.Lock()


@dataclass(frozen=True)
class Verdict:
    """The outcome of a device's check."""

    engine: CupyEngine | None  # the best that agrees with the CPU
    problem: str | None  # why that is not `CudaEngine`


def may_have_driver() -> bool:
    """A quick test that spares machines without one the import of CuPy."""
    if "cupy" in sys.modules:
        return True
    return _driver_loads()


@cache
def _driver_loads() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def device_count() -> tuple[int, str | None]:
    """How many devices CuPy sees, and if none, why."""
    try:
        return _device_count()
    except MemoryError:  # That may pass, so it is not remembered.
        return 0, "the CUDA driver is out of memory"


@cache
def _device_count() -> tuple[int, str | None]:
    try:
        import cupy
    except ModuleNotFoundError:
        return 0, "CuPy is not installed (install gpuwave's cuda12 or cuda13 extra)"
    except Exception as error:
        return 0, f"CuPy cannot be imported ({_one_line(error)})"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        return 0, f"there is no working CUDA driver or device ({_one_line(error)})"
    return count, None if count else "the CUDA driver reports no device"


def current_device() -> tuple[int | None, str | None]:
    """Its number, or why there is none. A forked worker can count the devices, and yet not use them."""
    import cupy

    try:
        return int(cupy.cuda.runtime.getDevice()), None
    except RuntimeError as error:
        return None, f"CUDA cannot start in this process ({_one_line(error)})"


def is_tuned(device: int) -> bool:
    """Whether our kernels run on that device."""
    try:
        return device < device_count()[0] and verdict(device).problem is None
    except MemoryError:
        return False


@contextmanager
def on_stream(device: int, stream: Any) -> Iterator[None]:
    import cupy

    with cupy.cuda.Device(device), stream:
        yield


def verdict(device: int) -> Verdict:
    """Checks the device on first use, and warns that once if it fails. Raises MemoryError if it is full."""
    with _checking:
        return _verdict(device)


@cache
def _verdict(device: int) -> Verdict:
    tuned, plain = CudaEngine(device), CupyEngine(device)
    if (problem := _problem(tuned)) is None:
        return Verdict(tuned, None)
    engine = plain if _problem(plain) is None else None
    instead = "plain CuPy operations, which are slower" if engine else "the CPU where it can"
    warnings.warn(
        f"gpuwave's kernels failed their check on cuda:{device} ({problem}); it will use {instead}. "
        "Please report the output of 'gpuwave check'",
        RuntimeWarning,
        stacklevel=2,
    )
    return Verdict(engine, problem)


def _problem(engine: CupyEngine) -> str | None:
    try:
        errors = agreement.differences(engine, agreement.FIRST_USE)
    except MemoryError:
        raise
    except Exception as error:  # A missing NVRTC, an unknown architecture, a failed launch: all have their own types.
        return _one_line(error)
    wrong = [f"{name} differs from the CPU by {e:.1e}" for name, e in errors.items() if not e < agreement.TOLERANCE]
    return "; ".join(wrong) or None


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def forget() -> None:
    """Look again next time, as a forked process must: it cannot use its parent's CUDA context."""
    global _checking
    _checking = threading.Lock()
    _device_count.cache_clear()
    _verdict.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget)
