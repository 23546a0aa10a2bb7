"""The steps of `program`, each on one row. Rows are padded to whole vectors, and lie `pitch` floats apart."""

from typing import Any

from gpuwave._engines.cpu.folding import fold, mirror_sign
from gpuwave._engines.cpu.jit import helper, keep_apart, keep_small, routine
from gpuwave._engines.cpu.program import BLOCK
from gpuwave._engines.cpu.simd import (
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
from gpuwave._engines.cpu.unrolled import filter_rows, mix_block
from gpuwave._engines.gains import MOST_ENERGY, MOST_ODDS, SURE


@routine
def filter_groups(step: Any, lines: Any, at: Any, taps: Any, target: Any, pitch: int, length: int) -> None:
    keep_small()
    for g in range(step.groups):
        source, results = advance(lines, g * step.inputs * pitch), advance(target, g * step.outputs * pitch)
        filter_rows(step.shape, source, at, advance(taps, g * step.own_taps), results, pitch, length)


@routine
def mix(source: Any, stride: int, inputs: int, weights: Any, outputs: int, onto: Any, target: Any, pitch: int) -> None:
    """`mix_block` for all outputs. The last block may overlap its neighbour."""
    keep_apart()
    for block in range(0, outputs, BLOCK):
        o = min(block, outputs - BLOCK)
        earlier, results = advance(onto, o * pitch), advance(target, o * pitch)
        mix_block(source, stride, inputs, advance(weights, o), outputs, earlier, results, pitch)


@routine
def continue_rows(rows: Any, count: int, pitch: int, length: int, margin: int, wrap: bool, period: int) -> None:
    """Fill both margins. Of every `period` rows, the odd ones are the bands of odd filters, and change their sign."""
    keep_small()
    for i in range(2 * margin):  # A range with a variable step would divide, which costs more than these loops.
        place = i - margin if i < margin else length + i - margin
        inside, outside = advance(rows, fold(place, length, wrap)), advance(rows, place)
        for c in range(count):
            outside[c * pitch] = inside[c * pitch]
        if period > 1 and not wrap and mirror_sign(place, length, -1) < 0:
            c = 1
            while c < count:
                for odd in range(period >> 1):
                    outside[(c + 2 * odd) * pitch] = -inside[(c + 2 * odd) * pitch]
                c += period


@routine
def find_evidence(bands: Any, at: Any, count: int, other_part: int, precision: Any, local: Any, target: Any) -> None:
    """For one vector of every band."""
    scale, one, most = fetch(local, 0), splat(bands, 1), splat(bands, MOST_ENERGY)
    for b in range(count):
        y = fetch(bands, at[b])
        energy = y * y
        if other_part:
            y = fetch(bands, at[b] + other_part)
            energy = multiply_add(y, y, energy)
        energy = multiply_add(energy * scale, splat(bands, precision[b]), one)
        put(target, b * width(bands), rough_log2(if_above(most, energy, energy, most)))


@routine
def take_shares(bands: Any, at: Any, count: int, channels: int, other_part: int, found: Any, slope: Any) -> None:
    """Replace one vector of every band by what its gain removes. `found` holds the evidence, and then the odds."""
    one, most = splat(bands, 1), splat(bands, MOST_ODDS)
    for b in range(count):
        own = fetch(found, b * width(bands))
        odds = multiply_add(splat(bands, slope[b]), own, fetch(found, (count + b) * width(bands)))
        least = multiply_add(splat(bands, 2), own, splat(bands, -2 * SURE))
        odds = if_above(odds, least, odds, least)
        divisor = one + rough_exp2(if_above(most, odds, odds, most))
        put(bands, at[b], fetch(bands, at[b]) / divisor)
        if other_part:
            put(bands, at[b] + other_part, fetch(bands, at[b] + other_part) / divisor)
    for b in range(count, channels):
        put(bands, at[b], splat(bands, 0))
        put(bands, at[b] + other_part, splat(bands, 0))


@routine
def move(source: Any, target: Any, length: int, adds: bool) -> None:
    """To or from a row of an array, which is not padded."""
    keep_small()
    for i in range(0, length, width(source)):
        store(target, i, length - i, load(source, i, length - i) + load(target, i, length - i if adds else 0))


@helper
def read(row: Any, length: int, start: int, count: int, target: Any) -> None:
    """From a row of an array. What lies beyond its ends wraps around."""
    done = 0
    while done < count:
        at = fold(start + done, length, count > 0)
        run = min(count - done, length - at)
        move(advance(row, at), advance(target, done), run, run < 0)
        done += run
