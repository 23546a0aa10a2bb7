"""Help for writing LLVM's vector code directly."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gpuwave._engines.cpu.kernels.jit import TARGET
from gpuwave._engines.cpu.kernels.simd import Lanes, call_llvm, repeat

_CHAIN = 5  # products in one chain of dependent additions


def register_bits() -> int:
    """The width of the vector registers of the CPU that is being compiled for."""
    return TARGET.get().register_bits


class Emitter:
    """Emits arithmetic on vectors of so many `bits` into the LLVM function that `builder` is building."""

    def __init__(self, context: Any, builder: Any, dtype: Any, bits: int) -> None:
        self.builder = builder
        self.lanes = Lanes(dtype, bits)
        self.vector_type = context.get_value_type(self.lanes)

    def moved(self, address: Any, offset: Any, times: int = 1) -> Any:
        """The address ``offset * times`` elements further on."""
        offset = ir.IntType(64)(offset) if isinstance(offset, int) else offset
        return self.builder.gep(address, [self.builder.mul(offset, offset.type(times))])

    def as_vector(self, address: Any) -> Any:
        """The address of a float, as that of a vector."""
        return self.builder.bitcast(address, self.vector_type.as_pointer())

    def load(self, address: Any) -> Any:
        """The vector at an address, which need not be aligned."""
        return self.builder.load(self.as_vector(address), align=1)

    def store(self, value: Any, address: Any) -> None:
        """Write a vector to an address, which need not be aligned."""
        self.builder.store(value, self.as_vector(address), align=1)

    def splat(self, address: Any, index: Any) -> Any:
        """``address[index]`` in every lane."""
        return repeat(self.builder, self.builder.load(self.moved(address, index)), self.lanes.count)

    def constant(self, value: float) -> Any:
        """`value` in every lane."""
        return ir.Constant(self.vector_type, [float(value)] * self.lanes.count)

    def at_most(self, x: Any, limit: Any) -> Any:
        """The lesser of two vectors; the `limit` for NaN."""
        return self.builder.select(self.builder.fcmp_ordered("<", x, limit), x, limit)

    def at_least(self, x: Any, limit: Any) -> Any:
        """The greater of two vectors; the `limit` for NaN."""
        return self.builder.select(self.builder.fcmp_ordered(">", x, limit), x, limit)

    def multiply_add(self, *operands: Any) -> Any:
        """``a * b + c``, fused where the machine can."""
        return call_llvm(self.builder, "fmuladd", self.lanes, self.vector_type, list(operands))

    def sum_of_products(self, first: Any, pairs: list[tuple[Any, Any]]) -> Any:
        """The products of the `pairs`, plus `first` unless it is None, in short chains that run side by side."""
        sums = [] if first is None else [first]
        for k, pair in enumerate(pairs):
            if not sums or (k and k % _CHAIN == 0):
                sums.append(self.builder.fmul(*pair))
            else:
                sums[-1] = self.multiply_add(*pair, sums[-1])
        return reduce(self.builder.fadd, sums)

    def along(self, length: Any) -> Any:
        """A loop over a row of `length` floats, a vector at a time."""
        return cgutils.for_range_slice(self.builder, length.type(0), length, length.type(self.lanes.count))
