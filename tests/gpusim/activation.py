"""Put the simulator between CuPy and the GPU."""

import os
from functools import cache

from tests.gpusim import libraries, modules, native, patching, toolchain
from tests.gpusim.errors import SimulatorError

_ESSENTIAL = ("cudaGetDevice", "cudaGetDeviceCount", "cudaMalloc", "cudaMemcpy")
_NEED_NO_DRIVER = ("cudaGetErrorName", "cudaGetErrorString", "cudaRuntimeGetVersion", "cudaCreateChannelDesc")


@cache
def activate() -> None:
    toolchain.check_machine()
    modules.install()
    os.environ.setdefault("CUPY_CACHE_DIR", str(toolchain.cache_folder() / "cupy"))
    try:
        from cupy.cuda import compiler
    except ImportError as error:
        raise SimulatorError(f"gpusim needs CuPy, which cannot be imported: {error}") from error
    if not hasattr(compiler, "_use_ptx"):
        raise SimulatorError("gpusim cannot find the symbol _use_ptx in cupy.cuda.compiler. It needs CuPy 14")
    compiler._use_ptx = True  # as CUPY_COMPILE_WITH_PTX=1 would, but even if CuPy was imported first
    _replace_cuda()
    libraries.install()


def _replace_cuda() -> None:
    """From 14.3, CuPy calls the runtime and the driver through cuda.bindings. Before, it had the runtime linked in."""
    from cupy_backends.cuda.api import driver, runtime

    if pointers := patching.bindings_in(runtime) | patching.bindings_in(driver):
        for name, pointer in pointers.items():
            if name not in _NEED_NO_DRIVER:
                pointer.value = _simulated(name)
    else:
        for name, address in patching.functions_in(runtime, _ESSENTIAL).items():
            if name.startswith("cuda") and name not in _NEED_NO_DRIVER:
                patching.redirect(address, _simulated(name))


def _simulated(name: str) -> int:
    """The address of what stands in for a CUDA function, whose name may or may not end in its version."""
    library = native.library()
    stem = name.removesuffix("_v2")
    for spelling in (stem, f"{stem}_v2"):
        if hasattr(library, spelling):
            return native.address_of(getattr(library, spelling))
    return native.address_of(library.sim_not_supported)
