"""Redirect C functions inside CuPy's extension modules. Only this process's memory changes, never a file."""

import ctypes
import mmap
import os
import re
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from tests.gpusim import toolchain
from tests.gpusim.errors import SimulatorError

# A line of `nm`, for a symbol that is not a compiler's clone of another.
_SYMBOL = re.compile(r"^([0-9a-f]+) ([0-9a-f]+) (\w) (\w+)(?:\(.*\))?$", re.MULTILINE)
# Cython's name for the variable through which one module calls a function of a module in cuda.bindings.
_POINTER_TO_BINDING = re.compile(r"__pyx_f_4cuda_8bindings_\d+cy(?:runtime|driver)_(cu\w+)")
# The letters by which `nm` tells a symbol's kind: local, then global.
_FUNCTIONS = "tT"
_UNINITIALISED_VARIABLES = "bB"
_JUMP_BYTES = 12


def _symbols_in(module: ModuleType, kinds: str, least_bytes: int = 0) -> dict[str, int]:
    """The addresses of the module's symbols of those `kinds`, by name."""
    path = os.path.realpath(str(module.__file__))
    mappings = (line for line in Path("/proc/self/maps").read_text().splitlines() if line.endswith(path))
    base = min((int(line.partition("-")[0], 16) for line in mappings), default=None)
    return {
        name: base + int(offset, 16)
        for offset, size, kind, name in _SYMBOL.findall(toolchain.run(["nm", "--demangle", "--print-size", path]))
        if base is not None and kind in kinds and int(size, 16) >= least_bytes
    }


def functions_in(module: ModuleType, required: Iterable[str]) -> dict[str, int]:
    """The addresses of the module's functions that are long enough to redirect."""
    found = _symbols_in(module, _FUNCTIONS, _JUMP_BYTES)
    if missing := [name for name in required if name not in found]:
        raise SimulatorError(
            f"gpusim cannot find the symbols {', '.join(missing)} in {module.__name__}. It needs CuPy 14's wheel "
            "(cupy-cuda12x or cupy-cuda13x), which keeps its symbols"
        )
    return found


def bindings_in(module: ModuleType) -> dict[str, ctypes.c_void_p]:
    """The pointers through which the module calls cuda.bindings, by function name. Before CuPy 14.3 there are none."""
    return {
        match[1]: ctypes.c_void_p.from_address(address)
        for name, address in _symbols_in(module, _UNINITIALISED_VARIABLES).items()
        if (match := _POINTER_TO_BINDING.fullmatch(name))
    }


def redirect(function: int, replacement: int) -> None:
    """Overwrite the start of a function with a jump."""
    jump = b"\x48\xb8" + replacement.to_bytes(8, "little") + b"\xff\xe0"  # mov rax, replacement; jmp rax
    _protect(function, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    ctypes.memmove(function, jump, _JUMP_BYTES)
    _protect(function, mmap.PROT_READ | mmap.PROT_EXEC)


def _protect(function: int, protection: int) -> None:
    page = function - function % mmap.PAGESIZE
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mprotect(ctypes.c_void_p(page), ctypes.c_size_t(function + _JUMP_BYTES - page), protection):
        raise SimulatorError(f"gpusim cannot redirect CuPy's functions: {os.strerror(ctypes.get_errno())}")
