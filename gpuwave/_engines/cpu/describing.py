"""`describe_blocks` as one kernel. Each lane of a vector holds another block, so matrices act on whole vectors."""

from functools import lru_cache, reduce
from math import log
from typing import Any

import numpy as np

from gpuwave._engines.blocks import BY_KNOT, DEPTH, KNOTS, MOMENTS, SILENCE, BlockPlan
from gpuwave._engines.cpu.jit import kernel, routine
from gpuwave._engines.cpu.simd import advance, fetch, magnitude, multiply_add, pointer, put, splat, width

_PLAIN, _SQUARES, _MAGNITUDES = range(3)
_KNOT_COUNT = len(KNOTS)


@lru_cache(maxsize=16)
def tables_for(plan: BlockPlan, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The plan as sparse products on a list of vectors: steps of (source, target, first row, rows, what they sum).

    The list starts with the samples, the guide and the valid ones. The results end it.
    """
    sides = [len(matrix) for matrix in plan.cosines]
    size, layers, steps = int(np.prod(sides)), np.eye(sides[0]), []
    matrices: list[np.ndarray] = []

    def step(source: int, target: int, matrix: np.ndarray, kind: int = _PLAIN) -> int:
        steps.append((source, target, sum(map(len, matrices)), len(matrix), kind))
        matrices.append(matrix)
        return target + len(matrix)

    def transformed(along_axes: tuple[np.ndarray, ...]) -> int:
        source = 0
        for axis, matrix in enumerate(along_axes, 3 - len(along_axes)):
            if len(matrix) > 1:
                target = (1 + (source == size)) * size
                step(source, target, reduce(np.kron, [matrix if a == axis else np.eye(n) for a, n in enumerate(sides)]))
                source = target
        return source

    means = np.kron(layers, plan.cell_means)
    end = step(2 * size, step(size, 3 * size, means), means)
    coefficients = transformed(plan.cell_cosines)
    for band in np.split(plan.cell_bands, 2):
        end = step(coefficients, end, np.kron(layers, band), _SQUARES)
    coefficients = transformed(plan.cosines)
    step(coefficients, step(coefficients, end, plan.bins, _SQUARES), plan.rings, _MAGNITUDES)
    rows = [row for matrix in matrices for row in matrix]
    columns = [np.flatnonzero(row) for row in rows]
    values = np.concatenate([row[chosen] for row, chosen in zip(rows, columns, strict=True)]).astype(dtype)
    return np.array(steps), np.cumsum([0, *map(len, columns)]), np.concatenate(columns), values


@routine
def _multiply(source: Any, target: Any, starts: Any, rows: int, kind: int, columns: Any, values: Any) -> None:
    lanes = width(source)
    for row in range(rows):
        total = splat(source, 0)
        for k in range(starts[row], starts[row + 1]):
            x = fetch(source, columns[k] * lanes)
            if kind != _PLAIN:
                x = x * x if kind == _SQUARES else magnitude(x)
            total = multiply_add(splat(source, values[k]), x, total)
        put(target, row * lanes, total)


@routine
def _cells(found: Any, cells: int, has_gaps: bool, low: float, span: float, knots: Any, results: Any) -> None:
    """For one block. `found` holds its cells' brightness, valid share, and fine and coarse powers, a vector apart."""
    (moments, by_knot, brightness), lanes, mean = results, width(found), 0.0
    for c in range(2 * cells, 4 * cells):
        mean += found[c * lanes]
    mean = mean / (2 * cells * span * span) + SILENCE
    level, scale = log(mean), 1 / (span * span * mean)
    for c in range(cells):
        u = min(max((found[c * lanes] - low) / span, 0.0), 1.0)
        share = np.float64(found[(cells + c) * lanes]) if has_gaps else 1.0
        weight, brightness[c] = share * share * share * share / cells, u
        f, g = log(found[(2 * cells + c) * lanes] * scale + DEPTH), log(found[(3 * cells + c) * lanes] * scale + DEPTH)
        for m, product in enumerate((1.0, u, f, g, u * u, f * f, g * g, f * f * f, f * g, u * f, u * g)):
            moments[m] += weight * product
        k = 0
        while k < _KNOT_COUNT - 2 and u > knots[k + 1]:
            k += 1
        upper = (u - knots[k]) / (knots[k + 1] - knots[k])
        for m, term in enumerate((weight, weight * (f + level), weight * (g + level))):
            by_knot[m * _KNOT_COUNT + k] += term * (1 - upper)
            by_knot[m * _KNOT_COUNT + k + 1] += term * upper


@kernel
def describe(first: int, last: int, arrays: Any, tables: Any, ranges: Any, knots: Any, sizes: Any) -> None:
    """A job is one vector of blocks. `valid` may be empty; `blocks` starts at zero."""
    (x, guide, valid, blocks, brightness, scratch), (steps, starts, columns, values) = arrays, tables
    (count, size, cells, bins, numbers), lanes, vectors = sizes, width(pointer(x)), pointer(scratch)
    for job in range(first, last):
        filled = min(lanes, x.size // size - job * lanes)
        for array in range(3 if valid.size else 2):
            source = advance(pointer(x if array == 0 else guide if array == 1 else valid), job * lanes * size)
            for k in range(size):
                target = advance(vectors, (array * size + k) * lanes)
                for lane in range(filled):
                    target[lane] = source[lane * size + k]
        for s in range(len(steps)):
            source, target = advance(vectors, steps[s, 0] * lanes), advance(vectors, steps[s, 1] * lanes)
            rows = advance(pointer(starts), steps[s, 2])
            _multiply(source, target, rows, steps[s, 3], steps[s, 4], pointer(columns), pointer(values))
        for lane in range(filled):
            block = job * lanes + lane
            found = advance(vectors, 3 * size * lanes + lane)
            own = advance(pointer(blocks), block * (numbers + BY_KNOT))
            low, span = ranges[block // count, 0], ranges[block // count, 1]
            for b in range(numbers - MOMENTS):
                own[b] = found[(4 * cells + b) * lanes] / (span * span if b < bins else span)
            results = (
                advance(own, numbers - MOMENTS),
                advance(own, numbers),
                advance(pointer(brightness), block * cells),
            )
            _cells(found, cells, valid.size > 0, low, span, pointer(knots), results)
