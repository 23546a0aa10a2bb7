"""Trace a function's array operations once, so that one kernel (`trace_interpreter`) can repeat them.

The noise network is a few hundred operations on small arrays. Called one by one, they would cost several times what
denoising a small image does, and BLAS's threads would go on spinning after them. docs/architecture.md has an example.
"""

import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, partialmethod, reduce
from itertools import accumulate, pairwise
from math import prod
from operator import mul
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gpuwave._engines.cpu import trace_steps as ops
from gpuwave._engines.cpu.buffers import thread_scratch
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share, threads_for
from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.stencil import along, resized
from gpuwave._types import Array, DType, Shape

_INTERPRET = Kernel("trace_interpreter", "run")
_SHORT_ROW = 8  # columns; fewer make a poor inner loop


class _Operand(NamedTuple):
    """Where the interpreter finds an array. The start and the strides count floats."""

    memory: int
    start: int
    slab_stride: int
    row_stride: int
    column_stride: int


class _TracedArray:
    """An array of at most three axes that is yet to be computed. Each of its operators adds a step to the trace.

    `view` is a NumPy array of untouched memory. It only lets NumPy work out the shapes and strides of slices.
    `origin` is the address that the start of the interpreter's `memory` would have, seen from there.
    """

    __array_ufunc__ = None  # NumPy's arrays then leave their operators to these.

    def __init__(self, tracer: "_Tracer", memory: int, origin: int, view: np.ndarray) -> None:
        self._tracer = tracer
        self.memory = memory
        self.origin = origin
        self.view = view
        self.shape = view.shape
        self.ndim = view.ndim
        self.dtype = view.dtype

    def _with_view(self, view: np.ndarray) -> "_TracedArray":
        """The same memory, seen through another `view`."""
        return _TracedArray(self._tracer, self.memory, self.origin, view)

    def __len__(self) -> int:
        return len(self.view)

    def __getitem__(self, index: Any) -> "_TracedArray":
        return self._with_view(self.view[index])

    def swapaxes(self, first: int, second: int) -> "_TracedArray":
        """A view with two axes exchanged, as NumPy's."""
        return self._with_view(self.view.swapaxes(first, second))

    def reshape(self, *shape: Any) -> "_TracedArray":
        """The array in another shape. A copy is recorded first if it is not contiguous."""
        packed = self if self.view.flags.c_contiguous else self._tracer.elementwise(ops.COPY, self)
        return packed._with_view(packed.view.reshape(*shape))

    def clip(self, low: float, high: float | None = None) -> "_TracedArray":
        """Record a clip to `low`, and to `high` if that is given."""
        raised = self._tracer.elementwise(ops.MAXIMUM, self, low)
        return raised if high is None else self._tracer.minimum(raised, high)

    def sum(self, axis: int, keepdims: bool = False) -> "_TracedArray":
        """The sum along one of the last two axes, as a product with ones."""
        assert axis >= self.ndim - 2
        ones = np.ones((1, self.shape[axis]))
        total = self @ ones.T if axis == self.ndim - 1 else ones @ self
        return total if keepdims else total._with_view(total.view.squeeze(axis))

    def _binary(self, operation: int, other: Any, swapped: bool = False) -> "_TracedArray":
        """Record an elementwise `operation` on this array and the `other`, which comes first if `swapped`."""
        operands = (other, self) if swapped else (self, other)
        return self._tracer.elementwise(operation, *operands)

    __add__ = __radd__ = partialmethod(_binary, ops.ADD)
    __mul__ = __rmul__ = __and__ = partialmethod(_binary, ops.MULTIPLY)
    __sub__ = partialmethod(_binary, ops.SUBTRACT)
    __rsub__ = partialmethod(_binary, ops.SUBTRACT, swapped=True)
    __gt__ = partialmethod(_binary, ops.GREATER)
    __lt__ = partialmethod(_binary, ops.GREATER, swapped=True)

    def __truediv__(self, other: Any) -> "_TracedArray":
        return self._binary(ops.DIVIDE, other) if isinstance(other, _TracedArray) else self * (1 / other)

    def __pow__(self, power: int) -> "_TracedArray":
        return reduce(mul, [self] * power)

    def __matmul__(self, other: Any) -> "_TracedArray":
        return self._tracer.matmul(self, other)

    def __rmatmul__(self, other: Any) -> "_TracedArray":
        return self._tracer.matmul(other, self)


