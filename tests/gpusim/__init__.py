"""Run real CuPy and NVRTC with no GPU, and count what the kernels do. Importing this package activates it."""

from tests.gpusim.activation import activate
from tests.gpusim.counters import Counts, counting
from tests.gpusim.errors import SimulatorError
from tests.gpusim.faults import failing, memory_limit, reversed_order
from tests.gpusim.replay import host_seconds, recorded_downloads
from tests.gpusim.work import Work

__all__ = [
    "Counts",
    "SimulatorError",
    "Work",
    "counting",
    "failing",
    "host_seconds",
    "memory_limit",
    "recorded_downloads",
    "reversed_order",
]

activate()
