"""A handful of primitives, three times: portable (array API), cpu (Numba) and cuda (CuPy kernels).

This layer alone knows which array library it has.
"""

from gpuwave._engines.portable import Engine
from gpuwave._engines.select import as_array, engine_for
from gpuwave._engines.stencil import Stencil

__all__ = ["Engine", "Stencil", "as_array", "engine_for"]
