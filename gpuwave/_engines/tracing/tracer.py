"""Call a function on arrays that compute nothing, and note each operation as a step.

The noise network is a few hundred operations on small arrays. Called one by one, they would cost several times what
denoising a small image does, as NumPy's calls or as launches on a GPU.
"""

from collections.abc import Callable, Sequence
from functools import partial, partialmethod, reduce
from itertools import accumulate, pairwise
from math import prod
from operator import mul
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.stencil import along, resized
from gpuwave._engines.tracing import steps as ops
from gpuwave._engines.tracing.steps import Operand, Step, Trace
from gpuwave._types import Array, DType, Shape


class _TracedArray:
    """An array of at most three axes that is yet to be computed. Each of its operators adds a step to the trace.

    `view` is a NumPy array of untouched memory. It only lets NumPy work out the shapes and strides of slices.
    `memory` and `array` are as in `Operand`, and `origin` is the address in that view at which a start would be 0.
    """

    __array_ufunc__ = None  # NumPy's arrays then leave their operators to these.

    def __init__(self, tracer: "_Tracer", memory: int, array: int, origin: int, view: np.ndarray) -> None:
        self._tracer = tracer
        self.memory = memory
        self.array = array
        self.origin = origin
        self.view = view
        self.shape = view.shape
        self.ndim = view.ndim
        self.dtype = view.dtype

    def _with_view(self, view: np.ndarray) -> "_TracedArray":
        """The same memory, seen through another `view`."""
        return _TracedArray(self._tracer, self.memory, self.array, self.origin, view)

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
        """Start an empty trace. The namespace has just the functions that the noise model uses."""
        self.dtype = dtype
        self.steps: list[Step] = []
        self.constants: list[np.ndarray] = []
        self.scratch_sizes: list[int] = []
        self._constants_size = 0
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

    def array_at(self, memory: int, start: int, shape: Shape, array: int = 0) -> _TracedArray:
        """The C-ordered array that lies `start` floats into a memory, or into that `array` of it."""
        view = np.empty(prod(shape), self.dtype).reshape(shape)
        return _TracedArray(self, memory, array, view.ctypes.data - start * view.itemsize, view)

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
        self.steps.append(Step(operation, slabs, rows, columns, 0, *operands))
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
        right = right.reshape(right.shape)  # The CPU reads its rows as vectors, so they must be packed.
        slabs = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        out = self._new((*slabs, left.shape[-2], right.shape[-1]))
        operands = [self._operand(x, (*slabs, *x.shape[-2:])) for x in (out, left, right)]
        rows, columns = out.shape[-2:]
        self.steps.append(Step(ops.MATMUL, prod(slabs), rows, columns, left.shape[-1], *operands))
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
        """A new array in scratch memory."""
        self.scratch_sizes.append(prod(shape))
        return self.array_at(ops.SCRATCH, 0, shape, len(self.scratch_sizes) - 1)

    def _operand(self, x: _TracedArray, shape: Shape) -> Operand:
        """`x`, broadcast to `shape`. A single column counts as a row's stride wide, so that such rows adjoin."""
        size = self.dtype.itemsize
        strides = [stride // size if length > 1 else 0 for length, stride in zip(x.shape, x.view.strides, strict=True)]
        slab, row, column = (0, 0, 0, *strides)[-3:]
        start = (x.view.ctypes.data - x.origin) // size
        return Operand(x.memory, x.array, start, slab, row, column if shape[-1] > 1 else row)


def trace_of(function: Callable[..., Sequence[Array]], shapes: tuple[Shape, ...], dtype: np.dtype) -> Trace:
    """Trace ``function(engine, *arrays)`` for one item whose arrays have these shapes."""
    tracer = _Tracer(dtype)
    inputs = [tracer.array_at(ops.INPUTS, 0, (1, *shape), number) for number, shape in enumerate(shapes)]
    results = []
    start = 0
    for result in function(tracer, *inputs):
        tracer.elementwise(ops.COPY, result, out=tracer.array_at(ops.OUTPUTS, start, result.shape))
        results.append((start, start + prod(result.shape), result.shape[1:]))
        start += prod(result.shape)
    constants = np.concatenate([np.zeros(0, dtype), *tracer.constants], axis=None)
    return Trace(tracer.steps, constants, tracer.scratch_sizes, results)
