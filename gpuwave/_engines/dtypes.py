"""Which floating type an array is computed in."""

import numpy as np

from gpuwave._engines.portable import Engine
from gpuwave._types import DType


def is_complex(engine: Engine, dtype: DType) -> bool:
    # NumPy's own `isdtype` is slow enough to show in a call on a small image.
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else bool(engine.xp.isdtype(dtype, "complex floating"))


def is_exact(engine: Engine, dtype: DType) -> bool:
    return dtype.kind in "biu" if isinstance(dtype, np.dtype) else bool(engine.xp.isdtype(dtype, ("bool", "integral")))


def real_type(engine: Engine, dtype: DType, short_integers_single: bool = False) -> DType:
    """The float type for the values (or the real parts) of `dtype`: single where it holds them, else double."""
    xp = engine.xp
    if not is_exact(engine, dtype):
        single = xp.finfo(dtype).bits <= 32
    else:
        single = short_integers_single and (xp.isdtype(dtype, "bool") or xp.iinfo(dtype).bits <= 16)
    return xp.float32 if single else engine.widest


def complex_type(engine: Engine, real: DType) -> DType:
    return engine.xp.complex64 if real == engine.xp.float32 else engine.xp.complex128


def result_type(engine: Engine, dtype: DType) -> DType:
    """That of denoised data."""
    real = real_type(engine, dtype, short_integers_single=True)
    return complex_type(engine, real) if is_complex(engine, dtype) else real
