"""`describe_blocks` as one kernel. Each lane of a vector holds another block, so matrices act on whole vectors.

A thread's scratch memory is a list of vectors: three buffers of one block's size, which start as the samples, the
brightness and the valid mask; then four numbers for each cell; the statistics; and the item's range.
"""

from typing import Any

from gpuwave._engines.cpu.blocks import SQUARES, VALUES
from gpuwave._engines.cpu.kernels.jit import helper, keep_small, kernel, routine
from gpuwave._engines.cpu.kernels.logarithms import logarithm
from gpuwave._engines.cpu.kernels.scalars import minimum
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    as_integer,
    fetch,
    if_above,
    magnitude,
    multiply_add,
    pointer,
    put,
    splat,
    width,
)
from gpuwave._engines.portable.noise import BY_KNOT, KNOTS, MOMENTS, POWER_FLOOR, RELATIVE_FLOOR

_KNOT_COUNT = len(KNOTS)


@routine
def _copy(source: Any, source_strides: Any, target: Any, target_strides: Any, blocks: int, count: int) -> None:
    """Copy `count` numbers of so many `blocks`, into lanes or out of them. Strides are by block, then by number."""
    keep_small()
    for k in range(count):
        sources = advance(source, k * source_strides[1])
        targets = advance(target, k * target_strides[1])
        for block in range(blocks):
            targets[block * target_strides[0]] = sources[block * source_strides[0]]


@routine
def _multiply(source: Any, target: Any, starts: Any, rows: int, applied_to: int, columns: Any, values: Any) -> None:
    """Apply so many `rows` of a sparse matrix to the vectors at `source`, or to their squares or magnitudes."""
    lanes = width(source)
    for row in range(rows):
        total = splat(source, 0)
        for k in range(starts[row], starts[row + 1]):
            x = fetch(source, columns[k] * lanes)
            if applied_to != VALUES:
                x = x * x if applied_to == SQUARES else magnitude(x)
            total = multiply_add(splat(source, values[k]), x, total)
        put(target, row * lanes, total)


@helper
def _clipped(x: Any) -> Any:
    """A vector, held between 0 and 1."""
    zero = splat(x, 0)
    one = splat(x, 1)
    return if_above(x, one, one, if_above(x, zero, x, zero))


@helper
def _add(sums: Any, first: int, step: int, weight: Any, terms: Any) -> None:
    """Add some `terms`, times a `weight`, to every `step`-th vector of the `sums` from the `first` on."""
    at = first * width(sums)
    for term in terms:
        put(sums, at, multiply_add(weight, term, fetch(sums, at)))
        at += step * width(sums)


@routine
def _pool_cells(by_cell: Any, cells: int, has_gaps: bool, low: Any, span: Any, knots: Any, sums: Any) -> None:
    """Add up the cells into the `sums`: the moments, and then those by knot. Their brightness is scaled from 0 to 1.

    `by_cell` holds the cells' brightness, valid fraction, fine power and coarse power.
    """
    keep_small()
    lanes = width(by_cell)
    one = splat(low, 1)
    for m in range(MOMENTS + BY_KNOT):
        put(sums, m * lanes, splat(low, 0))
    total = splat(low, 0)
    for c in range(2 * cells, 4 * cells):
        total = total + fetch(by_cell, c * lanes)
    mean_power = total / (splat(low, 2 * cells) * span * span) + splat(low, POWER_FLOOR)
    level = logarithm(mean_power)
    for c in range(2 * cells, 4 * cells):
        relative_power = fetch(by_cell, c * lanes) / (span * span) / mean_power
        put(by_cell, c * lanes, logarithm(relative_power + splat(low, RELATIVE_FLOOR)))

    for c in range(cells):
        valid = fetch(by_cell, (cells + c) * lanes) if has_gaps else one
        weight = valid * valid * valid * valid / splat(low, cells)
        b = _clipped((fetch(by_cell, c * lanes) - low) / span)
        put(by_cell, c * lanes, b)
        fine = fetch(by_cell, (2 * cells + c) * lanes)
        coarse = fetch(by_cell, (3 * cells + c) * lanes)
        powers = one, b, fine, coarse, b * b, fine * fine, coarse * coarse, fine * fine * fine
        mixed = fine * coarse, b * fine, b * coarse
        _add(sums, 0, 1, weight, powers + mixed)
        rise = one  # from the knot before; a knot's share is that, less the rise to the next
        for k in range(_KNOT_COUNT):
            next_rise = splat(low, 0)
            if k + 1 < _KNOT_COUNT:
                next_rise = _clipped((b - splat(low, knots[k])) / splat(low, knots[k + 1] - knots[k]))
            _add(sums, MOMENTS + k, _KNOT_COUNT, weight * (rise - next_rise), (one, fine + level, coarse + level))
            rise = next_rise


@kernel
def describe(first: int, last: int, arrays: Any, products: Any, ranges: Any, knots: Any, sizes: Any) -> None:
    """Describe the blocks of the jobs `first` to `last`, a job being one vector of blocks."""
    x, brightness, valid, statistics, cell_brightness, scratch = arrays
    steps, starts, columns, values = products
    count, size, cells, bins, before_knots = sizes
    lanes = width(pointer(x))
    length = before_knots + BY_KNOT
    in_lanes = 1, lanes
    vectors = pointer(scratch)
    by_cell = advance(vectors, 3 * size * lanes)
    results = advance(by_cell, 4 * cells * lanes)
    range_of = advance(results, length * lanes)
    for job in range(first, last):
        # Put one block in each lane.
        start = job * lanes
        blocks = minimum(lanes, x.size // size - start)
        for buffer in range(3 if valid.size else 2):
            source = pointer(x if buffer == 0 else brightness if buffer == 1 else valid)
            target = advance(vectors, buffer * size * lanes)
            if buffer and as_integer(source) == as_integer(pointer(x)):
                for k in range(size):
                    put(target, k * lanes, fetch(vectors, k * lanes))
            else:
                _copy(advance(source, start * size), (size, 1), target, in_lanes, blocks, size)
        for lane in range(blocks):
            range_of[lane] = ranges[(start + lane) // count, 0]
            range_of[lanes + lane] = ranges[(start + lane) // count, 1]

        # Transform and pool them all at once.
        for s in range(len(steps)):
            source = advance(vectors, steps[s, 0] * lanes)
            target = advance(vectors, steps[s, 1] * lanes)
            rows = advance(pointer(starts), steps[s, 2])
            _multiply(source, target, rows, steps[s, 3], steps[s, 4], pointer(columns), pointer(values))
        span = fetch(range_of, lanes)
        for b in range(before_knots - MOMENTS):
            put(results, b * lanes, fetch(results, b * lanes) / (span * span if b < bins else span))
        sums = advance(results, (before_knots - MOMENTS) * lanes)
        _pool_cells(by_cell, cells, valid.size > 0, fetch(range_of, 0), span, pointer(knots), sums)

        # Take each block's results out of its lane.
        _copy(results, in_lanes, advance(pointer(statistics), start * length), (length, 1), blocks, length)
        _copy(by_cell, in_lanes, advance(pointer(cell_brightness), start * cells), (cells, 1), blocks, cells)