class _Tracer(ArrayPrimitives):
    """The engine that a function is given while it is traced. Truth values are the floats 0 and 1."""

    def __init__(self, dtype: np.dtype) -> None:
        """Start an empty trace. The namespace has just the functions that the noise network uses."""
        self.dtype = dtype
        self.steps: list[tuple] = []
        self.constants: list[np.ndarray] = []
        self.scratch_size = 0
        self._constants_size = 0
        self._free: dict[int, list[int]] = defaultdict(list)  # by size, the starts of scratch arrays no longer in use
        xp = SimpleNamespace(
            log=partial(self.elementwise, ops.LOG),
            exp=partial(self.elementwise, ops.EXP),
            sqrt=partial(self.elementwise, ops.SQRT),
            abs=lambda x: self.elementwise(ops.MAXIMUM, x, x * -1),
            astype=lambda x, dtype: x,
            concat=self.concat,
            concatenate=self.concat,
            minimum=self.minimum,
            tanh=lambda x: 1 - self.elementwise(ops.DIVIDE, 2, self.elementwise(ops.EXP, 2 * x) + 1),
            where=lambda test, a, b: self.elementwise(ops.SELECT, a, test) + self.elementwise(ops.SELECT, b, 1 - test),
        )
        super().__init__(xp, "cpu")

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """`values` as a constant of the trace."""
        return np.asarray(values, self.dtype)

    def array_at(self, memory: int, start: int, shape: Shape) -> _TracedArray:
        """The C-ordered array that lies `start` floats into one of the interpreter's memories."""
        view = np.empty(prod(shape), self.dtype).reshape(shape)
        return _TracedArray(self, memory, view.ctypes.data - start * view.itemsize, view)

    def elementwise(self, operation: int, left: Any, right: Any = None, out: _TracedArray | None = None) -> Array:
        """Add an elementwise step on one or two arrays or numbers, and return its result."""
        if right is None:
            right = left
        left = self._traced(left)
        right = self._traced(right)
        if out is None:
            out = self._new(np.broadcast_shapes(left.shape, right.shape))
        slabs, rows, columns = (1, 1, *out.shape)[-3:]
        operands = [self._operand(x, out.shape) for x in (out, left, right)]
        if all(x.row_stride == x.column_stride * columns for x in operands):  # The rows adjoin.
            rows, columns = 1, rows * columns
        elif columns < min(rows, _SHORT_ROW):  # The longer loop goes inside.
            rows, columns = columns, rows
            operands = [x._replace(row_stride=x.column_stride, column_stride=x.row_stride) for x in operands]
        self.steps.append((operation, slabs, rows, columns, 0, *operands))
        return out

    def minimum(self, left: _TracedArray, right: Any) -> _TracedArray:
        """Record an elementwise minimum, as the negated maximum of the negatives."""
        return self.elementwise(ops.MAXIMUM, left * -1, right * -1) * -1

    def concat(self, parts: Sequence[Any], axis: int) -> _TracedArray:
        """Add a copy of each part into its place in a new array."""
        ends = [0, *accumulate(part.shape[axis] for part in parts)]
        out = self._new(resized(parts[0].shape, axis, ends[-1]))
        for part, (start, stop) in zip(parts, pairwise(ends), strict=True):
            self.elementwise(ops.COPY, part, out=out[along(axis, start, stop)])
        return out

    def matmul(self, left: Any, right: Any) -> _TracedArray:
        """Add a matrix product, and return its result."""
        left = self._traced(left)
        right = self._traced(right)
        right = right.reshape(right.shape)  # The interpreter reads its rows as vectors, so they must be packed.
        slabs = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        out = self._new((*slabs, left.shape[-2], right.shape[-1]))
        operands = [self._operand(x, (*slabs, *x.shape[-2:])) for x in (out, left, right)]
        self.steps.append((ops.MATMUL, prod(slabs), *out.shape[-2:], left.shape[-1], *operands))
        return out

    def _traced(self, x: Any) -> _TracedArray:
        """`x` itself if it is traced. A number or a NumPy array becomes one of the trace's constants."""
        if isinstance(x, _TracedArray):
            return x
        values = np.asarray(x, self.dtype)
        constant = self.array_at(ops.CONSTANTS, self._constants_size, values.shape)
        self.constants.append(values)
        self._constants_size += values.size
        return constant

    def _new(self, shape: Shape) -> _TracedArray:
        """An array in scratch memory. Its place is used again once Python has dropped it and all its views."""
        free = self._free[prod(shape)]
        if free:
            start = free.pop()
        else:
            start = self.scratch_size
            self.scratch_size += prod(shape)
        array = self.array_at(ops.SCRATCH, start, shape)
        weakref.finalize(array.view.base, free.append, start)
        return array

    def _operand(self, x: _TracedArray, shape: Shape) -> _Operand:
        """`x`, broadcast to `shape`. A single column counts as a row's stride wide, so that such rows adjoin."""
        size = self.dtype.itemsize
        strides = [stride // size if length > 1 else 0 for length, stride in zip(x.shape, x.view.strides, strict=True)]
        slab, row, column = (0, 0, 0, *strides)[-3:]
        start = (x.view.ctypes.data - x.origin) // size
        return _Operand(x.memory, start, slab, row, column if shape[-1] > 1 else row)


@dataclass(frozen=True, eq=False)
class Trace:
    """What a function does for one item."""

    steps: np.ndarray  # of `trace_steps.STEP`
    constants: np.ndarray
    scratch_size: int  # floats
    results: list[tuple[int, int, Shape]]  # where each starts and stops in the item's row of outputs, and its shape


@lru_cache(maxsize=32)
def trace_of(function: Callable[..., Sequence[Array]], shapes: tuple[Shape, ...], dtype: np.dtype) -> Trace:
    """Trace ``function(engine, *arrays)`` for one item whose arrays have these shapes, and lie one after the other."""
    tracer = _Tracer(dtype)
    starts = accumulate(map(prod, shapes), initial=0)
    inputs = [tracer.array_at(ops.INPUTS, start, (1, *shape)) for shape, start in zip(shapes, starts, strict=False)]
    results = []
    start = 0
    for result in function(tracer, *inputs):
        tracer.elementwise(ops.COPY, result, out=tracer.array_at(ops.OUTPUTS, start, result.shape))
        results.append((start, start + prod(result.shape), result.shape[1:]))
        start += prod(result.shape)
    constants = np.concatenate(tracer.constants, axis=None)
    return Trace(np.array(tracer.steps, ops.STEP), constants, tracer.scratch_size, results)


def run_traced(
    function: Callable[..., Sequence[Array]], arrays: Sequence[np.ndarray], workers: int | None
) -> list[Array]:
    """``function(engine, *arrays)`` for arrays of shape (items, ...), by running its trace on each item."""
    items = len(arrays[0])
    dtype = arrays[0].dtype
    trace = trace_of(function, tuple(x.shape[1:] for x in arrays), dtype)
    inputs = np.concatenate([x.reshape(items, -1) for x in arrays], axis=1, dtype=dtype)
    outputs = np.empty((items, trace.results[-1][1]), dtype)

    def work(first: int, last: int) -> None:
        scratch, _ = thread_scratch((trace.scratch_size,), dtype)
        _INTERPRET(first, last, trace.steps, scratch, trace.constants, inputs, outputs)

    share(work, items, threads_for(items * trace.scratch_size // SAMPLES_PER_THREAD, workers))
    return [outputs[:, start:stop].reshape(items, *shape) for start, stop, shape in trace.results]
