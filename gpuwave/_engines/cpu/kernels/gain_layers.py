"""The gain network's layers on one row, as LLVM code that keeps bands and hidden channels in registers.

The input and the output layer take one level of the filter bank at a time. They read its lines: the data after all its
filters but the one along the row. That one they apply themselves, so no band is ever stored. The low-pass band goes
through them too, with weights that leave it alone. `gain_network` has the formulas; here the log SNRs and the logits
are in the units of `octave_in_bits`, and the bands in those of `first_taps`.

Arrays are pointers, and a channel's row lies `pitch` floats after the one before.
"""

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from gpuwave._engines.cpu.gain_steps import DCT_SIZES, first_taps, octave_in_bits
from gpuwave._engines.cpu.kernels.emitter import Emitter, register_bits
from gpuwave._engines.cpu.kernels.jit import intrinsic
from gpuwave._engines.cpu.kernels.simd import emit_bits_above_one, emit_from_bits_above_one
from gpuwave._engines.cpu.kernels.small_matrices import folded
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, MAX_LOGIT, MAX_SNR, WIDTH
from gpuwave._engines.stencil import dct_matrix

_I64 = ir.IntType(64)


class _LayerEmitter(Emitter):
    """Emits a layer's arithmetic, on vectors that fill so many `registers`. Two share each weight that is loaded."""

    def __init__(self, context: Any, builder: Any, dtype: Any, registers: int = 2) -> None:
        super().__init__(context, builder, dtype, registers * register_bits())
        self._octave = octave_in_bits(np.dtype(dtype.name))

    def channels(self, address: Any, pitch: Any) -> list[Any]:
        """The vector at an address, and those of the other hidden channels."""
        return [self.load(self.moved(address, pitch, c)) for c in range(WIDTH)]

    def variables(self, values: list[Any]) -> list[Any]:
        """Room for vectors that start as these `values`, which LLVM keeps in registers."""
        return [cgutils.alloca_once_value(self.builder, value) for value in values]

    def accumulate(self, sums: list[Any], weights: Any, x: Any) -> None:
        """Add `x` to each of the `sums`, times its entry at `weights`."""
        for c, total in enumerate(sums):
            self.builder.store(self.multiply_add(self.splat(weights, c), x, self.builder.load(total)), total)

    def store_channels(self, vectors: Iterable[Any], address: Any, pitch: Any) -> None:
        """Write the `vectors`, one to each channel from that address on."""
        for c, vector in enumerate(vectors):
            self.store(vector, self.moved(address, pitch, c))

    def analysed(self, line: Any, size: int, dilation: Any) -> list[Any]:
        """The bands of the DCT of that `size` along a line, about the address `line`."""
        values = [self.load(self.moved(line, dilation, k - size // 2)) for k in range(size)]
        halves = folded(self.builder, values, is_odd=False), folded(self.builder, values, is_odd=True)
        bands = []
        for c, taps in enumerate(dct_matrix(size) / first_taps(size)[:, None]):
            first, *others = halves[c % 2]
            bands.append(self.sum_of_products(first, list(zip(map(self.constant, taps[1:]), others, strict=False))))
        return bands

    def synthesised(self, bands: list[Any]) -> list[Any]:
        """What the `bands` at a sample hand to the samples that they were made from, from left to right."""
        size = len(bands)
        matrix = dct_matrix(size) * first_taps(size)[:, None] / size

        def share(k: int, parity: int) -> Any:
            return self.sum_of_products(None, [(self.constant(matrix[c, k]), bands[c]) for c in range(parity, size, 2)])

        pairs = [(share(k, 0), share(k, 1)) for k in range(size // 2)]
        left = [self.builder.fadd(even, odd) for even, odd in pairs]
        right = [self.builder.fsub(even, odd) for even, odd in pairs]
        return [*left, share(size // 2, 0), *right[::-1]]

    # These two take all the bands of a line through each step together, since one alone would wait for every result.

    def snrs(self, bands: list[Any], noise: tuple[Any, Any, Any], is_complex: Any, other: list[Any]) -> list[Any]:
        """1 plus the SNR of each of the `bands`.

        `noise` is the address of their precisions, whether the noise is even, and if not, the address of a vector of
        relative precisions. If they are one part of complex bands, the `other` is at those addresses.
        """
        builder = self.builder
        precisions, is_even, relative = noise
        energies = self.variables([builder.fmul(y, y) for y in bands])
        with builder.if_then(is_complex, likely=False):
            for energy, address, unit in zip(energies, other, first_taps(len(bands)), strict=True):
                y = builder.fmul(self.load(address), self.constant(1 / unit))
                builder.store(self.multiply_add(y, y, builder.load(energy)), energy)
        with builder.if_then(builder.not_(is_even)):
            for energy in energies:
                builder.store(builder.fmul(builder.load(energy), self.load(relative)), energy)
        one = self.constant(1)
        return [self.multiply_add(builder.load(e), self.splat(precisions, c), one) for c, e in enumerate(energies)]

    def logarithms(self, snrs: Iterable[Any]) -> list[Any]:
        """The rough ones of the `snrs`."""
        return [emit_bits_above_one(self.builder, self.lanes, snr) for snr in snrs]

    def projected(self, rows: list[Any], channels: Any, pitch: Any) -> list[Any]:
        """The `channels` at that address, times some `rows` of a matrix, each of which is followed by its bias."""
        sums = [self.splat(row, WIDTH) for row in rows]
        for k in range(WIDTH):
            channel = self.load(self.moved(channels, pitch, k))
            weights = [self.splat(row, k) for row in rows]
            sums = list(map(self.multiply_add, weights, repeat(channel), sums))
        return sums

    def removed(self, bands: list[Any], log_snrs: list[Any], logits: list[Any], rows: list[Any]) -> list[Any]:
        """What the gains take from the `bands`. The `logits` lack the skip, whose weight ends each of the `rows`."""
        builder = self.builder
        logits = list(map(self.multiply_add, [self.splat(row, WIDTH + 1) for row in rows], log_snrs, logits))
        offset = self.constant(-2 * CERTAIN_LOG_SNR * self._octave)
        bounds = [self.multiply_add(self.constant(2), log_snr, offset) for log_snr in log_snrs]
        logits = list(map(self.at_least, logits, bounds))
        logits = [self.at_most(logit, self.constant(MAX_LOGIT * self._octave)) for logit in logits]
        powers = [emit_from_bits_above_one(builder, self.lanes, logit) for logit in logits]
        return list(map(builder.fdiv, bands, [builder.fadd(self.constant(1), power) for power in powers]))


def _for_each_size(builder: Any, size: Any, emit: Callable[[int], None]) -> None:
    """Emit the code for each of the `DCT_SIZES`, of which that for `size` will run."""
    for each in DCT_SIZES:
        with builder.if_then(builder.icmp_signed("==", size, _I64(each))):
            emit(each)


@intrinsic
def input_layer(
    typing: Any, level: Any, count: Any, noise: Any, weights: Any, adds: Any, hidden: Any, pitch: Any, length: Any
) -> Any:
    """Project the log SNR of one level's bands to the `hidden` channels, or add that to them.

    `level` is its first of `count` lines, the size and the dilation of its DCT, whether the data are complex, and if so
    the other part's bands. `noise` is each band's precision, whether the noise is even, and a row of relative
    precisions. `weights` is (bands, WIDTH), and unless it `adds`, the biases lie before it.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """For each vector, add the bands of one line at a time."""
        lines, dct_size, dilation, is_complex, other_part = cgutils.unpack_tuple(builder, args[0])
        precisions, is_even, relative_row = cgutils.unpack_tuple(builder, args[2])
        _, count, _, weights, adds, hidden, pitch, length = args
        registers = 2 if register_bits() == 512 else 1  # Only AVX-512 has two to spare for each hidden channel.
        code = _LayerEmitter(context, builder, signature.args[3].dtype, registers)

        def add_lines(size: int, i: Any, sums: list[Any]) -> None:
            with cgutils.for_range(builder, count) as loop:
                first = builder.mul(loop.index, _I64(size))
                bands = code.analysed(code.moved(code.moved(lines, i), builder.mul(loop.index, pitch)), size, dilation)
                first_other = code.moved(code.moved(other_part, i), builder.mul(first, pitch))
                other = [code.moved(first_other, pitch, c) for c in range(size)]
                of_line = code.moved(precisions, first), is_even, code.moved(relative_row, i)
                snrs = code.snrs(bands, of_line, is_complex, other)
                for c, x in enumerate(code.logarithms(code.at_most(snr, code.constant(MAX_SNR)) for snr in snrs)):
                    code.accumulate(sums, code.moved(code.moved(weights, first, WIDTH), c, WIDTH), x)

        with code.along(length) as (i, _):
            sums = code.variables([code.constant(0)] * WIDTH)
            with builder.if_else(adds) as (adding, starting):
                with adding:
                    list(map(builder.store, code.channels(code.moved(hidden, i), pitch), sums))
                with starting:
                    list(map(builder.store, (code.splat(weights, c - WIDTH) for c in range(WIDTH)), sums))
            _for_each_size(builder, dct_size, lambda size: add_lines(size, i, sums))
            code.store_channels(map(builder.load, sums), code.moved(hidden, i), pitch)
        return context.get_dummy_value()

    integer = types.int64
    return types.void(level, integer, noise, weights, types.boolean, hidden, integer, integer), emit


@intrinsic
def hidden_layer(
    typing: Any, rows: Any, kernel_rows: Any, dilation: Any, weights: Any, target: Any, pitch: Any, length: Any
) -> Any:
    """Write the hidden channels after one more layer, from three of their `rows`: above, at and below the result.

    With one of `kernel_rows`, only the middle one is read. `weights` holds the depthwise kernels and then the
    pointwise matrix, as in `GainWeights`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Convolve one channel at a time into the target, and then mix the channels there."""
        above, middle, below = cgutils.unpack_tuple(builder, args[0])
        kernel_rows, dilation, weights, target, pitch, length = args[1:]
        code = _LayerEmitter(context, builder, signature.args[3].dtype)
        kernel_size = builder.add(builder.mul(kernel_rows, _I64(3)), _I64(1))

        def convolve(read: list[Any]) -> None:
            taps = [code.moved(row, dilation, across) for row in read for across in (-1, 0, 1)]
            with cgutils.for_range(builder, _I64(WIDTH)) as loop:
                start = builder.mul(loop.index, pitch)
                row = code.moved(weights, loop.index, len(taps) + 1)
                *kernel, bias = (code.splat(row, k) for k in range(len(taps) + 1))
                with code.along(length) as (i, _):
                    at = builder.add(start, i)
                    values = [code.load(code.moved(tap, at)) for tap in taps]
                    convolved = code.sum_of_products(bias, list(zip(kernel, values, strict=True)))
                    code.store(code.at_least(convolved, code.constant(0)), code.moved(target, at))

        for read in ([middle], [above, middle, below]):
            with builder.if_then(builder.icmp_signed("==", kernel_rows, _I64(len(read)))):
                convolve(read)
        matrix = [code.moved(code.moved(weights, kernel_size, WIDTH), c, WIDTH + 1) for c in range(WIDTH)]
        with code.along(length) as (i, _):
            activated = code.moved(target, i)
            mixed = code.projected(matrix[: WIDTH // 2], activated, pitch)  # AVX2 has the registers for half of them.
            mixed += code.projected(matrix[WIDTH // 2 :], activated, pitch)
            earlier = code.channels(code.moved(middle, i), pitch)
            code.store_channels(map(builder.fadd, earlier, mixed), activated, pitch)
        return context.get_dummy_value()

    integer = types.int64
    return types.void(rows, integer, integer, weights, target, integer, integer), emit


@intrinsic
def output_layer(
    typing: Any, level: Any, line: Any, noise: Any, weights: Any, hidden: Any, shares: Any, pitch: Any, length: Any
) -> Any:
    """Find what the gains remove from the bands of one `line` of a level, and begin to merge that along the row.

    Row k of `shares` gets what each sample hands to the one under tap k of its filters. `level` and `noise` are as for
    `input_layer`. `weights` has a row for each band: its projection from the `hidden` channels, its bias and its skip.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """A loop along the row for each size of DCT."""
        lines, dct_size, dilation, is_complex, other_part = cgutils.unpack_tuple(builder, args[0])
        precisions, is_even, relative_row = cgutils.unpack_tuple(builder, args[2])
        _, line, _, weights, hidden, shares, pitch, length = args
        code = _LayerEmitter(context, builder, signature.args[3].dtype)
        source = code.moved(lines, builder.mul(line, pitch))

        def along_row(size: int) -> None:
            first = builder.mul(line, _I64(size))
            rows = [code.moved(code.moved(weights, first, WIDTH + 2), c, WIDTH + 2) for c in range(size)]
            with code.along(length) as (i, _):
                logits = code.projected(rows, code.moved(hidden, i), pitch)
                bands = code.analysed(code.moved(source, i), size, dilation)
                first_other = code.moved(code.moved(other_part, i), builder.mul(first, pitch))
                other = [code.moved(first_other, pitch, c) for c in range(size)]
                of_line = code.moved(precisions, first), is_even, code.moved(relative_row, i)
                # `MAX_SNR` is not needed here: from there on, the logit is at its limit.
                log_snrs = code.logarithms(code.snrs(bands, of_line, is_complex, other))
                removed = code.removed(bands, log_snrs, logits, rows)
                code.store_channels(code.synthesised(removed), code.moved(shares, i), pitch)

        _for_each_size(builder, dct_size, along_row)
        return context.get_dummy_value()

    integer = types.int64
    return types.void(level, integer, noise, weights, hidden, shares, integer, integer), emit
