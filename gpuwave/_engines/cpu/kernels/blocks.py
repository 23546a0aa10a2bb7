"""`describe_blocks` as one kernel. Each lane of a vector holds another block, so matrices act on whole vectors.

A thread's scratch memory is a list of vectors: three buffers of one block's size, which start as the samples, the
brightness and the valid mask; then four numbers for each cell; then the bins and the rings.
"""

from math import log
from typing import Any

import numpy as np

from gpuwave._engines.cpu.blocks import SQUARES, VALUES
from gpuwave._engines.cpu.kernels.jit import kernel, routine
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import advance, fetch, magnitude, multiply_add, pointer, put, splat, width
from gpuwave._engines.portable.noise import (
    BY_KNOT,
    KNOTS,
    MOMENTS,
    POWER_FLOOR,
    RELATIVE_FLOOR,
)

_KNOT_COUNT = len(KNOTS)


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


@routine
def _pool_cells(by_cell: Any, cells: int, has_gaps: bool, low: float, span: float, knots: Any, results: Any) -> None:
    """Add up one block's cells into its moments and its sums by knot, and write their brightness from 0 to 1.

    `by_cell` holds the cells' brightness, valid fraction, fine power and coarse power. Its entries lie a vector apart.
    """
    moments, by_knot, brightness = results
    lanes = width(by_cell)
    mean_power = 0.0
    for c in range(2 * cells, 4 * cells):
        mean_power += by_cell[c * lanes]
    mean_power = mean_power / (2 * cells * span * span) + POWER_FLOOR
    level = log(mean_power)
    scale = 1 / (span * span * mean_power)
    for c in range(cells):
        valid = np.float64(by_cell[(cells + c) * lanes]) if has_gaps else 1.0
        weight = valid * valid * valid * valid / cells
        b = minimum(maximum((by_cell[c * lanes] - low) / span, 0.0), 1.0)
        brightness[c] = b
        fine = log(by_cell[(2 * cells + c) * lanes] * scale + RELATIVE_FLOOR)
        coarse = log(by_cell[(3 * cells + c) * lanes] * scale + RELATIVE_FLOOR)
        powers = 1.0, b, fine, coarse, b * b, fine * fine, coarse * coarse, fine * fine * fine
        mixed = fine * coarse, b * fine, b * coarse
        for m, product in enumerate(powers + mixed):
            moments[m] += weight * product
        k = 0
        while k < _KNOT_COUNT - 2 and b > knots[k + 1]:
            k += 1
        upper = (b - knots[k]) / (knots[k + 1] - knots[k])
        for m, term in enumerate((weight, weight * (fine + level), weight * (coarse + level))):
            by_knot[m * _KNOT_COUNT + k] += term * (1 - upper)
            by_knot[m * _KNOT_COUNT + k + 1] += term * upper


@kernel
def describe(first: int, last: int, arrays: Any, products: Any, ranges: Any, knots: Any, sizes: Any) -> None:
    """Describe the blocks of the jobs `first` to `last`, a job being one vector of blocks. Results start at zero."""
    x, brightness, valid, statistics, cell_brightness, scratch = arrays
    steps, starts, columns, values = products
    count, size, cells, bins, before_knots = sizes
    lanes = width(pointer(x))
    vectors = pointer(scratch)
    for job in range(first, last):
        # Put one block in each lane.
        blocks = minimum(lanes, x.size // size - job * lanes)
        for buffer in range(3 if valid.size else 2):
            source = advance(pointer(x if buffer == 0 else brightness if buffer == 1 else valid), job * lanes * size)
            for k in range(size):
                target = advance(vectors, (buffer * size + k) * lanes)
                for lane in range(blocks):
                    target[lane] = source[lane * size + k]
        # Transform and pool them all at once.
        for s in range(len(steps)):
            source = advance(vectors, steps[s, 0] * lanes)
            target = advance(vectors, steps[s, 1] * lanes)
            rows = advance(pointer(starts), steps[s, 2])
            _multiply(source, target, rows, steps[s, 3], steps[s, 4], pointer(columns), pointer(values))
        # Take each block's results out of its lane.
        for lane in range(blocks):
            block = job * lanes + lane
            pooled = advance(vectors, 3 * size * lanes + lane)
            out = advance(pointer(statistics), block * (before_knots + BY_KNOT))
            low = ranges[block // count, 0]
            span = ranges[block // count, 1]
            for b in range(before_knots - MOMENTS):
                out[b] = pooled[(4 * cells + b) * lanes] / (span * span if b < bins else span)
            moments = advance(out, before_knots - MOMENTS)
            results = moments, advance(out, before_knots), advance(pointer(cell_brightness), block * cells)
            _pool_cells(pooled, cells, valid.size > 0, low, span, pointer(knots), results)
