"""The arithmetic of a gain program's steps, each on one row.

Arrays are pointers. Rows are padded to whole vectors, and a channel's row lies `pitch` floats after the one before.
"""

from typing import Any

from gpuwave._engines.cpu.gain_steps import OUTPUTS_PER_BLOCK
from gpuwave._engines.cpu.kernels.borders import fold, mirror_sign
from gpuwave._engines.cpu.kernels.jit import helper, keep_apart, keep_small, routine
from gpuwave._engines.cpu.kernels.scalars import minimum
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    fetch,
    if_above,
    load,
    multiply_add,
    put,
    rough_exp2,
    rough_log2,
    splat,
    store,
    width,
)
from gpuwave._engines.cpu.kernels.small_matrices import filter_rows, project_block
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, MAX_LOGIT, MAX_SNR


@routine
def filter_groups(step: Any, lines: Any, offsets: Any, taps: Any, target: Any, pitch: int, length: int) -> None:
    """Apply a FILTER step's matrix to each of its groups. `offsets` says where the first group's inputs lie."""
    keep_small()
    for group in range(step.groups):
        source = advance(lines, group * step.inputs * pitch)
        results = advance(target, group * step.outputs * pitch)
        filter_rows(step.shape, source, offsets, advance(taps, group * step.group_taps), results, pitch, length)


@routine
def project(
    source: Any, stride: int, inputs: int, weights: Any, outputs: int, added: Any, target: Any, pitch: int
) -> None:
    """A matrix product for one vector: `project_block` for all outputs. The last block may overlap its neighbour."""
    keep_apart()
    for block in range(0, outputs, OUTPUTS_PER_BLOCK):
        first = minimum(block, outputs - OUTPUTS_PER_BLOCK)
        earlier = advance(added, first * pitch)
        results = advance(target, first * pitch)
        project_block(source, stride, inputs, advance(weights, first), outputs, earlier, results, pitch)


@routine
def fill_margins(rows: Any, count: int, pitch: int, length: int, margin: int, wrap: bool, period: int) -> None:
    """Fill `margin` samples of border at both ends of `count` rows.

    Of every `period` rows, the odd ones are the bands of odd filters, which change their sign where they are mirrored.
    """
    keep_small()
    for i in range(2 * margin):  # A range with a variable step would divide, which costs more than these loops.
        position = i - margin if i < margin else length + i - margin
        inside = advance(rows, fold(position, length, wrap))
        outside = advance(rows, position)
        for c in range(count):
            outside[c * pitch] = inside[c * pitch]
        if period > 1 and not wrap and mirror_sign(position, length, -1) < 0:
            c = 1
            while c < count:
                for odd in range(period >> 1):
                    outside[(c + 2 * odd) * pitch] = -inside[(c + 2 * odd) * pitch]
                c += period


@routine
def find_log_snr(
    bands: Any, offsets: Any, count: int, imaginary: int, precision: Any, relative: Any, target: Any
) -> None:
    """Write the log SNR of one vector of each of `count` bands, which lie at `offsets`, to `target`.

    `imaginary` is how much further on their imaginary parts lie, or 0. Each band has a `precision`, and each sample a
    `relative` one.
    """
    scale = fetch(relative, 0)
    one = splat(bands, 1)
    ceiling = splat(bands, MAX_SNR)
    for b in range(count):
        y = fetch(bands, offsets[b])
        energy = y * y
        if imaginary:
            y = fetch(bands, offsets[b] + imaginary)
            energy = multiply_add(y, y, energy)
        snr = multiply_add(energy * scale, splat(bands, precision[b]), one)
        put(target, b * width(bands), rough_log2(if_above(ceiling, snr, snr, ceiling)))


@routine
def apply_gains(bands: Any, offsets: Any, count: int, channels: int, imaginary: int, vectors: Any, skip: Any) -> None:
    """Replace one vector of each of `count` bands by what its gain removes, and the other `channels` by zero.

    `vectors` holds the bands' log SNR, and then the network's logits, which lack the `skip` connection.
    """
    one = splat(bands, 1)
    ceiling = splat(bands, MAX_LOGIT)
    for b in range(count):
        log_snr = fetch(vectors, b * width(bands))
        logit = multiply_add(splat(bands, skip[b]), log_snr, fetch(vectors, (count + b) * width(bands)))
        floor = multiply_add(splat(bands, 2), log_snr, splat(bands, -2 * CERTAIN_LOG_SNR))
        logit = if_above(logit, floor, logit, floor)
        divisor = one + rough_exp2(if_above(ceiling, logit, logit, ceiling))
        put(bands, offsets[b], fetch(bands, offsets[b]) / divisor)
        if imaginary:
            put(bands, offsets[b] + imaginary, fetch(bands, offsets[b] + imaginary) / divisor)
    for b in range(count, channels):
        put(bands, offsets[b], splat(bands, 0))
        put(bands, offsets[b] + imaginary, splat(bands, 0))


@routine
def copy(source: Any, target: Any, length: int, adds: bool) -> None:
    """Copy exactly `length` samples, or add them to the target's. So either may be a row that is not padded."""
    keep_small()
    for i in range(0, length, width(source)):
        store(target, i, length - i, load(source, i, length - i) + load(target, i, length - i if adds else 0))


@helper
def read(row: Any, length: int, start: int, count: int, target: Any) -> None:
    """Copy `count` samples from `start` in an array's row of `length`. What lies beyond its ends wraps around."""
    copied = 0
    while copied < count:
        at = fold(start + copied, length, True)
        run = minimum(count - copied, length - at)
        copy(advance(row, at), advance(target, copied), run, False)
        copied += run
