"""Run a traced function on each item, with the kernel of `kernels/trace_interpreter.py`."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from gpuwave._engines.cpu.buffers import thread_scratch
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share, threads_for
from gpuwave._engines.tracing.steps import INPUTS, MATMUL, SCRATCH, Operand, Step, Trace, place_scratch
from gpuwave._engines.tracing.tracer import trace_of
from gpuwave._types import Array, Shape

_INTERPRET = Kernel("trace_interpreter", "run")
_SHORT_ROW = 8  # columns; fewer make a poor inner loop
_OPERAND = np.dtype([(name, np.int64) for name in ("memory", "start", "slab_stride", "row_stride", "column_stride")])
_STEP = np.dtype([(name, _OPERAND if name in ("out", "left", "right") else np.int64) for name in Step._fields])


class Program(NamedTuple):
    """A trace, as the kernel takes it. An item's inputs lie one after the other."""

    trace: Trace
    steps: np.ndarray
    scratch_size: int  # floats


@lru_cache(maxsize=64)
def program_of(function: Callable[..., Sequence[Array]], shapes: tuple[Shape, ...], dtype: np.dtype) -> Program:
    """The program of ``function(engine, *arrays)``, for one item whose arrays have these shapes."""
    trace = trace_of(function, shapes, dtype)
    in_scratch, scratch_size = place_scratch([[step] for step in trace.steps], trace.scratch_sizes)
    in_inputs = list(accumulate(map(prod, shapes), initial=0))

    def placed(x: Operand) -> tuple[int, ...]:
        start = x.start
        if x.memory == SCRATCH:
            start += in_scratch[x.array]
        elif x.memory == INPUTS:
            start += in_inputs[x.array]
        return x.memory, start, *x.strides

    steps = [
        (step.operation, *step.shape, step.depth, *map(placed, step.operands))
        for step in map(_with_long_rows, trace.steps)
    ]
    return Program(trace, np.array(steps, _STEP), scratch_size)


def _with_long_rows(step: Step) -> Step:
    """The same `step`, with as long an inner loop as its strides allow."""
    if step.operation == MATMUL:
        return step
    if all(x.row_stride == x.column_stride * step.columns for x in step.operands):  # The rows adjoin.
        return step._replace(rows=1, columns=step.rows * step.columns)
    if step.columns >= min(step.rows, _SHORT_ROW):
        return step
    return step.with_operands(Operand.transposed)._replace(rows=step.columns, columns=step.rows)


def run_traced(
    function: Callable[..., Sequence[Array]], arrays: Sequence[np.ndarray], workers: int | None
) -> list[np.ndarray]:
    """``function(engine, *arrays)`` for arrays of shape (items, ...), in the type of the first."""
    items = len(arrays[0])
    dtype = arrays[0].dtype
    trace, steps, scratch_size = program_of(function, tuple(x.shape[1:] for x in arrays), dtype)
    inputs = np.concatenate([x.reshape(items, -1) for x in arrays], axis=1, dtype=dtype)
    outputs = np.empty((items, trace.outputs_size), dtype)

    def work(first: int, last: int) -> None:
        scratch, _ = thread_scratch((scratch_size,), dtype)
        _INTERPRET(first, last, steps, scratch, trace.constants, inputs, outputs)

    share(work, items, threads_for(items * scratch_size // SAMPLES_PER_THREAD, workers))
    return trace.split_outputs(outputs)
