"""Help for writing LLVM's vector code directly."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from gpuwave._engines.cpu.simd import Lanes, call_llvm, repeat


def register_bits(context: Any) -> int:
    """Narrower registers than 256 bits are taken in pairs, of which such machines have enough."""
    _, _, features = context.codegen().magic_tuple()
    return 512 if "+avx512f" in features else 256


class Emitter:
    """Vector arithmetic in a function that is being built."""

    def __init__(self, context: Any, builder: Any, dtype: Any, bits: int) -> None:
        self.builder, self.lanes = builder, Lanes(dtype, bits)
        self.kind = context.get_value_type(self.lanes)

    def moved(self, address: Any, offset: Any, times: int = 1) -> Any:
        offset = ir.IntType(64)(offset) if isinstance(offset, int) else offset
        return self.builder.gep(address, [self.builder.mul(offset, offset.type(times))])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.kind.as_pointer()), align=1)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, self.kind.as_pointer()), align=1)

    def splat(self, address: Any, index: int) -> Any:
        return repeat(self.builder, self.builder.load(self.moved(address, index)), self.lanes.count)

    def multiply_add(self, *operands: Any) -> Any:
        return call_llvm(self.builder, "fmuladd", self.lanes, self.kind, list(operands))

    def sum_of_products(self, first: Any, pairs: list[tuple[Any, Any]]) -> Any:
        """In several short chains, which run side by side."""
        sums = [first]
        for k, pair in enumerate(pairs):
            if k and k % 5 == 0:
                sums.append(self.builder.fmul(*pair))
            else:
                sums[-1] = self.multiply_add(*pair, sums[-1])
        return reduce(self.builder.fadd, sums)

    def along(self, length: Any) -> Any:
        return cgutils.for_range_slice(self.builder, length.type(0), length, length.type(self.lanes.count))
