"""The kernel that runs a `program` down strips of planes."""

from typing import Any

import numpy as np

from gpuwave._engines.cpu import rows
from gpuwave._engines.cpu.folding import fold, mirror_sign
from gpuwave._engines.cpu.jit import helper, keep_apart, keep_small, kernel, routine
from gpuwave._engines.cpu.program import ENTER, FILTER, LOAD, MIX, STORE
from gpuwave._engines.cpu.simd import advance, pointer, width

# Sizes that the kernel reads, by name. `out` has `span` further planes at each end.
GEOMETRY = np.dtype(
    [(name, np.int64) for name in ("items", "planes", "height", "length", "span", "wraps", "strip", "halo")]
    + [(name, np.int64) for name in ("margin", "pitch", "bands", "channels", "other_part", "is_even")]
)
SPARE = 4096  # floats at the start of the scratch memory: two vectors for each band, or one filter's taps


@helper
def _line(ring: Any, row: int) -> int:
    """The slot is a remainder, found without dividing. The offset covers rows that wrap."""
    row += ring.slots << 12
    slot = row - (row * ring.inverse >> 32) * ring.slots
    return ring.start + ring.channels * (slot - ring.slots if slot >= ring.slots else slot)


@routine
def _filter(step: Any, g: Any, row: int, size: int, lines: Any, at: Any, taps: Any, spare: Any, target: Any) -> None:
    keep_small()
    wrap, pitch, inputs, columns, dilation = g.wraps != 0, g.pitch, step.inputs, step.columns, step.dilation
    reach, k, flipped = (columns >> 1) * dilation, 0, 0
    if columns > 1 and step.rows == 1:
        source = advance(lines, _line(step.source, row) * pitch)
        rows.continue_rows(source, step.groups * inputs, pitch, size, reach, wrap, inputs)
    for down in range(step.rows):
        wanted = row + (down - (step.rows >> 1)) * dilation
        start = _line(step.source, wanted if wrap else fold(wanted, g.height, wrap)) * pitch - reach
        flipped |= (not wrap and mirror_sign(wanted, g.height, -1) < 0) << down
        for c in range(inputs):
            for along in range(columns):
                at[k + along] = start + c * pitch + along * dilation
            k += columns
    if flipped and inputs > 1:  # A merge: mirrored bands of odd filters change their sign.
        for down in range(step.rows):
            for c in range(inputs):
                tap = taps[down * inputs + c]
                spare[down * inputs + c] = -tap if c & flipped >> down & 1 else tap
        taps, spare[k] = spare, 0
    rows.filter_groups(step, lines, at, taps, target, g.pitch, size)


@routine
def _gains(step: Any, g: Any, size: int, rings: Any, of_bands: Any, weights: Any, levels: Any, spare: Any) -> None:
    """The network's first layer, or its last one and the gains. Bands pass through `spare` a vector at a time."""
    keep_apart()
    (bands, hidden), (precisions, scales), lanes = rings, levels, width(spare)
    odds, slopes = advance(spare, g.bands * lanes), advance(weights, (step.inputs + 1) * g.bands)
    for i in range(0, size, lanes):
        band, state = advance(bands, i), advance(hidden, i)
        rows.find_evidence(band, of_bands, g.bands, g.other_part, precisions, advance(scales, i), spare)
        if step.kind == ENTER:
            rows.mix(spare, lanes, g.bands, weights, step.outputs, state, state, g.pitch)
        else:
            rows.mix(state, g.pitch, step.inputs, weights, g.bands, odds, odds, lanes)
            rows.take_shares(band, of_bands, g.bands, g.channels, g.other_part, spare, slopes)


@routine
def _strip(steps: Any, g: Any, job: Any, arrays: Any, at: Any, of_bands: Any, spare: Any) -> None:
    """Rows `top` to `bottom` of one plane, from column `left` on."""
    keep_small()
    (item, plane, left, top, bottom), (x, local, out, weights, precisions) = job, arrays
    wrap, right, depth = g.wraps != 0, min(left + g.strip, g.length), 2 * g.span + 1
    start, stop = left - g.halo, right + g.halo
    if not wrap or g.strip == g.length:
        start, stop = max(start, 0), min(stop, g.length)
    size, scales = stop - start, advance(spare, SPARE)
    lines = advance(scales, g.pitch + g.margin)
    for now in range(top - 2 * steps[0].ahead, bottom):
        for step in steps:
            row = now + step.ahead
            if row < top - step.ahead or not (wrap or 0 <= row < g.height):
                continue
            source = advance(lines, _line(step.source, row) * g.pitch)
            second = advance(lines, _line(step.second, row) * g.pitch)
            target, own = advance(lines, _line(step.target, row) * g.pitch), advance(weights, step.weights)
            in_plane = fold(row, g.height, wrap) * g.length
            if step.kind == FILTER:
                _filter(step, g, row, size, lines, at, own, spare, target)
            elif step.kind == MIX:
                for i in range(0, size, width(x)):
                    onto, result = advance(second, i), advance(target, i)
                    rows.mix(advance(source, i), g.pitch, step.inputs, own, step.outputs, onto, result, g.pitch)
            elif step.kind == LOAD:
                for c in range(depth):
                    layer = (step.part * g.items + item) * g.planes + fold(plane + c - g.span, g.planes, wrap)
                    line = advance(x, layer * g.height * g.length + in_plane)
                    rows.read(line, g.length, start, size, advance(target, c * g.pitch))
            elif step.kind == STORE:
                for c in range(depth):
                    layer = (step.part * g.items + item) * (g.planes + depth - 1) + plane + c
                    line = advance(out, layer * g.height * g.length + in_plane + left)
                    rows.move(advance(source, c * g.pitch + left - start), line, right - left, depth > 1)
            else:
                if not g.is_even:
                    rows.read(advance(local, in_plane), g.length, start, size, scales)
                rings = (source, target) if step.kind == ENTER else (target, source)
                _gains(step, g, size, rings, of_bands, own, (precisions, scales), spare)
            if step.margin:
                rows.continue_rows(target, step.outputs, g.pitch, size, step.margin, wrap, min(step.margin, 1))


@kernel
def run(first: int, last: int, arrays: Any, steps: Any, blocks: Any, tables: Any, geometry: Any) -> None:
    """A job is one row of one strip, in a block of planes of one item. Results are added to `out` if planes mix.

    `tables` holds the bands' places in a ring, and then room for those of one filter's taps.
    """
    keep_small()
    (x, local, out, weights, precision, scratch), g = arrays, geometry[0]
    strips = -(-g.length // g.strip)
    of_bands, at = pointer(tables), advance(pointer(tables), g.channels)
    for job in range(first // g.height, -(-last // g.height)):
        top, bottom = max(first - job * g.height, 0), min(last - job * g.height, g.height)
        item, block = divmod(job // strips, len(blocks))
        for plane in range(blocks[block, 0], blocks[block, 1]):
            layer = item * g.planes + plane
            pointers = (
                pointer(x),
                advance(pointer(local), layer * g.height * g.length),
                pointer(out),
                advance(pointer(weights), item * (weights.size // g.items)),
                advance(pointer(precision), layer * g.bands),
            )
            _strip(
                steps, g, (item, plane, job % strips * g.strip, top, bottom), pointers, at, of_bands, pointer(scratch)
            )
