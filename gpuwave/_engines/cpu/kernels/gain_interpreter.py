"""The kernel that runs a gain program (see `gain_program`) down strips of planes.

A thread's scratch memory holds `TEMPORARY` floats, then one line of relative precisions, and then the lines of the
rings. In the routines, `step` is a `gain_steps.STEP`, `g` is its `GEOMETRY`, `size` is the length of the strip's rows,
and arrays are pointers.
"""

from typing import Any

from gpuwave._engines.cpu.gain_steps import FILTER, INPUT_LAYER, LOAD, POINTWISE, STORE, TEMPORARY
from gpuwave._engines.cpu.kernels import gain_rows
from gpuwave._engines.cpu.kernels.borders import fold, mirror_sign
from gpuwave._engines.cpu.kernels.jit import helper, keep_apart, keep_small, kernel, routine
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import advance, pointer, width

_TURNS = 12  # a row's number is raised by 2**_TURNS turns of its ring, so that rows above the top are positive too


@helper
def _line(ring: Any, row: int) -> int:
    """The line at which a ring holds `row`. The remainder by its slots is found without dividing."""
    row += ring.slots << _TURNS
    slot = row - (row * ring.inverse >> 32) * ring.slots
    return ring.start + ring.channels * (slot - ring.slots if slot >= ring.slots else slot)


@routine
def _filter(
    step: Any, g: Any, row: int, size: int, lines: Any, offsets: Any, taps: Any, temporary: Any, target: Any
) -> None:
    """Run a FILTER step for one row. `offsets` is room for a table of where each tap's samples lie among `lines`."""
    keep_small()
    wrap = g.wraps != 0
    inputs = step.inputs
    radius = (step.columns >> 1) * step.dilation
    if step.columns > 1 and step.rows == 1:
        source = advance(lines, _line(step.source, row) * g.pitch)
        gain_rows.fill_margins(source, step.groups * inputs, g.pitch, size, radius, wrap, inputs)

    count = 0
    mirrored = 0  # a bit for each row of taps that lies beyond the top or the bottom
    for down in range(step.rows):
        wanted = row + (down - (step.rows >> 1)) * step.dilation
        start = _line(step.source, wanted if wrap else fold(wanted, g.height, wrap)) * g.pitch - radius
        mirrored |= (not wrap and mirror_sign(wanted, g.height, -1) < 0) << down
        for c in range(inputs):
            for across in range(step.columns):
                offsets[count + across] = start + c * g.pitch + across * step.dilation
            count += step.columns

    if mirrored and inputs > 1:  # A merge: mirrored bands of odd filters change their sign.
        for down in range(step.rows):
            for c in range(inputs):
                tap = taps[down * inputs + c]
                temporary[down * inputs + c] = -tap if c & mirrored >> down & 1 else tap
        temporary[count] = 0  # the bias
        taps = temporary
    gain_rows.filter_groups(step, lines, offsets, taps, target, g.pitch, size)


@routine
def _end_layer(
    step: Any, g: Any, size: int, rings: Any, band_offsets: Any, weights: Any, noise: Any, temporary: Any
) -> None:
    """Run an INPUT_LAYER or an OUTPUT_LAYER step for one row, a vector at a time.

    `rings` are the rows of the bands and of the hidden channels. `noise` is the bands' precisions and the row's
    relative ones.
    """
    keep_apart()
    bands, hidden = rings
    precisions, relative = noise
    lanes = width(temporary)
    log_snr = temporary
    logits = advance(temporary, g.bands * lanes)
    skip = advance(weights, (step.inputs + 1) * g.bands)
    for i in range(0, size, lanes):
        band = advance(bands, i)
        state = advance(hidden, i)
        gain_rows.find_log_snr(band, band_offsets, g.bands, g.imaginary, precisions, advance(relative, i), log_snr)
        if step.kind == INPUT_LAYER:
            gain_rows.project(log_snr, lanes, g.bands, weights, step.outputs, state, state, g.pitch)
        else:
            gain_rows.project(state, g.pitch, step.inputs, weights, g.bands, logits, logits, lanes)
            gain_rows.apply_gains(band, band_offsets, g.bands, g.channels, g.imaginary, log_snr, skip)


