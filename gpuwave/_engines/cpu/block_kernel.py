"""`describe_blocks` as one kernel. Each lane of a vector holds another block, so matrices act on whole vectors.

A thread's scratch memory is a list of vectors: three buffers of one block's size, which start as the samples, the
brightness and the valid mask; then four numbers for each cell; then the bins and the rings.
"""

from functools import lru_cache, reduce
from math import log, prod
from typing import Any

import numpy as np

from gpuwave._engines.cpu.buffers import thread_scratch
from gpuwave._engines.cpu.jit import kernel, routine
from gpuwave._engines.cpu.simd import VECTOR_BYTES, advance, fetch, magnitude, multiply_add, pointer, put, splat, width
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share
from gpuwave._engines.portable.noise import (
    BY_KNOT,
    KNOTS,
    MOMENTS,
    POWER_FLOOR,
    RELATIVE_FLOOR,
    BlockPlan,
    BlockStatistics,
)
from gpuwave._types import Shape

_VALUES, _SQUARES, _MAGNITUDES = range(3)  # what a matrix is applied to
_KNOT_COUNT = len(KNOTS)


def describe_blocks(
    x: np.ndarray,
    shape: Shape,
    brightness: np.ndarray,
    valid: np.ndarray,
    ranges: np.ndarray,
    plan: BlockPlan,
    workers: int,
) -> BlockStatistics:
    """`Engine.describe_blocks` for flat floats that stand for arrays of `shape`. `valid` is empty if all are."""
    items, count, layers = shape[:3]
    size = prod(shape[2:])
    lanes = VECTOR_BYTES // x.itemsize
    cells = layers * len(plan.cell_means)
    before_knots = len(plan.bins) + len(plan.rings) + MOMENTS
    statistics = np.zeros((items, count, before_knots + BY_KNOT), x.dtype)
    cell_brightness = np.zeros((items, count, cells), x.dtype)
    products = _sparse_products(plan, x.dtype)
    sizes = count, size, cells, len(plan.bins), before_knots

    def work(first: int, last: int) -> None:
        scratch, _ = thread_scratch(((3 * size + 4 * cells + before_knots) * lanes,), x.dtype, zeroed=True)
        arrays = x, brightness, valid, statistics.ravel(), cell_brightness.ravel(), scratch
        _describe(first, last, arrays, products, ranges, KNOTS, sizes)

    share(work, -(-items * count // lanes), min(workers, x.size // (SAMPLES_PER_THREAD // 2)))
    return BlockStatistics(statistics, cell_brightness)


@lru_cache(maxsize=16)
def _sparse_products(plan: BlockPlan, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The plan as products of sparse matrices with the list of vectors.

    Returns the steps, each (source, target, first row, rows, what it is applied to); and then the rows of all the
    matrices in compressed sparse row form: where each starts, and their columns and values.
    """
    sides = [len(matrix) for matrix in plan.dcts]
    size = prod(sides)
    each_layer = np.eye(sides[0])
    steps = []
    matrices: list[np.ndarray] = []

    def add_step(source: int, target: int, matrix: np.ndarray, applied_to: int = _VALUES) -> int:
        """Returns where its results end."""
        steps.append((source, target, sum(map(len, matrices)), len(matrix), applied_to))
        matrices.append(matrix)
        return target + len(matrix)

    def add_transform(along_axes: tuple[np.ndarray, ...]) -> int:
        """Transform the samples axis by axis, by turns into the second and the third buffer. Returns which is last."""
        source = 0
        for axis, matrix in enumerate(along_axes, 3 - len(along_axes)):
            if len(matrix) > 1:
                target = 2 * size if source == size else size
                factors = [matrix if other == axis else np.eye(side) for other, side in enumerate(sides)]
                add_step(source, target, reduce(np.kron, factors))
                source = target
        return source

    cell_means = np.kron(each_layer, plan.cell_means)
    end = add_step(size, 3 * size, cell_means)  # the brightness
    end = add_step(2 * size, end, cell_means)  # the valid fraction
    coefficients = add_transform(plan.cell_dcts)
    for band in np.split(plan.cell_bands, 2):
        end = add_step(coefficients, end, np.kron(each_layer, band), _SQUARES)
    coefficients = add_transform(plan.dcts)
    end = add_step(coefficients, end, plan.bins, _SQUARES)
    add_step(coefficients, end, plan.rings, _MAGNITUDES)

    rows = [row for matrix in matrices for row in matrix]
    columns = [np.flatnonzero(row) for row in rows]
    values = np.concatenate([row[chosen] for row, chosen in zip(rows, columns, strict=True)]).astype(dtype)
    return np.array(steps), np.cumsum([0, *map(len, columns)]), np.concatenate(columns), values


@routine
def _multiply(source: Any, target: Any, starts: Any, rows: int, applied_to: int, columns: Any, values: Any) -> None:
    """Apply so many `rows` of a sparse matrix to the vectors at `source`, or to their squares or magnitudes."""
    lanes = width(source)
    for row in range(rows):
        total = splat(source, 0)
        for k in range(starts[row], starts[row + 1]):
            x = fetch(source, columns[k] * lanes)
            if applied_to != _VALUES:
                x = x * x if applied_to == _SQUARES else magnitude(x)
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
        b = min(max((by_cell[c * lanes] - low) / span, 0.0), 1.0)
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
def _describe(first: int, last: int, arrays: Any, products: Any, ranges: Any, knots: Any, sizes: Any) -> None:
    """Describe the blocks of the jobs `first` to `last`, a job being one vector of blocks. Results start at zero."""
    x, brightness, valid, statistics, cell_brightness, scratch = arrays
    steps, starts, columns, values = products
    count, size, cells, bins, before_knots = sizes
    lanes = width(pointer(x))
    vectors = pointer(scratch)
    for job in range(first, last):
        # Put one block in each lane.
        blocks = min(lanes, x.size // size - job * lanes)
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
