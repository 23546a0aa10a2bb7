"""Load PTX modules for the simulated driver: translate them, compile them, and look up what is in them."""

import ctypes
import shutil
import tempfile
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

from tests.gpusim import native, toolchain
from tests.gpusim.errors import SimulatorError
from tests.gpusim.ptx.instruction import c_name
from tests.gpusim.ptx.translation import KernelInfo, translate
from tests.gpusim.work import Work


class _Module:
    def __init__(self, ptx: str) -> None:
        translation = translate(ptx)
        self.library = _load_copy(toolchain.build(translation.source, ["-Og", "-w", str(native.library_path())]))
        self.kernels = {name: self._kernel(name, info) for name, info in translation.kernels.items()}
        self.variable_sizes = translation.variable_sizes

    def address(self, name: str) -> int:
        return native.address_of(self.library[c_name(name)])

    def _kernel(self, name: str, info: KernelInfo) -> native.Kernel:
        if info.static_shared_bytes > native.DEFAULT_SHARED_BYTES:  # ptxas would refuse it
            raise SimulatorError(
                f"kernel {name} has {info.static_shared_bytes} bytes of static shared memory, "
                f"but only dynamic shared memory can go beyond {native.DEFAULT_SHARED_BYTES}"
            )
        return native.Kernel(
            name=name.encode(),
            run=self.address(name),
            cooperative=info.cooperative,
            max_threads=min(info.max_threads or native.MAX_BLOCK_THREADS, native.MAX_BLOCK_THREADS),
            static_shared_bytes=info.static_shared_bytes,
            max_dynamic_shared_bytes=native.DEFAULT_SHARED_BYTES - info.static_shared_bytes,
        )


_modules: list[_Module] = []  # a module's handle is its index plus one
_lock = threading.Lock()


def install() -> None:
    state = native.state()
    state.load_module = native.LoadModule(_load_module)
    state.find_kernel = native.FindKernel(_find_kernel)
    state.find_variable = native.FindVariable(_find_variable)


def loaded_count() -> int:
    return len(_modules)


def work_so_far() -> defaultdict[str, Work]:
    """By kernel name."""
    work: defaultdict[str, Work] = defaultdict(Work)
    for module in _modules:
        for name, kernel in module.kernels.items():
            work[name] += Work(*kernel.work)
    return work


def _load_copy(library: Path) -> ctypes.CDLL:
    """A module that is loaded twice must have its variables twice, which takes a file of its own."""
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        return ctypes.CDLL(str(shutil.copy(library, scratch)))


def _load_module(image: bytes) -> int | None:
    try:
        if image.startswith(b"\x7fELF"):
            raise SimulatorError("only PTX can be loaded, not a cubin")
        module = _Module(image.decode())
    except BaseException as error:  # No exception can pass through C, so CuPy raises one with this text instead.
        text = str(error) if isinstance(error, SimulatorError) else f"loading a module raised {error!r}"
        native.state().error_detail = text.encode("ascii", "replace")[: native.State.error_detail.size - 1]
        return None
    with _lock:
        _modules.append(module)
        return len(_modules)


def _find_kernel(handle: int, name: bytes) -> int | None:
    kernel = _modules[handle - 1].kernels.get(name.decode())
    return None if kernel is None else ctypes.addressof(kernel)


def _find_variable(handle: int, name: bytes, size: Any) -> int | None:
    module, variable = _modules[handle - 1], name.decode()
    if variable not in module.variable_sizes:
        return None
    size[0] = module.variable_sizes[variable]
    return module.address(variable)