@routine
def _strip(steps: Any, g: Any, job: Any, arrays: Any, offsets: Any, band_offsets: Any, scratch: Any) -> None:
    """Run the program for rows `top` to `bottom` of one plane, in the strip that starts at column `left`."""
    keep_small()
    item, plane, left, top, bottom = job
    x, relative_precision, out, weights, precisions = arrays
    wrap = g.wraps != 0
    depth = 2 * g.plane_radius + 1
    right = minimum(left + g.strip, g.length)
    start = left - g.halo
    stop = right + g.halo
    if not wrap or g.strip == g.length:
        start = maximum(start, 0)
        stop = minimum(stop, g.length)
    size = stop - start
    relative_row = advance(scratch, TEMPORARY)
    lines = advance(relative_row, g.pitch + g.margin)

    for result_row in range(top - 2 * steps[0].ahead, bottom):
        for step in steps:
            row = result_row + step.ahead
            if row < top - step.ahead or not (wrap or 0 <= row < g.height):
                continue
            source = advance(lines, _line(step.source, row) * g.pitch)
            second = advance(lines, _line(step.second, row) * g.pitch)
            target = advance(lines, _line(step.target, row) * g.pitch)
            step_weights = advance(weights, step.weights)
            in_plane = fold(row, g.height, wrap) * g.length
            if step.kind == FILTER:
                _filter(step, g, row, size, lines, offsets, step_weights, scratch, target)
            elif step.kind == POINTWISE:
                for i in range(0, size, width(x)):
                    inputs = advance(source, i)
                    added = advance(second, i)
                    result = advance(target, i)
                    gain_rows.project(inputs, g.pitch, step.inputs, step_weights, step.outputs, added, result, g.pitch)
            elif step.kind == LOAD:
                for c in range(depth):
                    layer = (step.part * g.items + item) * g.planes + fold(plane + c - g.plane_radius, g.planes, wrap)
                    line = advance(x, layer * g.height * g.length + in_plane)
                    gain_rows.read(line, g.length, start, size, advance(target, c * g.pitch))
            elif step.kind == STORE:
                for c in range(depth):
                    layer = (step.part * g.items + item) * (g.planes + depth - 1) + plane + c
                    line = advance(out, layer * g.height * g.length + in_plane + left)
                    gain_rows.copy(advance(source, c * g.pitch + left - start), line, right - left, depth > 1)
            else:
                if not g.is_even:
                    gain_rows.read(advance(relative_precision, in_plane), g.length, start, size, relative_row)
                rings = (source, target) if step.kind == INPUT_LAYER else (target, source)
                _end_layer(step, g, size, rings, band_offsets, step_weights, (precisions, relative_row), scratch)
            if step.margin:
                gain_rows.fill_margins(target, step.outputs, g.pitch, size, step.margin, wrap, 1)


@kernel
def run(first: int, last: int, arrays: Any, steps: Any, slabs: Any, table: Any, geometry: Any) -> None:
    """Do the jobs from `first` up to `last`. A job is one row of one strip, in all planes of one slab of one item.

    `arrays` are flat, and `slabs` has a (start, stop) of planes for each. Results are added to the output if planes
    mix. `table` holds the bands' offsets in a ring, and then room for those of one filter's taps.
    """
    keep_small()
    x, relative_precision, out, weights, precision, scratch = arrays
    g = geometry[0]
    strips = -(-g.length // g.strip)
    band_offsets = pointer(table)
    offsets = advance(band_offsets, g.channels)
    for strip in range(first // g.height, -(-last // g.height)):
        top = maximum(first - strip * g.height, 0)
        bottom = minimum(last - strip * g.height, g.height)
        left = strip % strips * g.strip
        item, slab = divmod(strip // strips, len(slabs))
        for plane in range(slabs[slab, 0], slabs[slab, 1]):
            layer = item * g.planes + plane
            pointers = (
                pointer(x),
                advance(pointer(relative_precision), layer * g.height * g.length),
                pointer(out),
                advance(pointer(weights), item * (weights.size // g.items)),
                advance(pointer(precision), layer * g.bands),
            )
            _strip(steps, g, (item, plane, left, top, bottom), pointers, offsets, band_offsets, pointer(scratch))
