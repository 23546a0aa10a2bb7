"""The inner loop of every split and merge, as LLVM code that is fitted to the machine's registers.

Multipliers stay busy only with eight or more sums under way, and with few loads for each product. So a row that is
loaded serves several neighbouring results, whose taps are the same ones, moved by one.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuwave._engines.cpu.emitter import Emitter, register_bits
from gpuwave._engines.cpu.jit import intrinsic
from gpuwave._engines.cpu.simd import call_llvm, first_lanes

GROUP = 4  # neighbouring results that are computed together
_PREFETCH_DISTANCE = 2048  # bytes
_CACHE_LINE = 64  # bytes
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


class _SumEmitter(Emitter):
    """Emits `weighted_sums` for vectors of so many `bits`. They are `masked` if rows are shorter than one."""

    def __init__(self, context: Any, builder: Any, dtype: Any, bits: int, args: Any, masked: bool = False) -> None:
        super().__init__(context, builder, dtype, bits)
        self.base, self.rows, self.taps, self.inputs, self.count, _, _, self.targets, self.size = args
        self._mask = first_lanes(builder, self.size, self.lanes) if masked else None
        self._bytes = _I64(dtype.bitwidth // 8)

    def emit(self, outputs: int, together: int, first: int = 0) -> None:
        """Emit the loop along the rows, for `together` results from the `first` on, each with so many `outputs`."""
        builder = self.builder
        results_and_outputs = list(product(range(together), range(outputs)))
        targets = [builder.load(self.moved(self.targets, (first + r) * outputs + o)) for r, o in results_and_outputs]
        sums = {place: cgutils.alloca_once(builder, self.vector_type) for place in results_and_outputs}
        with self.along(self.size) as (i, _):
            if not self._mask:  # The last vector overlaps its neighbour rather than be partial.
                last = builder.sub(self.size, _I64(self.lanes.count))
                i = builder.select(builder.icmp_signed("<", i, last), i, last)
            offset = builder.mul(i, self._bytes)
            for total in sums.values():
                builder.store(ir.Constant(self.vector_type, None), total)
            with cgutils.for_range(builder, self.inputs) as loop:
                self._add_input(loop.index, builder.add(self.base, offset), sums, outputs, together, first)
            for target, total in zip(targets, sums.values(), strict=True):
                self._write(builder.load(total), builder.add(target, offset))
                self._prefetch(builder.add(target, offset))

    def _add_input(self, index: Any, base: Any, sums: dict, outputs: int, together: int, first: int) -> None:
        """Add the products of input `index` to the `sums`. Each of its rows is loaded once, for all that use it."""
        builder = self.builder
        rows = self.moved(self.moved(self.rows, first), builder.mul(index, builder.add(self.count, _I64(GROUP - 1))))
        taps = self.moved(self.taps, builder.mul(index, self.count), outputs)

        def add_row(j: Any, results: range) -> None:
            values = self._read(builder.add(base, builder.load(self.moved(rows, j))))
            row_taps = self.moved(taps, j, outputs)
            if results.start:  # These rows are new to the cache.
                self._prefetch(builder.add(base, builder.load(self.moved(rows, j))))
            for r, o in product(results, range(outputs)):
                total = sums[r, o]
                builder.store(
                    self.multiply_add(self.splat(row_taps, o - r * outputs), values, builder.load(total)), total
                )

        for j in range(together - 1):
            add_row(j, range(j + 1))
        with cgutils.for_range(builder, self.count, start=_I64(together - 1)) as loop:
            add_row(loop.index, range(together))
        for j in range(together - 1):
            add_row(builder.add(self.count, _I64(j)), range(j + 1, together))

    def _prefetch(self, address: Any) -> None:
        """Ask for the memory some way past `address`, so that it arrives while the multipliers work."""
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, self.lanes.count * self._bytes.constant, _CACHE_LINE):
            ahead = self.builder.inttoptr(self.builder.add(address, _I64(_PREFETCH_DISTANCE + line)), byte)
            self.builder.call(function, [ahead, _I32(0), _I32(2), _I32(1)])  # to read, of middling locality, data

    def _read(self, address: Any) -> Any:
        """The vector at an integer address."""
        source = self.builder.inttoptr(address, self.vector_type.as_pointer())
        if not self._mask:
            return self.load(source)
        operands = [source, _I32(1), self._mask, ir.Constant(self.vector_type, None)]
        return call_llvm(self.builder, "masked.load", self.lanes, self.vector_type, operands, ".p0")

    def _write(self, value: Any, address: Any) -> None:
        """Store a vector at an integer address."""
        target = self.builder.inttoptr(address, self.vector_type.as_pointer())
        if self._mask:
            operands = [value, target, _I32(1), self._mask]
            call_llvm(self.builder, "masked.store", self.lanes, ir.VoidType(), operands, ".p0")
        else:
            self.store(value, target)


@intrinsic
def least_for_group(typing: Any, like: Any) -> Any:
    """The least `size` for which `weighted_sums` can do a group."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _I64(2 * register_bits(context) // like.dtype.bitwidth)

    return types.int64(like), emit


@intrinsic
def weighted_sums(
    typing: Any, base: Any, rows: Any, taps: Any, inputs: Any, count: Any, outputs: Any, group: Any, to: Any, size: Any
) -> Any:
    """``to[r, o] = sum_c sum_k taps[c, k, o] * (base + rows[c, r + k])``, on rows of `size` at those byte addresses.

    `r` is 0, or runs through a `GROUP` if `group` is set, which needs ``count >= GROUP - 1``. There are one or two
    `outputs`. `rows` is (inputs, count + GROUP - 1). Each sum is taken in the same order, whatever the sizes.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Branch to the code for this number of outputs, and for the widest vectors that the rows fill."""
        _, _, _, _, _, output_count, is_group, _, row_length = args
        register = register_bits(context)
        end = builder.append_basic_block()
        for outputs in (1, 2):
            with builder.if_then(builder.icmp_signed("==", output_count, _I64(outputs))):
                with builder.if_then(is_group):
                    together = GROUP if register == 512 else GROUP // outputs  # The others have half the registers.
                    for first in range(0, GROUP, together):
                        _SumEmitter(context, builder, taps.dtype, 2 * register, args).emit(outputs, together, first)
                    builder.branch(end)
                for registers in (8, 4, 2)[outputs - 1 :]:
                    code = _SumEmitter(context, builder, taps.dtype, registers * register, args)
                    with builder.if_then(builder.icmp_signed(">=", row_length, _I64(code.lanes.count))):
                        code.emit(outputs, 1)
                        builder.branch(end)
                _SumEmitter(context, builder, taps.dtype, 2 * register, args, masked=True).emit(outputs, 1)
        builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    integer = types.int64
    return types.void(integer, rows, taps, integer, integer, integer, types.boolean, to, integer), emit
