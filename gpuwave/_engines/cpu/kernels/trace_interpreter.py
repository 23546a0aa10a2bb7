"""The kernel that runs a trace on each of some items. `tracing.steps` describes them, and `traces` lays them out."""

from math import exp, log, sqrt
from typing import Any

import numpy as np

from gpuwave._engines.cpu.kernels.jit import helper, kernel, routine
from gpuwave._engines.cpu.kernels.logarithms import exponential, logarithm
from gpuwave._engines.cpu.kernels.scalars import minimum
from gpuwave._engines.cpu.kernels.simd import advance, if_above, load, pointer, splat, square_root, store, width
from gpuwave._engines.cpu.kernels.small_matrices import PRODUCT_ROWS, multiply_rows
from gpuwave._engines.tracing.steps import (
    ADD,
    COPY,
    DIVIDE,
    EXP,
    GREATER,
    LOG,
    MATMUL,
    MAXIMUM,
    MULTIPLY,
    SELECT,
    SUBTRACT,
)


@helper
def _arithmetic(operation: int, a: Any, b: Any) -> Any:
    """An operation up to MULTIPLY, on two numbers or two vectors."""
    if operation == COPY:
        return a
    if operation == ADD:
        return a + b
    return a - b if operation == SUBTRACT else a * b


@helper
def _on_numbers(operation: int, a: Any, b: Any) -> Any:
    """An elementwise operation on two numbers. Those of one argument ignore `b`."""
    if operation <= MULTIPLY:
        return _arithmetic(operation, a, b)
    if operation == MAXIMUM:
        return a if a > b else b
    if operation == DIVIDE:
        return a / b
    if operation == GREATER:
        return np.float32(a > b)
    if operation == SELECT:
        return a if b else b  # The second `b` is a zero of the right type.
    if operation == LOG:
        return log(a)
    return exp(a) if operation == EXP else sqrt(a)


@helper
def _on_vectors(operation: int, a: Any, b: Any) -> Any:
    """An elementwise operation on two vectors. Those of one argument ignore `b`."""
    zero = splat(a, 0)
    if operation <= MULTIPLY:
        return _arithmetic(operation, a, b)
    if operation == MAXIMUM:
        return if_above(a, b, a, b)
    if operation == DIVIDE:
        return a / b
    if operation == GREATER:
        return if_above(a, b, splat(a, 1), zero)
    if operation == SELECT:
        return if_above(b, zero, a, zero)
    if operation == LOG:
        return logarithm(a)
    return exponential(a) if operation == EXP else square_root(a)


@routine
def _elementwise(step: Any, out: Any, left: Any, right: Any) -> None:
    """Run an elementwise step on one slab. `out`, `left` and `right` point at its first entries."""
    operation = step.operation
    count = step.columns
    out_stride = step.out.column_stride
    left_stride = step.left.column_stride
    right_stride = step.right.column_stride
    for _ in range(step.rows):
        if out_stride == 1 and left_stride <= 1 and right_stride <= 1:
            for i in range(0, count, width(out)):
                a = load(left, i, count - i) if left_stride else splat(out, left[0])
                b = load(right, i, count - i) if right_stride else splat(out, right[0])
                store(out, i, count - i, _on_vectors(operation, a, b))
        else:
            for i in range(count):
                out[i * out_stride] = _on_numbers(operation, left[i * left_stride], right[i * right_stride])
        out = advance(out, step.out.row_stride)
        left = advance(left, step.left.row_stride)
        right = advance(right, step.right.row_stride)


@routine
def _matmul(step: Any, out: Any, left: Any, right: Any) -> None:
    """Run a matrix product on one slab."""
    strides = step.out.row_stride, step.left.row_stride, step.right.row_stride, step.left.column_stride
    for first in range(0, step.rows, PRODUCT_ROWS):
        shape = minimum(PRODUCT_ROWS, step.rows - first), step.depth, step.columns
        multiply_rows(advance(out, first * strides[0]), advance(left, first * strides[1]), right, strides, shape)


@helper
def _address(operand: Any, memories: Any, slab: int) -> Any:
    """The pointer to a slab of an operand."""
    return advance(memories[operand.memory], operand.start + slab * operand.slab_stride)


@kernel
def run(first: int, last: int, steps: Any, scratch: Any, constants: Any, inputs: Any, outputs: Any) -> None:
    """Run the `steps` for the items from `first` up to `last`. `inputs` and `outputs` have a row for each item."""
    for item in range(first, last):
        item_inputs = advance(pointer(inputs), item * inputs.shape[1])
        item_outputs = advance(pointer(outputs), item * outputs.shape[1])
        memories = pointer(scratch), pointer(constants), item_inputs, item_outputs
        for step in steps:
            for slab in range(step.slabs):
                out = _address(step.out, memories, slab)
                left = _address(step.left, memories, slab)
                right = _address(step.right, memories, slab)
                if step.operation == MATMUL:
                    _matmul(step, out, left, right)
                else:
                    _elementwise(step, out, left, right)
