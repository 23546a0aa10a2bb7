"""How much host memory is left, and giving back what has been freed."""

import ctypes
import sys

from gpuwave._engines.cpu import cgroups


def free_host_memory() -> int:
    """The bytes available to this process, within the limits of its container, its batch job and ``ulimit -v``."""
    import psutil

    rooms = [psutil.virtual_memory().available, *cgroups.memory_rooms()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(max(limit - process.memory_info().vms, 0))
    return min(rooms)


def return_freed_pages() -> None:
    """Make glibc hand the holes in its heap back to the system, which counts them as used until then."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
