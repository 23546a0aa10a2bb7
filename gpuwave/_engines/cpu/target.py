"""The kind of CPU that kernels are compiled for."""

import os
from functools import cache
from typing import Any, NamedTuple

VECTOR_BYTES = 128  # of the vectors in `kernels/simd.py`, on any CPU

# The levels of the x86-64 psABI, each with the features that it adds to the one before, by LLVM's names.
_X86_LEVELS = {
    "x86-64": "",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}


class Target(NamedTuple):
    """A CPU and its further features, as LLVM names them."""

    cpu: str
    features: str = ""

    @property
    def register_bits(self) -> int:
        """The width of its vector registers. Those under 256 bits are taken in pairs; there are enough."""
        return 512 if self.cpu == "x86-64-v4" or "+avx512f" in self.features else 256

    def machine(self) -> Any:
        """A new LLVM target machine for it, whose code can be loaded at any address."""
        llvm = native_llvm()
        triple = llvm.get_process_triple()
        relocation = "static" if triple.startswith("x86") else "default"  # as LLVM's JIT needs
        return llvm.Target.from_triple(triple).create_target_machine(
            self.cpu, self.features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
        )


@cache
def native_llvm() -> Any:
    """llvmlite's bindings, set up for this machine's architecture."""
    from llvmlite import binding

    if binding.llvm_version_info < (20,):  # Later ones do this by themselves, and refuse the call.
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def host_target() -> Target:
    """What to compile for here: this CPU's level, so that machines of one level can share their kernels.

    Numba's variables ``NUMBA_CPU_NAME`` and ``NUMBA_CPU_FEATURES`` name another.
    """
    llvm = native_llvm()
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if name or features:
        return Target(name or "generic", features or "")
    if not llvm.get_process_triple().startswith("x86_64"):
        return Target("generic")
    present = llvm.get_host_cpu_features()
    highest = ""
    for level, added in _X86_LEVELS.items():
        if not all(map(present.get, added.split())):
            break
        highest = level
    return Target(highest)


def portable_targets() -> list[Target]:
    """What `host_target` is on this machine, and on all usual ones of its architecture."""
    is_x86 = native_llvm().get_process_triple().startswith("x86_64")
    usual = ["x86-64-v3", "x86-64-v4"] if is_x86 else ["generic"]
    return list(dict.fromkeys([host_target(), *map(Target, usual)]))
