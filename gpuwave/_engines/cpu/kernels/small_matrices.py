"""Small matrices applied to rows, as LLVM code that is unrolled for their size.

Loops this short spend their time on counting unless they are unrolled, and Numba takes seconds to do it.
"""

from math import isqrt
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuwave._engines.cpu.gain_steps import FILTER_SHAPES, OUTPUTS_PER_BLOCK
from gpuwave._engines.cpu.kernels.emitter import Emitter, register_bits
from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.kernels.simd import Lanes


def _terms(builder: Any, values: list[Any], outputs: int, form: str) -> list[list[tuple[int, Any]]]:
    """For each output, its products: the number of a tap, and the vector that the tap multiplies.

    In a "split" or a "merge", the two values that share a tap are first added or subtracted.
    """

    def folded(first: int, count: int, is_odd: bool) -> list[tuple[int, Any]]:
        combine = builder.fsub if is_odd else builder.fadd
        last = first + count - 1
        pairs = [(first + k, combine(values[first + k], values[last - k])) for k in range(count // 2)]
        return pairs if is_odd else [*pairs, (first + count // 2, values[first + count // 2])]

    if form == "split":
        return [folded(0, len(values), o % 2 == 1) for o in range(outputs)]
    if form == "merge":
        count = isqrt(len(values))
        return [[term for c in range(count) for term in folded(c * count, count, c % 2 == 1)]]
    return [list(enumerate(values))] * outputs


@intrinsic
def filter_rows(
    typing: Any, shape: Any, source: Any, offsets: Any, taps: Any, target: Any, pitch: Any, length: Any
) -> Any:
    """Multiply the rows ``source + offsets[k]`` by a matrix of `FILTER_SHAPES[shape]`, whose rows end in their bias."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """A switch, with one unrolled loop along the rows for each shape."""
        shape, source, offsets, taps, target, pitch, length = args
        end = builder.append_basic_block()
        code = Emitter(context, builder, signature.args[1].dtype, register_bits())
        switch = builder.switch(shape, end)
        for index, (outputs, inputs, form) in enumerate(FILTER_SHAPES):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(shape.type(index), builder.block)
            rows = [code.moved(source, builder.load(code.moved(offsets, k))) for k in range(inputs)]
            matrix = [[code.splat(taps, o * (inputs + 1) + k) for k in range(inputs + 1)] for o in range(outputs)]
            results = [code.moved(target, pitch, o) for o in range(outputs)]
            with code.along(length) as (i, _):
                values = [code.load(code.moved(row, i)) for row in rows]
                terms = _terms(builder, values, outputs, form)
                for weights, products, result in zip(matrix, terms, results, strict=True):
                    first = code.load(code.moved(result, i)) if form == "add" else weights[-1]
                    total = code.sum_of_products(first, [(weights[k], x) for k, x in products])
                    zero = ir.Constant(first.type, None)
                    if form == "relu":
                        total = builder.select(builder.fcmp_ordered(">", total, zero), total, zero)
                    code.store(total, code.moved(result, i))
            builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return types.void(types.int64, source, offsets, taps, target, types.int64, types.int64), emit


@intrinsic
def project_block(
    typing: Any, source: Any, stride: Any, inputs: Any, weights: Any, outputs: Any, added: Any, target: Any, pitch: Any
) -> Any:
    """Compute `OUTPUTS_PER_BLOCK` rows of a matrix product, for one `Lanes`, with all the sums in registers.

    The `inputs` rows of `source` lie `stride` apart, and those of `target` `pitch` apart. `weights` is (inputs + 1,
    outputs), the biases last. The rows of `added` are added to the result, unless it is `target` itself.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Start from the biases, add one input at a time, and store the sums."""
        source, stride, inputs, weights, outputs, added, target, pitch = args
        code = Emitter(context, builder, signature.args[0].dtype, 2 * register_bits())
        biases = code.moved(weights, builder.mul(inputs, outputs))
        with code.along(stride.type(Lanes(code.lanes.dtype).count)) as (i, _):
            sums = [cgutils.alloca_once_value(builder, code.splat(biases, o)) for o in range(OUTPUTS_PER_BLOCK)]
            with cgutils.for_range(builder, inputs) as loop:
                values = code.load(code.moved(source, builder.add(i, builder.mul(loop.index, stride))))
                column = code.moved(weights, builder.mul(loop.index, outputs))
                for o, total in enumerate(sums):
                    builder.store(code.multiply_add(code.splat(column, o), values, builder.load(total)), total)
            with builder.if_then(builder.icmp_unsigned("!=", added, target)):
                for o, total in enumerate(sums):
                    earlier = code.load(code.moved(code.moved(added, i), pitch, o))
                    builder.store(builder.fadd(builder.load(total), earlier), total)
            for o, total in enumerate(sums):
                code.store(builder.load(total), code.moved(code.moved(target, i), pitch, o))
        return context.get_dummy_value()

    integer = types.int64
    return types.void(source, integer, integer, weights, integer, added, target, integer), emit
