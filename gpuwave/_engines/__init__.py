"""The back ends: a few primitives, written three times. Only this layer knows which array library it has.

- `portable` is the reference, in plain array-API operations. It lists the primitives by job.
- `cpu` (Numba) and `cuda` (CuPy kernels) replace those whose speed matters.
- `foreign` serves PyTorch and JAX.
- `tracing` lets the tuned engines run the noise network as one kernel.

`select` and `devices` choose among them.
"""

from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.portable.transforms import TransformPrimitives
from gpuwave._engines.select import as_array, engine_for
from gpuwave._engines.stencil import Stencil

__all__ = ["ArrayPrimitives", "Engine", "Stencil", "TransformPrimitives", "as_array", "engine_for"]
