"""Which floating type an array is computed in."""

import numpy as np

from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._types import DType


def is_complex(engine: ArrayPrimitives, dtype: DType) -> bool:
    """Whether `dtype` is a complex floating type."""
    # NumPy's own `isdtype` is slow enough to show in a call on a small image.
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else bool(engine.xp.isdtype(dtype, "complex floating"))


def is_exact(engine: ArrayPrimitives, dtype: DType) -> bool:
    """Whether `dtype` is an integer or boolean type, which cannot hold NaN."""
    return dtype.kind in "biu" if isinstance(dtype, np.dtype) else bool(engine.xp.isdtype(dtype, ("bool", "integral")))


def real_type(engine: ArrayPrimitives, dtype: DType, short_integers_single: bool = False) -> DType:
    """The float type for the values (or the real parts) of `dtype`: single where it holds them, else double.

    Integers go to double, as in PyWavelets, unless `short_integers_single` and they have at most 16 bits.
    """
    xp = engine.xp
    if not is_exact(engine, dtype):
        single = xp.finfo(dtype).bits <= 32
    else:
        single = short_integers_single and (xp.isdtype(dtype, "bool") or xp.iinfo(dtype).bits <= 16)
    return xp.float32 if single else engine.widest_float


def complex_type(engine: ArrayPrimitives, real: DType) -> DType:
    """The complex type whose parts have the type `real`."""
    return engine.xp.complex64 if real == engine.xp.float32 else engine.xp.complex128


def result_type(engine: ArrayPrimitives, dtype: DType) -> DType:
    """The type of the result of denoising data of `dtype`."""
    real = real_type(engine, dtype, short_integers_single=True)
    return complex_type(engine, real) if is_complex(engine, dtype) else real
