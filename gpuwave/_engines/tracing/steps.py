"""The instructions of a trace, and where their arrays lie.

A step is one elementwise operation or matrix product, on operands of (slabs, rows, columns). An operand is a place in
one of four memories, and a stride for each axis; a stride of 0 broadcasts.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwave._types import Shape

# The operations, as the kernels number them. SELECT is ``a if b else 0``, for b 0 or 1.
COPY, ADD, SUBTRACT, MULTIPLY, MAXIMUM, DIVIDE, GREATER, SELECT, LOG, EXP, SQRT, MATMUL = range(12)
SCRATCH, CONSTANTS, INPUTS, OUTPUTS = range(4)  # the memories


class Operand(NamedTuple):
    """Where a step finds an array. The start and the strides count floats."""

    memory: int
    array: int  # which of the scratch arrays, or of the inputs; the start is within that
    start: int
    slab_stride: int
    row_stride: int
    column_stride: int

    @property
    def strides(self) -> tuple[int, int, int]:
        """Those between its slabs, its rows and its columns."""
        return self.slab_stride, self.row_stride, self.column_stride

    def transposed(self) -> "Operand":
        """With its rows as columns."""
        return self._replace(row_stride=self.column_stride, column_stride=self.row_stride)

    def shares_array_with(self, other: "Operand") -> bool:
        """Whether both lie in the same array, whatever part of it each takes."""
        return self.memory == other.memory and self.array == other.array


class Step(NamedTuple):
    """One operation. Those of one argument have it as both `left` and `right`."""

    operation: int
    slabs: int
    rows: int
    columns: int
    depth: int  # what a matrix product sums over: the columns of `left`, and the rows of `right`
    out: Operand
    left: Operand
    right: Operand

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of its result."""
        return self.slabs, self.rows, self.columns

    @property
    def operands(self) -> tuple[Operand, Operand, Operand]:
        """What it writes, and the two that it reads."""
        return self.out, self.left, self.right

    def with_operands(self, change: Callable[[Operand], Operand]) -> "Step":
        """The same step, with a `change` made to each of its operands."""
        return self._replace(out=change(self.out), left=change(self.left), right=change(self.right))


@dataclass(frozen=True, eq=False)
class Trace:
    """What a function does for one item."""

    steps: list[Step]
    constants: np.ndarray
    scratch_sizes: list[int]  # of each scratch array, in floats
    results: list[tuple[int, int, Shape]]  # where each starts and stops in the item's row of outputs, and its shape

    @property
    def outputs_size(self) -> int:
        """The floats in an item's row of outputs."""
        return self.results[-1][1]

    def split_outputs(self, outputs: np.ndarray) -> list[np.ndarray]:
        """The function's results, each as (items, ...), from a row of `outputs` for each item."""
        return [outputs[:, start:stop].reshape(len(outputs), *shape) for start, stop, shape in self.results]


def place_scratch(stages: Sequence[Sequence[Step]], sizes: Sequence[int]) -> tuple[dict[int, int], int]:
    """Where in the scratch memory each array starts, and how many floats that takes in all.

    An array's place is used again once the last of the `stages` that needs it is over.
    """
    used = [{x.array for step in stage for x in step.operands if x.memory == SCRATCH} for stage in stages]
    last_use = {array: number for number, arrays in enumerate(used) for array in arrays}
    starts: dict[int, int] = {}
    free: dict[int, list[int]] = defaultdict(list)  # by size
    end = 0
    for number, arrays in enumerate(used):
        for array in sorted(arrays - starts.keys()):
            if free[sizes[array]]:
                starts[array] = free[sizes[array]].pop()
            else:
                starts[array] = end
                end += sizes[array]
        for array in sorted(arrays):
            if last_use[array] == number:
                free[sizes[array]].append(starts[array])
    return starts, end
