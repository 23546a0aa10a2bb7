"""Explicit vector arithmetic for Numba.

A `Lanes` value is 128 bytes of floats, which LLVM maps onto the registers that the machine has (two for
AVX-512, four for AVX2, eight for NEON). Kernels written with it run near peak with a tap count known only
at run time, so each compiles once, quickly, and does not depend on the auto-vectoriser.

Each `intrinsic` here returns its signature and a function that emits its LLVM code. Kernels call it without the first
argument, `typing`.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.target import VECTOR_BYTES

_CACHE_LINE = 64  # bytes
_I32 = ir.IntType(32)


class Lanes(types.Type):
    """Numba's type for a vector of floats."""

    def __init__(self, dtype: Any, bits: int = 8 * VECTOR_BYTES) -> None:
        self.dtype = dtype
        self.count = bits // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype}, {bits})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba that `Lanes` is an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        scalar = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.count))


def repeat(builder: Any, value: Any, count: int) -> Any:
    """Emit a vector that holds `value` in each of `count` lanes."""
    vector = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    vector = builder.insert_element(vector, value, _I32(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, count), None))


def call_llvm(builder: Any, name: str, lanes: Lanes, result: Any, args: list[Any], suffix: str = "") -> Any:
    """Emit a call of the LLVM intrinsic `name`, in its form for `lanes`, which returns the type `result`."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    full_name = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)


def first_lanes(builder: Any, count: Any, lanes: Lanes) -> Any:
    """Emit the mask of the first `count` lanes."""
    ramp = ir.Constant(ir.VectorType(_I32, lanes.count), [_I32(i) for i in range(lanes.count)])
    return builder.icmp_signed("<", ramp, repeat(builder, builder.trunc(count, _I32), lanes.count))


def emit_load_of_first(builder: Any, lanes: Lanes, source: Any, count: Any) -> Any:
    """Emit a masked load of the first `count` lanes, at most all. The others are zero."""
    kind = ir.VectorType(ir.FloatType() if lanes.dtype.bitwidth == 32 else ir.DoubleType(), lanes.count)
    operands = [source, _I32(1), first_lanes(builder, count, lanes), ir.Constant(kind, None)]
    return call_llvm(builder, "masked.load", lanes, kind, operands, ".p0")


def emit_store_of_first(builder: Any, lanes: Lanes, target: Any, count: Any, value: Any) -> None:
    """Emit a store of the first `count` lanes: a plain one if that is all, since masked ones are slow on some CPUs."""
    is_full = builder.icmp_signed(">=", count, count.type(lanes.count))
    with builder.if_else(is_full, likely=True) as (full, part):
        with full:
            builder.store(value, target, align=1)
        with part:
            operands = [value, target, _I32(1), first_lanes(builder, count, lanes)]
            call_llvm(builder, "masked.store", lanes, ir.VoidType(), operands, ".p0")


def emit_prefetch(builder: Any, address: Any, size: int) -> None:
    """Emit a request for `size` bytes at an integer `address`, which need not be valid."""
    byte = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for line in range(0, size, _CACHE_LINE):
        ahead = builder.inttoptr(builder.add(address, address.type(line)), byte)
        builder.call(function, [ahead, _I32(0), _I32(2), _I32(1)])  # to read, of middling locality, data


@intrinsic
def prefetch(typing: Any, address: Any, offset: Any) -> Any:
    """Ask for the vector at an `offset`, which may lie beyond the array, so that it is in cache when it is wanted."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, builder.ptrtoint(builder.gep(args[0], args[1:]), ir.IntType(64)), VECTOR_BYTES)
        return context.get_dummy_value()

    return types.void(address, types.int64), emit


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """The address of a contiguous array: indexable, and free of reference counting."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def advance(typing: Any, address: Any, offset: Any) -> Any:
    """The pointer `offset` elements further on."""
    return address(address, types.int64), lambda context, builder, signature, args: builder.gep(args[0], args[1:])


@intrinsic
def as_integer(typing: Any, address: Any) -> Any:
    """A pointer's address, in bytes."""
    return types.int64(address), lambda context, builder, signature, args: builder.ptrtoint(args[0], ir.IntType(64))


@intrinsic
def width(typing: Any, address: Any) -> Any:
    """How many of the pointer's floats a `Lanes` holds."""
    count = Lanes(address.dtype).count
    return types.int64(address), lambda context, builder, signature, args: ir.IntType(64)(count)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the float type of `like`."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return repeat(builder, args[1], lanes.count)

    return lanes(like, like.dtype), emit


