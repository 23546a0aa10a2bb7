"""Call a kernel's machine code. It comes from the disk if it can, so that most processes never import Numba."""

import ctypes
import os
import threading
from array import array
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gpuwave._engines.cpu import kernel_cache
from gpuwave._engines.cpu.arguments import ENTRY, Signature, packed
from gpuwave._engines.cpu.target import Target, host_target, native_llvm
from gpuwave._engines.waiting import announce

KERNELS: list["Kernel"] = []  # all that the CPU engine has
_ENTRY_TYPE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p)  # ctypes releases the GIL for such a call.
_lock = threading.Lock()


class Kernel:
    """The function called `name` in a `module` of `kernels`. It takes arrays, integers, truth values and tuples."""

    def __init__(self, module: str, name: str) -> None:
        self._module = module
        self._name = name
        self.entries: dict[Signature, Callable[[bytes], int]] = {}  # the machine code that has been loaded
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> None:
        """Run the kernel, without the GIL. Its first call with arguments of these types loads it, or compiles it."""
        words: list[int] = []
        signature = packed(arguments, words)
        entry = self.entries.get(signature) or self._load(signature)
        if entry(array("q", words).tobytes()):
            raise RuntimeError(f"gpuwave's kernel {self._module}.{self._name} failed; please report this")

    def file_name(self, signature: Signature, target: Target) -> str:
        """The name of its file in the cache."""
        return kernel_cache.file_name(f"{self._module}.{self._name}", signature, target)

    def compile(self, signature: Signature, target: Target) -> bytes:
        """Its object code, which takes up to a few seconds."""
        from gpuwave._engines.cpu.kernels.linker import object_code

        return object_code(self._module, self._name, signature, target)

    def _load(self, signature: Signature) -> Callable[[bytes], int]:
        """Bring the machine code for a signature into memory. Other threads wait for it."""
        with _lock:
            if signature not in self.entries:
                self.entries[signature] = _entry_of(self._object_code(signature))
            return self.entries[signature]

    def _object_code(self, signature: Signature) -> bytes:
        """Its object code for this machine: from the cache, or else compiled, and kept there if that is possible."""
        name = self.file_name(signature, host_target())
        if code := kernel_cache.read(name):
            return code
        announce(_reason_to_wait())
        code = self.compile(signature, host_target())
        with suppress(OSError):
            kernel_cache.write(name, code)
        return code


def _reason_to_wait() -> str:
    """What a person is told before the first compilation."""
    reason = "compiling kernels for this CPU, which takes a few seconds"
    try:
        kernel_cache.folder_to_fill()
    except OSError as error:
        return f"{reason} each time, since {error}"
    return f"{reason}; they are kept for next time"


def _entry_of(code: bytes) -> Callable[[bytes], int]:
    """Load an object file, and return its entry."""
    llvm = native_llvm()
    loader = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_target().machine())
    loader.add_object_file(llvm.ObjectFileRef.from_data(code))
    loader.finalize_object()
    entry = _ENTRY_TYPE(loader.get_function_address(ENTRY))
    loader.detach()  # The code must never be freed, as a thread may be running it when Python exits.
    return entry


def _unlock() -> None:
    """Give a forked process a lock of its own: the thread that held the parent's is not there to release it."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)
