"""Make the device misbehave for a block of code."""

import sys
from contextlib import AbstractContextManager

from tests.gpusim import native

_CANNOT_FAIL = ("cuGetErrorName", "cuGetErrorString")


def memory_limit(free_bytes: int) -> AbstractContextManager[None]:
    """Leave only this much device memory beyond what is in use now. CuPy's pool first gives back what it can."""
    import cupy

    if free_bytes < 0:
        raise ValueError(f"free_bytes cannot be negative, but is {free_bytes}")
    cupy.get_default_memory_pool().free_all_blocks()
    return native.changed_state(memory_limit=native.state().used_bytes + free_bytes)


def failing(call: str, code: int, *, after: int = 0, times: int | None = None) -> AbstractContextManager[None]:
    """Make a driver or runtime function, such as "cuLaunchKernel" or "cudaMalloc", return an error code.

    It first works `after` times, and then fails `times` times, by default to the end of the block. Only one
    function fails at a time: that of the innermost block.
    """
    if not call.startswith("cu") or call in _CANNOT_FAIL or not hasattr(native.library(), call):
        raise ValueError(f"{call!r} is not a function of c/driver.c or c/runtime.c that can fail")
    return native.changed_state(
        failing_call=call.encode(),
        failure_code=code,
        calls_before_failure=after,
        failures_left=sys.maxsize if times is None else times,
    )


def reversed_order() -> AbstractContextManager[None]:
    """Run blocks, warps and lanes from last to first. A result that changes by more than rounding has a race."""
    return native.changed_state(reverse_order=True)
