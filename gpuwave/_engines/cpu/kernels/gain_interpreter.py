"""The kernel that runs a gain program (see `gain_program`) down strips of planes.

A thread's scratch memory holds `TEMPORARY` floats, then one line of relative precisions, and then the lines of the
rings. In the routines, `step` is a `gain_steps.STEP`, `g` is its `GEOMETRY`, `size` is the length of the strip's rows,
and arrays are pointers.
"""

from typing import Any

from gpuwave._engines.cpu.gain_steps import FILTER, HIDDEN_LAYER, INPUT_LAYER, LOAD, STORE, TEMPORARY
from gpuwave._engines.cpu.kernels import gain_layers, gain_rows
from gpuwave._engines.cpu.kernels.borders import fold, mirror_sign
from gpuwave._engines.cpu.kernels.jit import helper, keep_apart, keep_small, kernel, routine
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import advance, pointer
from gpuwave._engines.cpu.kernels.small_matrices import filter_rows

_TURNS = 12  # a row's number is raised by 2**_TURNS turns of its ring, so that rows above the top are positive too


@helper
def _line(ring: Any, row: int) -> int:
    """The line at which a ring holds `row`. The remainder by its slots is found without dividing."""
    if ring.slots == 1:
        return ring.start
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
    if step.columns > 1:
        source = advance(lines, _line(step.source, row) * g.pitch)
        gain_rows.fill_margins(source, step.groups * inputs, g.pitch, size, radius, wrap)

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
        taps = temporary
    filter_rows(step.shape, step.groups, lines, inputs * g.pitch, offsets, taps, target, g.pitch, size)


@routine
def _hidden_layer(step: Any, g: Any, row: int, size: int, lines: Any, weights: Any, target: Any) -> None:
    """Run a HIDDEN_LAYER step for one row."""
    keep_apart()
    wrap = g.wraps != 0
    above = row - (step.rows >> 1) * step.dilation
    below = row + (step.rows >> 1) * step.dilation
    rows = (
        advance(lines, _line(step.source, above if wrap else fold(above, g.height, wrap)) * g.pitch),
        advance(lines, _line(step.source, row) * g.pitch),
        advance(lines, _line(step.source, below if wrap else fold(below, g.height, wrap)) * g.pitch),
    )
    gain_layers.hidden_layer(rows, step.rows, step.dilation, weights, target, g.pitch, size)


@routine
def _end_layer(step: Any, g: Any, row: int, size: int, lines: Any, weights: Any, noise: Any, target: Any) -> None:
    """Run an INPUT_LAYER or an OUTPUT_LAYER step for one row.

    `noise` is the precisions of the level's bands, whether the noise is even, and if not, the row's relative ones.
    """
    keep_apart()
    wrap = g.wraps != 0
    source = advance(lines, _line(step.source, row) * g.pitch)
    other_part = advance(lines, _line(step.other_part, row) * g.pitch)
    level = source, step.columns, step.dilation, g.parts > 1, other_part
    if step.kind == INPUT_LAYER:
        gain_rows.fill_margins(source, step.groups, g.pitch, size, (step.columns >> 1) * step.dilation, wrap)
        gain_layers.input_layer(level, step.groups, noise, weights, step.band > 0, target, g.pitch, size)
        return
    hidden = advance(lines, _line(step.hidden, row) * g.pitch)
    shares = advance(lines, _line(step.shares, row) * g.pitch)
    earlier = advance(shares, step.columns * g.pitch)
    for line in range(step.groups + 1):  # Shifted loads stall on what was just stored, so gathering lags by a line.
        if line < step.groups:
            gain_layers.output_layer(level, line, noise, weights, hidden, shares, g.pitch, size)
        if line:
            merged = advance(target, (line - 1) * g.pitch)
            gain_rows.gather_shares(earlier, step.columns, step.dilation, merged, g.pitch, size, wrap)
        shares, earlier = earlier, shares


@routine
def _strip(steps: Any, g: Any, job: Any, arrays: Any, offsets: Any, scratch: Any) -> None:
    """Run the program for rows `top` to `bottom` of one plane, in the strip that starts at column `left`."""
    keep_small()
    item, plane, left, top, bottom = job
    x, data, relative_precision, out, weights, precisions, factors = arrays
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
            target = advance(lines, _line(step.target, row) * g.pitch)
            step_weights = advance(weights, step.weights)
            in_plane = fold(row, g.height, wrap) * g.length
            if step.kind == FILTER:
                _filter(step, g, row, size, lines, offsets, step_weights, scratch, target)
            elif step.kind == HIDDEN_LAYER:
                _hidden_layer(step, g, row, size, lines, step_weights, target)
            elif step.kind == LOAD:
                for c in range(depth):
                    layer = (step.part * g.items + item) * g.planes + fold(plane + c - g.plane_radius, g.planes, wrap)
                    line = advance(x, layer * g.height * g.length + in_plane)
                    gain_rows.read(line, g.length, start, size, advance(target, c * g.pitch))
            elif step.kind == STORE:
                source = advance(lines, _line(step.source, row) * g.pitch)
                own = ((step.part * g.items + item) * g.planes + plane) * g.height * g.length + in_plane + left
                inputs = advance(x, own), advance(data, own)
                for c in range(depth):
                    layer = (step.part * g.items + item) * (g.planes + depth - 1) + plane + c
                    line = advance(out, layer * g.height * g.length + in_plane + left)
                    results = advance(source, c * g.pitch + left - start)
                    gain_rows.write(results, inputs, c == g.plane_radius, factors, line, right - left, g)
            else:
                if not g.is_even:
                    gain_rows.read(advance(relative_precision, in_plane), g.length, start, size, relative_row)
                noise = advance(precisions, step.band), g.is_even != 0, relative_row
                _end_layer(step, g, row, size, lines, step_weights, noise, target)
            if step.margin:
                gain_rows.fill_margins(target, step.outputs, g.pitch, size, step.margin, wrap)


@kernel
def run(first: int, last: int, arrays: Any, steps: Any, slabs: Any, table: Any, geometry: Any) -> None:
    """Do the jobs from `first` up to `last`. A job is one row of one strip, in all planes of one slab of one item.

    `arrays` are flat, and `slabs` has a (start, stop) of planes for each. Results are added to the output if planes
    mix. `table` is room for the offsets of one filter's taps.
    """
    keep_small()
    x, data, relative_precision, out, weights, precision, factors, scratch = arrays
    g = geometry[0]
    strips = -(-g.length // g.strip)
    for strip in range(first // g.height, -(-last // g.height)):
        top = maximum(first - strip * g.height, 0)
        bottom = minimum(last - strip * g.height, g.height)
        left = strip % strips * g.strip
        item, slab = divmod(strip // strips, len(slabs))
        for plane in range(slabs[slab, 0], slabs[slab, 1]):
            layer = item * g.planes + plane
            pointers = (
                pointer(x),
                pointer(data),
                advance(pointer(relative_precision), layer * g.height * g.length),
                pointer(out),
                advance(pointer(weights), item * (weights.size // g.items)),
                advance(pointer(precision), layer * g.bands),
                advance(pointer(factors), 2 * item),
            )
            _strip(steps, g, (item, plane, left, top, bottom), pointers, pointer(table), pointer(scratch))
