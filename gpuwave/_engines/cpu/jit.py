"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

_njit: Any = numba.njit  # Its annotations leave out the options that spare compiling wrappers.


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and keep the result on disk if any folder is writable."""
    try:
        return _njit(function, nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    except RuntimeError:  # Numba found no writable cache folder.
        return _njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, for LLVM to inline."""
    return _njit(function, forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a larger function that only kernels call."""
    return _njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
