"""The inner loop of every split and merge, as LLVM code that is fitted to the machine's registers.

Multipliers stay busy only with eight or more sums under way, and with few loads for each product. So a row that is
loaded serves a group of neighbouring results. Their taps are the same ones, moved by one, so those stay in registers
from one row to the next.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuwave._engines.cpu.filter_passes import GROUP
from gpuwave._engines.cpu.kernels.emitter import Emitter, register_bits
from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.kernels.simd import call_llvm, emit_prefetch, first_lanes

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


class _SumEmitter(Emitter):
    """Emits `weighted_sums` on `vectors` of so many `bits` at a time, `masked` if rows are shorter than one."""

    def __init__(
        self,
        context: Any,
        builder: Any,
        dtype: Any,
        args: Any,
        outputs: int,
        bits: int,
        vectors: int,
        masked: bool = False,
    ) -> None:
        super().__init__(context, builder, dtype, bits)
        self.base, self.rows, self.taps, self.inputs, self.count, _, _, self.targets, self.size, ahead = args
        self._read_ahead, self._write_ahead = cgutils.unpack_tuple(builder, ahead)
        self._outputs = outputs
        self._vectors = vectors
        self._mask = first_lanes(builder, self.size, self.lanes) if masked else None
        self._item_bytes = dtype.bitwidth // 8
        self._vector_bytes = bits // 8
        self.width = vectors * self.lanes.count

    def emit(self, add_input: Callable[..., None], together: int, outputs: Sequence[int]) -> None:
        """Emit the loop along the rows, for some `outputs` of so many results `together`.

        ``add_input(base, rows, taps, sums)`` adds one input's products to the sums, by (result, output, vector).
        """
        builder = self.builder
        places = list(product(range(together), outputs))
        targets = {(r, o): builder.load(self.moved(self.targets, r * self._outputs + o)) for r, o in places}
        sums = {(r, o, v): self._variable() for r, o in places for v in range(self._vectors)}
        with cgutils.for_range_slice(builder, _I64(0), self.size, _I64(self.width)) as (i, _):
            if not self._mask:  # The last vectors overlap their neighbours rather than be partial.
                last = builder.sub(self.size, _I64(self.width))
                i = builder.select(builder.icmp_signed("<", i, last), i, last)
            offset = builder.mul(i, _I64(self._item_bytes))
            for total in sums.values():
                builder.store(ir.Constant(self.vector_type, None), total)
            with cgutils.for_range(builder, self.inputs) as loop:
                rows = self.moved(self.rows, builder.mul(loop.index, builder.add(self.count, _I64(GROUP - 1))))
                taps = self.moved(self.taps, builder.mul(loop.index, self.count), self._outputs)
                add_input(builder.add(self.base, offset), rows, taps, sums)
            for (r, o, v), total in sums.items():
                within = builder.add(offset, _I64(v * self._vector_bytes))
                self._write(builder.load(total), builder.add(targets[r, o], within))
            for target in targets.values():
                self._prefetch(builder.add(builder.add(target, offset), self._write_ahead))

    def add_singly(self, base: Any, rows: Any, taps: Any, sums: dict) -> None:
        """Add one input to a single result, a tap at a time."""
        builder = self.builder
        with cgutils.for_range(builder, self.count) as loop:
            address = builder.add(base, builder.load(self.moved(rows, loop.index)))
            factors = [self.splat(self.moved(taps, loop.index, self._outputs), o) for o in range(self._outputs)]
            for v in range(self._vectors):
                values = self._read(builder.add(address, _I64(v * self._vector_bytes)))
                for o, tap in enumerate(factors):
                    self._accumulate(sums[0, o, v], tap, values)

    def add_to_group(self, base: Any, rows: Any, taps: Any, sums: dict) -> None:
        """Add one input to a group of results. Each of its rows and taps is loaded once."""
        builder = self.builder
        outputs = sorted({o for _, o, _ in sums})
        is_first_sweep = outputs[0] == 0
        window = {place: self._variable() for place in product(range(GROUP), outputs)}  # each result's present tap

        def add_row(j: Any, results: range) -> None:
            address = builder.add(base, builder.load(self.moved(rows, j)))
            for r, o in product(reversed(results), outputs):
                tap = builder.load(window[r - 1, o]) if r else self.splat(self.moved(taps, j, self._outputs), o)
                builder.store(tap, window[r, o])
            for v in range(self._vectors):
                values = self._read(builder.add(address, _I64(v * self._vector_bytes)))
                for r, o in product(results, outputs):
                    self._accumulate(sums[r, o, v], builder.load(window[r, o]), values)
            if results.start and is_first_sweep:  # The last rows of a group are new to the cache.
                self._prefetch(builder.add(address, self._read_ahead))

        for j in range(GROUP - 1):
            add_row(_I64(j), range(j + 1))
        # A group of rows at a time, so that the taps come round to their registers again and need no moving.
        first = _I64(GROUP - 1)
        left_over = builder.sub(self.count, builder.and_(builder.sub(self.count, first), _I64(GROUP - 1)))
        with cgutils.for_range_slice(builder, first, left_over, _I64(GROUP)) as (j, _):
            for k in range(GROUP):
                add_row(builder.add(j, _I64(k)), range(GROUP))
        with cgutils.for_range(builder, self.count, start=left_over) as loop:
            add_row(loop.index, range(GROUP))
        if is_first_sweep:
            last_full = builder.load(self.moved(self.moved(rows, self.count), -1))
            self._prefetch(builder.add(builder.add(base, last_full), self._read_ahead))
        for j in range(GROUP - 1):
            add_row(builder.add(self.count, _I64(j)), range(j + 1, GROUP))

    def _variable(self) -> Any:
        """Room for one vector, which LLVM keeps in a register."""
        return cgutils.alloca_once(self.builder, self.vector_type)

    def _accumulate(self, total: Any, tap: Any, values: Any) -> None:
        """Add a product to the variable `total`."""
        self.builder.store(self.multiply_add(tap, values, self.builder.load(total)), total)

    def _prefetch(self, address: Any) -> None:
        """Ask for the vectors at `address`, so that they arrive while the multipliers work."""
        emit_prefetch(self.builder, address, self._vectors * self._vector_bytes)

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
def register_lanes(typing: Any, like: Any) -> Any:
    """How many of the pointer's floats one of this machine's registers holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _I64(register_bits() // like.dtype.bitwidth)

    return types.int64(like), emit


@intrinsic
def weighted_sums(
    typing: Any,
    base: Any,
    rows: Any,
    taps: Any,
    inputs: Any,
    count: Any,
    outputs: Any,
    group: Any,
    to: Any,
    size: Any,
    ahead: Any,
) -> Any:
    """``to[r, o] = sum_c sum_k taps[c, k, o] * (base + rows[c, r + k])``, on rows of `size` at those byte addresses.

    `r` is 0, or runs through a `GROUP` if `group` is set, which needs ``count >= GROUP - 1`` and rows of two registers.
    There are one or two `outputs`. `rows` is (inputs, count + GROUP - 1). Each sum is taken in the same order, whatever
    the sizes. `ahead` is the bytes to what will be read next, and to what will be written next.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Branch to the code for this number of outputs, and for the most vectors that the rows fill."""
        _, _, _, _, _, output_count, is_group, _, row_length, _ = args
        register = register_bits()
        end = builder.append_basic_block()

        for outputs in (1, 2):
            emitter = partial(_SumEmitter, context, builder, taps.dtype, args, outputs)
            with builder.if_then(builder.icmp_signed("==", output_count, _I64(outputs))):
                with builder.if_then(is_group):
                    code = emitter(register, 2)
                    # Only AVX-512 has the registers for both outputs at once.
                    for some in [range(outputs)] if register == 512 else [[o] for o in range(outputs)]:
                        code.emit(code.add_to_group, GROUP, some)
                    builder.branch(end)
                for vectors in (8, 4, 2)[outputs - 1 :]:
                    code = emitter(register, vectors)
                    with builder.if_then(builder.icmp_signed(">=", row_length, _I64(code.width))):
                        code.emit(code.add_singly, 1, range(outputs))
                        builder.branch(end)
                code = emitter(2 * register, 1, masked=True)
                code.emit(code.add_singly, 1, range(outputs))
        builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    integer = types.int64
    pair = types.UniTuple(integer, 2)
    return types.void(integer, rows, taps, integer, integer, integer, types.boolean, to, integer, pair), emit
