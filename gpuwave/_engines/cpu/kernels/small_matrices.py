"""Small matrices applied to rows, as LLVM code that is unrolled for their size.

Loops this short spend their time on counting unless they are unrolled, and Numba takes seconds to do it.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from gpuwave._engines.cpu.gain_steps import FILTER_SHAPES
from gpuwave._engines.cpu.kernels.emitter import Emitter, register_bits
from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.kernels.simd import emit_load_of_first, emit_store_of_first

PRODUCT_ROWS = 8  # that `multiply_rows` takes at a time: enough independent sums to keep the multipliers busy


def folded(builder: Any, values: list[Any], is_odd: bool) -> list[Any]:
    """What the first half of the taps of an even or an odd filter multiply: sums or differences of the `values`."""
    half = len(values) // 2
    combine = builder.fsub if is_odd else builder.fadd
    pairs = [combine(values[k], values[-1 - k]) for k in range(half)]
    return pairs if is_odd else [*pairs, values[half]]


def _along_rows(code: Emitter, matrix: list[Any], form: str, rows: list[Any], results: list[Any], length: Any) -> None:
    """Emit the loop that multiplies the `rows` by a `matrix` of that `form`, into the `results`."""
    with code.along(length) as (i, _):
        values = [code.load(code.moved(row, i)) for row in rows]
        for o, (weights, result) in enumerate(zip(matrix, results, strict=True)):
            terms = folded(code.builder, values, is_odd=o % 2 == 1) if form == "split" else values
            first = code.load(code.moved(result, i)) if form == "add" else None
            total = code.sum_of_products(first, list(zip(weights, terms, strict=False)))
            code.store(total, code.moved(result, i))


@intrinsic
def filter_rows(
    typing: Any,
    shape: Any,
    groups: Any,
    source: Any,
    source_pitch: Any,
    offsets: Any,
    taps: Any,
    target: Any,
    pitch: Any,
    length: Any,
) -> Any:
    """Multiply the rows ``source + offsets[k]`` by a matrix of `FILTER_SHAPES[shape]`, in each of the `groups`.

    A group's inputs lie `source_pitch` after those of the one before. All the results lie `pitch` apart.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """A switch, with one unrolled loop along the rows for each shape."""
        shape, groups, source, source_pitch, offsets, taps, target, pitch, length = args
        end = builder.append_basic_block()
        code = Emitter(context, builder, signature.args[2].dtype, register_bits())
        switch = builder.switch(shape, end)
        for index, (outputs, inputs, form) in enumerate(FILTER_SHAPES):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(shape.type(index), builder.block)
            starts = [code.moved(source, builder.load(code.moved(offsets, k))) for k in range(inputs)]
            matrix = [[code.splat(taps, o * inputs + k) for k in range(inputs)] for o in range(outputs)]
            with cgutils.for_range(builder, groups) as group:
                rows = [code.moved(start, builder.mul(group.index, source_pitch)) for start in starts]
                first = code.moved(target, builder.mul(group.index, pitch), outputs)
                _along_rows(code, matrix, form, rows, [code.moved(first, pitch, o) for o in range(outputs)], length)
            builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    integer = types.int64
    return types.void(integer, integer, source, integer, offsets, taps, target, integer, integer), emit


@intrinsic
def multiply_rows(typing: Any, out: Any, left: Any, right: Any, strides: Any, shape: Any) -> Any:
    """Write ``left @ right`` to `out`, for a `shape` (rows, depth, columns) of at most `PRODUCT_ROWS` rows.

    `strides` are from row to row in each of the three, and from column to column in `left`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Sum one register of each row at a time. If there are too few rows, the last is done again."""
        out, left, right = args[:3]
        out_stride, left_stride, right_stride, left_step = cgutils.unpack_tuple(builder, args[3])
        count, depth, columns = cgutils.unpack_tuple(builder, args[4])
        code = Emitter(context, builder, signature.args[0].dtype, register_bits())
        last = builder.sub(count, count.type(1))
        rows = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in map(last.type, range(PRODUCT_ROWS))]
        factors = [code.moved(left, builder.mul(row, left_stride)) for row in rows]
        with code.along(columns) as (i, _):
            remaining = builder.sub(columns, i)
            sums = [cgutils.alloca_once_value(builder, code.vector_type(None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                address = code.moved(code.moved(right, i), builder.mul(loop.index, right_stride))
                values = emit_load_of_first(builder, code.lanes, code.as_vector(address), remaining)
                for total, row in zip(sums, factors, strict=True):
                    factor = code.splat(row, builder.mul(loop.index, left_step))
                    builder.store(code.multiply_add(factor, values, builder.load(total)), total)
            for total, row in zip(sums, rows, strict=True):
                address = code.moved(code.moved(out, i), builder.mul(row, out_stride))
                emit_store_of_first(builder, code.lanes, code.as_vector(address), remaining, builder.load(total))
        return context.get_dummy_value()

    return types.void(out, left, right, strides, shape), emit
