"""Operations on single numbers, as intrinsics.

Numba has them too, but compiles its own anew in every process, which takes longer than most of our functions do.
"""

from typing import Any

from numba import types

from gpuwave._engines.cpu.kernels.jit import intrinsic


def _chooser(comparison: str) -> Any:
    """An intrinsic for ``b if b <comparison> a else a``, in the type that holds both."""

    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        common = typing.unify_types(a, b)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(common, types.Float) else builder.icmp_signed
            return builder.select(compare(comparison, args[1], args[0]), args[1], args[0])

        return common(common, common), emit

    return choose


# Python's `min` and `max`, for two floats or signed integers.
minimum = _chooser("<")
maximum = _chooser(">")


@intrinsic
def sort_key(typing: Any, bits: Any) -> Any:
    """A float's bits, reordered as its values are, with NaN beyond the infinities. It is its own inverse."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        all_but_sign = builder.lshr(builder.ashr(value, value.type(bits.bitwidth - 1)), value.type(1))  # 0 if positive
        return builder.xor(value, all_but_sign)

    return bits(bits), emit


@intrinsic
def in_type_of(typing: Any, array: Any, value: Any) -> Any:
    """`value`, in the type of an array's entries."""
    return array.dtype(array, array.dtype), lambda context, builder, signature, args: args[1]