@intrinsic
def load(typing: Any, address: Any, offset: Any, count: Any) -> Any:
    """Read `count` floats, at most a full vector. Lanes past `count` are zero and touch no memory."""
    lanes = Lanes(address.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """A plain load if the vector is full, and else a masked one."""
        kind = context.get_value_type(lanes)
        source = builder.bitcast(builder.gep(args[0], [args[1]]), kind.as_pointer())
        result = cgutils.alloca_once(builder, kind)
        is_full = builder.icmp_signed(">=", args[2], args[2].type(lanes.count))
        with builder.if_else(is_full, likely=True) as (full, part):
            with full:
                builder.store(builder.load(source, align=1), result)
            with part:
                builder.store(emit_load_of_first(builder, lanes, source, args[2]), result)
        return builder.load(result)

    return lanes(address, types.int64, types.int64), emit


@intrinsic
def store(typing: Any, address: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes, at most all."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), args[3].type.as_pointer())
        emit_store_of_first(builder, value, target, args[2], args[3])
        return context.get_dummy_value()

    return types.void(address, types.int64, types.int64, value), emit


@intrinsic
def fetch(typing: Any, address: Any, offset: Any) -> Any:
    """Read a whole vector. It compiles faster than `load`."""
    lanes = Lanes(address.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(lanes).as_pointer()
        return builder.load(builder.bitcast(builder.gep(args[0], [args[1]]), kind), align=1)

    return lanes(address, types.int64), emit


@intrinsic
def put(typing: Any, address: Any, offset: Any, value: Any) -> Any:
    """Write a whole vector. It compiles faster than `store`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], builder.bitcast(builder.gep(args[0], [args[1]]), args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(address, types.int64, value), emit


def _llvm(name: str, lanes: Lanes) -> Callable[..., Any]:
    """The emitter of an intrinsic that only passes its arguments on to LLVM's `name`."""
    return lambda context, builder, signature, args: call_llvm(builder, name, lanes, args[0].type, list(args))


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Lane by lane, ``a * b + c``."""
    return a(a, a, a), _llvm("fmuladd", a)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    """Lane by lane, ``abs(a)``."""
    return a(a), _llvm("fabs", a)


@intrinsic
def square_root(typing: Any, a: Any) -> Any:
    """Lane by lane, ``sqrt(a)``."""
    return a(a), _llvm("sqrt", a)


@intrinsic
def with_sign(typing: Any, a: Any, sign: Any) -> Any:
    """Lane by lane, ``copysign(a, sign)``."""
    return a(a, a), _llvm("copysign", a)


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then if a > b else otherwise``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


@intrinsic
def interpolated(typing: Any, table: Any, positions: Any) -> Any:
    """Lane by lane, the `table` interpolated linearly at `positions`, which must lie before its last entry."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Load each lane's two entries together. That is quicker than the machines' own gathers."""
        below = builder.fptosi(args[1], ir.VectorType(_I32, positions.count))
        pair_type = ir.VectorType(args[1].type.element, 2).as_pointer()
        starts = (builder.gep(args[0], [builder.extract_element(below, _I32(i))]) for i in range(positions.count))
        parts = [builder.load(builder.bitcast(start, pair_type), align=1) for start in starts]
        while len(parts) > 2:
            parts = [_shuffled(builder, parts[i:], range(2 * parts[i].type.count)) for i in range(0, len(parts), 2)]
        low, high = (_shuffled(builder, parts, range(odd, 2 * positions.count, 2)) for odd in (0, 1))
        fraction = builder.fsub(args[1], builder.sitofp(below, args[1].type))
        return builder.fadd(low, builder.fmul(builder.fsub(high, low), fraction))

    return positions(table, positions), emit


@intrinsic
def lanes_above(typing: Any, a: Any, b: Any) -> Any:
    """An integer with a bit set for each lane where ``a > b``. The first lane has the lowest bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(a.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), emit


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """How many bits of an integer are set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def bits_of_double(typing: Any, value: Any) -> Any:
    """The bits of a double, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), emit


def _shuffled(builder: Any, pair: Any, order: Iterable[int]) -> Any:
    """Emit the vector that has these lanes of a `pair` of vectors."""
    picks = [_I32(i) for i in order]
    return builder.shuffle_vector(*pair[:2], ir.Constant(ir.VectorType(_I32, len(picks)), picks))


@intrinsic
def reversed_lanes(typing: Any, a: Any) -> Any:
    """A vector from its last lane to its first."""
    return a(a), lambda context, builder, signature, args: _shuffled(builder, [*args, *args], range(a.count)[::-1])


@intrinsic
def unzipped(typing: Any, a: Any, b: Any) -> Any:
    """Deinterleave two vectors: the even lanes of both, and the odd ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [_shuffled(builder, args, range(odd, 2 * a.count, 2)) for odd in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(a, 2)(a, a), emit


@intrinsic
def zipped(typing: Any, even: Any, odd: Any) -> Any:
    """Interleave two vectors: the inverse of `unzipped`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        order = [i // 2 + i % 2 * even.count for i in range(2 * even.count)]
        halves = [_shuffled(builder, args, part) for part in (order[: even.count], order[even.count :])]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(even, 2)(even, even), emit


def emit_bits_above_one(builder: Any, lanes: Lanes, x: Any) -> Any:
    """Emit how far the bits of positive floats lie above those of 1.0, as floats. That is their rough logarithm."""
    one = _bits_of_one(builder, lanes, x.type)
    return builder.sitofp(builder.sub(builder.bitcast(x, one.type), one), x.type)


def emit_from_bits_above_one(builder: Any, lanes: Lanes, x: Any) -> Any:
    """Emit the inverse of that, for powers that the float type holds."""
    one = _bits_of_one(builder, lanes, x.type)
    return builder.bitcast(builder.add(builder.fptosi(x, one.type), one), x.type)


def _bits_of_one(builder: Any, lanes: Lanes, floats: Any) -> Any:
    """Emit the bits of 1.0 in every lane, as integers."""
    integers = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
    return builder.bitcast(ir.Constant(floats, [1.0] * lanes.count), integers)


@intrinsic
def bits_above_one(typing: Any, a: Any) -> Any:
    """Lane by lane, `emit_bits_above_one`."""
    return a(a), lambda context, builder, signature, args: emit_bits_above_one(builder, a, *args)


@intrinsic
def from_bits_above_one(typing: Any, a: Any) -> Any:
    """Lane by lane, `emit_from_bits_above_one`."""
    return a(a), lambda context, builder, signature, args: emit_from_bits_above_one(builder, a, *args)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Give `Lanes` one of Python's operators, by an LLVM `instruction`."""

    @type_callable(symbol)
    def _(typing: Any) -> Any:
        return lambda a, b: a if isinstance(a, Lanes) and a == b else None

    lower_builtin(symbol, Lanes, Lanes)(lambda context, builder, signature, args: getattr(builder, instruction)(*args))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
