"""What kernels have done, summed over their threads."""

from dataclasses import astuple, dataclass
from operator import add, sub


@dataclass(frozen=True)
class Work:
    """Mirrors `Work` in c/kernel.h."""

    launches: int = 0
    instructions: int = 0  # of PTX, without mov, cvta and accesses to parameters
    warp_instructions: int = 0  # those of the busiest lane of each warp
    global_loads: int = 0  # a vector counts once
    global_load_bytes: int = 0
    global_stores: int = 0
    global_store_bytes: int = 0
    shared_loads: int = 0
    shared_stores: int = 0
    constant_loads: int = 0
    local_accesses: int = 0  # to arrays that NVRTC could not keep in registers
    atomics: int = 0  # these are not among the loads and stores
    float32_operations: int = 0  # arithmetic, with float16's; fma counts once, comparisons and conversions not at all
    float64_operations: int = 0
    # Only under `counting(patterns=True)`. Each is followed by what the same bytes would take at best.
    sectors: int = 0  # of 32 bytes, that the warps' requests to global memory touch
    least_sectors: int = 0
    bank_cycles: int = 0  # that their requests to shared memory take
    least_bank_cycles: int = 0

    def __add__(self, other: "Work") -> "Work":
        return Work(*map(add, astuple(self), astuple(other)))

    def __sub__(self, other: "Work") -> "Work":
        return Work(*map(sub, astuple(self), astuple(other)))
