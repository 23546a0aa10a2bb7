"""The kernel that plays a `Tape` for some items."""

from math import exp, log, sqrt
from typing import Any

import numpy as np

from gpuwave._engines.cpu.jit import helper, kernel, routine
from gpuwave._engines.cpu.simd import advance, if_above, load, multiply_add, pointer, splat, store, width

# The first five are done a vector at a time, where the strides allow.
COPY, ADD, SUBTRACT, MULTIPLY, LARGER, DIVIDE, ABOVE, PICK, LOG, EXP, ROOT, PRODUCT = range(12)
SCRATCH, CONSTANTS, GIVEN, FOUND = range(4)  # where an operand lies
_OPERAND = np.dtype([(name, np.int64) for name in ("space", "start", "slab", "row", "column")])
# A product sums over `depth`, which runs along the columns of `left` and the rows of `right`.
STEP = np.dtype(
    [(name, np.int64) for name in ("kind", "slabs", "rows", "columns", "depth")]
    + [(name, _OPERAND) for name in ("out", "left", "right")]
)


@helper
def _on_numbers(kind: int, a: Any, b: Any) -> Any:
    if kind <= MULTIPLY:
        return a if kind == COPY else a + b if kind == ADD else a - b if kind == SUBTRACT else a * b
    if kind <= DIVIDE:
        return a / b if kind == DIVIDE else a if a > b else b
    if kind <= PICK:
        return np.float32(a > b) if kind == ABOVE else a if b else b
    return log(a) if kind == LOG else exp(a) if kind == EXP else sqrt(a)


@routine
def _elementwise(step: Any, out: Any, left: Any, right: Any) -> None:
    kind, count, to, by_left, by_right = step.kind, step.columns, step.out.column, step.left.column, step.right.column
    for _ in range(step.rows):
        if kind <= LARGER and to == by_left == 1 and by_right <= 1:
            for i in range(0, count, width(out)):
                a, b = load(left, i, count - i), load(right, i, count - i) if by_right else splat(out, right[0])
                if kind != COPY:
                    a = (
                        a + b
                        if kind == ADD
                        else a - b
                        if kind == SUBTRACT
                        else a * b
                        if kind == MULTIPLY
                        else if_above(a, b, a, b)
                    )
                store(out, i, count - i, a)
        else:
            for i in range(count):
                out[i * to] = _on_numbers(kind, left[i * by_left], right[i * by_right])
        out, left, right = advance(out, step.out.row), advance(left, step.left.row), advance(right, step.right.row)


@routine
def _product(step: Any, out: Any, left: Any, right: Any) -> None:
    """Three rows at a time; the last are done again if they do not come out even."""
    for row in range(0, step.rows, 3):
        second, third = min(row + 1, step.rows - 1), min(row + 2, step.rows - 1)
        for i in range(0, step.columns, width(out)):
            a = b = c = splat(out, 0)
            for k in range(step.depth):
                values, factors = (
                    load(right, k * step.right.row + i, step.columns - i),
                    advance(left, k * step.left.column),
                )
                a = multiply_add(splat(out, factors[row * step.left.row]), values, a)
                b = multiply_add(splat(out, factors[second * step.left.row]), values, b)
                c = multiply_add(splat(out, factors[third * step.left.row]), values, c)
            store(out, row * step.out.row + i, step.columns - i, a)
            store(out, second * step.out.row + i, step.columns - i, b)
            store(out, third * step.out.row + i, step.columns - i, c)


@helper
def _located(operand: Any, spaces: Any, slab: int) -> Any:
    return advance(spaces[operand.space], operand.start + slab * operand.slab)


@kernel
def replay(first: int, last: int, steps: Any, scratch: Any, constants: Any, given: Any, found: Any) -> None:
    """`given` and `found` have a row for each item."""
    for item in range(first, last):
        own = advance(pointer(given), item * given.shape[1]), advance(pointer(found), item * found.shape[1])
        spaces = pointer(scratch), pointer(constants), own[0], own[1]
        for step in steps:
            for slab in range(step.slabs):
                out, left = _located(step.out, spaces, slab), _located(step.left, spaces, slab)
                if step.kind == PRODUCT:
                    _product(step, out, left, _located(step.right, spaces, slab))
                else:
                    _elementwise(step, out, left, _located(step.right, spaces, slab))
