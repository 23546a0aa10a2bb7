"""The natural logarithm and the exponential of whole vectors, to within a few roundings.

LLVM's own would call the C library for one lane at a time.
"""

from math import factorial, log, sqrt
from typing import Any

import numpy as np
from llvmlite import ir

from gpuwave._engines.cpu.kernels.emitter import Emitter
from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.kernels.simd import Lanes, call_llvm

# By a float's bits: the terms of each series, such that the first one left out is below its rounding.
_LOGARITHM_TERMS = {32: 5, 64: 10}
_EXPONENTIAL_TERMS = {32: 8, 64: 14}
# log 2 in two parts. The first has so few bits that its whole multiples are exact (Cody and Waite, 1980).
_LOG_2_HIGH = 355 / 512
_LOG_2_LOW = -2.1219444005469057e-4


class _SeriesEmitter(Emitter):
    """Emits power series, and takes floats apart."""

    def __init__(self, context: Any, builder: Any, lanes: Lanes) -> None:
        super().__init__(context, builder, lanes.dtype, lanes.count * lanes.dtype.bitwidth)
        self.format = np.finfo(lanes.dtype.name)
        self.integers = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
        self.mantissa_bits = ir.Constant(self.integers, [self.format.nmant] * lanes.count)

    def bits(self, x: Any) -> Any:
        """Those of floats, as integers."""
        return self.builder.bitcast(x, self.integers)

    def polynomial(self, coefficients: list[float], x: Any) -> Any:
        """By Horner's rule. The constant term comes first."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.multiply_add(total, x, self.constant(coefficient))
        return total


@intrinsic
def logarithm(typing: Any, a: Any) -> Any:
    """Lane by lane, ``log(a)`` for positive, normal floats. Infinity and NaN give NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """With ``x = m * 2**exponent`` and m near 1, ``log(m) = 2 * atanh((m - 1) / (m + 1))``."""
        (x,) = args
        code = _SeriesEmitter(context, builder, a)
        exponent = builder.ashr(builder.sub(code.bits(x), code.bits(code.constant(sqrt(0.5)))), code.mantissa_bits)
        m = builder.bitcast(builder.sub(code.bits(x), builder.shl(exponent, code.mantissa_bits)), x.type)
        ratio = builder.fdiv(builder.fsub(m, code.constant(1)), builder.fadd(m, code.constant(1)))
        coefficients = [2 / (2 * k + 1) for k in range(_LOGARITHM_TERMS[a.dtype.bitwidth])]
        series = code.polynomial(coefficients, builder.fmul(ratio, ratio))
        zero_if_finite = builder.fsub(x, x)
        of_power = code.multiply_add(builder.sitofp(exponent, x.type), code.constant(log(2)), zero_if_finite)
        return code.multiply_add(series, ratio, of_power)

    return a(a), emit


@intrinsic
def exponential(typing: Any, a: Any) -> Any:
    """Lane by lane, ``exp(a)``, held within the normal floats. NaN stays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """With ``x = rest + exponent * log(2)``, ``exp(rest)`` is its Taylor series."""
        code = _SeriesEmitter(context, builder, a)
        limit = -(code.format.minexp + 1) * log(2)
        x = code.at_most(code.at_least(args[0], code.constant(-limit)), code.constant(limit))
        exponent = call_llvm(builder, "rint", a, x.type, [builder.fmul(x, code.constant(1 / log(2)))])
        rest = code.multiply_add(exponent, code.constant(-_LOG_2_HIGH), x)
        rest = code.multiply_add(exponent, code.constant(-_LOG_2_LOW), rest)
        series = code.polynomial([1 / factorial(k) for k in range(_EXPONENTIAL_TERMS[a.dtype.bitwidth])], rest)
        shifted = builder.shl(builder.fptosi(exponent, code.integers), code.mantissa_bits)
        result = builder.bitcast(builder.add(code.bits(series), shifted), x.type)
        return builder.select(builder.fcmp_unordered("uno", args[0], args[0]), args[0], result)

    return a(a), emit
