"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending, types

# Numba's annotations count the typing context among an intrinsic's arguments, which callers do not pass.
intrinsic: Any = extending.intrinsic
_njit: Any = numba.njit  # Its annotations leave out the options that spare compiling wrappers.


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Decorate a function that Python calls. It compiles on first use, runs without the GIL, and is kept on disk."""
    try:
        return _njit(function, nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    except RuntimeError:  # Numba found no writable cache folder.
        return _njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, for LLVM to inline."""
    return _njit(function, forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a larger function that only kernels call."""
    return _njit(function, forceinline=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _attribute_setter(*attributes: str) -> Any:
    """An intrinsic that sets LLVM's `attributes` on the function that calls it."""

    @intrinsic
    def mark(typing: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            for attribute in attributes:
                builder.function.attributes.add(attribute)
            return context.get_dummy_value()

        return types.void(), emit

    return mark


# Called within a routine, the first keeps LLVM from inlining it, and the second also from unrolling its loops. Either
# would take seconds, again for each caller.
keep_apart = _attribute_setter("noinline")
keep_small = _attribute_setter("noinline", "optsize")
