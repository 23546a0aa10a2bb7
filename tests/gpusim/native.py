"""Build and load the simulated driver and runtime, and share their state with Python."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, c_char, c_char_p, c_int64, c_size_t, c_uint64, c_void_p
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from tests.gpusim import toolchain
from tests.gpusim.errors import SimulatorError
from tests.gpusim.work import Work

# As in c/device.h.
MAX_BLOCK_THREADS = 1024
DEFAULT_SHARED_BYTES = 48 * 1024

_DRIVER_NAME = "libcuda.so.1"

LoadModule = CFUNCTYPE(c_void_p, c_char_p)
FindKernel = CFUNCTYPE(c_void_p, c_void_p, c_char_p)
FindVariable = CFUNCTYPE(c_void_p, c_void_p, c_char_p, POINTER(c_size_t))
OnDownload = CFUNCTYPE(None, c_void_p, c_size_t)


class Kernel(ctypes.Structure):
    """Mirrors `Kernel` in c/device.h."""

    _fields_ = (
        ("name", c_char_p),
        ("run", c_void_p),
        ("cooperative", c_uint64),
        ("max_threads", c_uint64),
        ("static_shared_bytes", c_uint64),
        ("max_dynamic_shared_bytes", c_uint64),
        ("work", c_uint64 * len(fields(Work))),
    )


class State(ctypes.Structure):
    """Mirrors `State` in c/device.h."""

    _fields_ = (
        ("execute", c_uint64),
        ("reverse_order", c_uint64),
        ("trace", c_uint64),
        ("memory_limit", c_uint64),
        ("used_bytes", c_uint64),
        ("peak_bytes", c_uint64),
        ("uploads", c_uint64),
        ("upload_bytes", c_uint64),
        ("downloads", c_uint64),
        ("download_bytes", c_uint64),
        ("failing_call", c_char * 64),
        ("failure_code", c_int64),
        ("calls_before_failure", c_int64),
        ("failures_left", c_int64),
        ("error_detail", c_char * 1024),
        ("load_module", LoadModule),
        ("find_kernel", FindKernel),
        ("find_variable", FindVariable),
        ("on_download", c_void_p),  # an `OnDownload`, or None
    )


@cache
def library_path() -> Path:
    source = "".join(f'#include "{path.name}"\n' for path in sorted(toolchain.C_FOLDER.glob("*.c")))
    return toolchain.build(source, ["-O2", "-pthread", f"-Wl,-soname,{_DRIVER_NAME}", "-Wl,-Bsymbolic-functions"])


@cache
def library() -> ctypes.CDLL:
    """It bears the driver's name, so once it is loaded, whatever asks for the driver in this process gets it."""
    loaded = ctypes.CDLL(str(library_path()))
    if not hasattr(ctypes.CDLL(_DRIVER_NAME), "sim_state"):
        raise SimulatorError("the real CUDA driver is already loaded; import gpusim before CuPy is used")
    return loaded


@cache
def state() -> State:
    return State.in_dll(library(), "sim_state")


@contextmanager
def changed_state(**values: Any) -> Iterator[None]:
    """Set fields of the state for a block of code."""
    before = {name: getattr(state(), name) for name in values}
    try:
        for name, value in values.items():
            setattr(state(), name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(state(), name, value)


def address_of(function: Any) -> int:
    """Of a C function, or of a Python function wrapped by ctypes."""
    return ctypes.cast(function, c_void_p).value or 0
