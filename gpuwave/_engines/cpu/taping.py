"""Note down the array operations of a function once, so that one kernel can repeat them.

The noise estimator is a few hundred operations on small arrays. Called one by one, they would cost several times what
denoising a small image does, and BLAS's threads would go on spinning after them.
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
from typing import Any

import numpy as np

from gpuwave._engines.cpu import replaying as kinds
from gpuwave._engines.cpu.replaying import CONSTANTS, FOUND, GIVEN, SCRATCH, STEP
from gpuwave._engines.portable import Engine
from gpuwave._engines.stencil import along
from gpuwave._types import Array, DType, Shape


class _Noted:
    """An array of at most three axes that is yet to be computed. NumPy works out its views, on untouched memory."""

    __array_ufunc__ = None  # NumPy's arrays then leave their operators to these.

    def __init__(self, notes: "_Notes", space: int, origin: int, view: np.ndarray) -> None:
        self._notes, self.space, self.origin, self.view = notes, space, origin, view
        self.shape, self.ndim, self.dtype = view.shape, view.ndim, view.dtype

    def _as(self, view: np.ndarray) -> "_Noted":
        return _Noted(self._notes, self.space, self.origin, view)

    def __len__(self) -> int:
        return len(self.view)

    def __getitem__(self, index: Any) -> "_Noted":
        return self._as(self.view[index])

    def swapaxes(self, first: int, second: int) -> "_Noted":
        return self._as(self.view.swapaxes(first, second))

    def reshape(self, *shape: Any) -> "_Noted":
        packed = self if self.view.flags.c_contiguous else self._notes.apply(kinds.COPY, self)
        return packed._as(packed.view.reshape(*shape))

    def clip(self, low: float, high: float | None = None) -> "_Noted":
        raised = self._notes.apply(kinds.LARGER, self, low)
        return raised if high is None else self._notes.minimum(raised, high)

    def sum(self, axis: int, keepdims: bool = False) -> "_Noted":
        ones = np.ones((1, self.shape[axis]))
        total = self @ ones.T if axis == self.ndim - 1 else ones @ self
        assert axis >= self.ndim - 2
        return total if keepdims else total._as(total.view.squeeze(axis))

    def _apply(self, kind: int, other: Any, swapped: bool = False) -> "_Noted":
        return self._notes.apply(kind, *((other, self) if swapped else (self, other)))

    __add__ = __radd__ = partialmethod(_apply, kinds.ADD)
    __mul__ = __rmul__ = __and__ = partialmethod(_apply, kinds.MULTIPLY)
    __sub__, __rsub__ = partialmethod(_apply, kinds.SUBTRACT), partialmethod(_apply, kinds.SUBTRACT, swapped=True)
    __gt__, __lt__ = partialmethod(_apply, kinds.ABOVE), partialmethod(_apply, kinds.ABOVE, swapped=True)

    def __truediv__(self, other: Any) -> "_Noted":
        return self._notes.apply(kinds.DIVIDE, self, other) if isinstance(other, _Noted) else self * (1 / other)

    def __pow__(self, power: int) -> "_Noted":
        return reduce(mul, [self] * power)

    def __matmul__(self, other: Any) -> "_Noted":
        return self._notes.product(self, other)

    def __rmatmul__(self, other: Any) -> "_Noted":
        return self._notes.product(other, self)


class _Notes(Engine):
    """The engine that a function is given while it is taped. Truth values are the floats 0 and 1."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.scratch, self._filled = dtype, 0, 0
        self.steps: list[tuple] = []
        self.constants: list[np.ndarray] = []
        self._free: dict[int, list[int]] = defaultdict(list)  # where scratch memory of each size can be used again
        unary = {"log": kinds.LOG, "exp": kinds.EXP, "sqrt": kinds.ROOT}
        xp = SimpleNamespace(
            **{name: partial(self.apply, kind) for name, kind in unary.items()},
            abs=lambda x: self.apply(kinds.LARGER, x, x * -1),
            astype=lambda x, dtype: x,
            concat=self._joined,
            concatenate=self._joined,
            minimum=self.minimum,
            tanh=lambda x: 1 - self.apply(kinds.DIVIDE, 2, self.apply(kinds.EXP, 2 * x) + 1),
            where=lambda test, a, b: self.apply(kinds.PICK, a, test) + self.apply(kinds.PICK, b, 1 - test),
        )
        super().__init__(xp, "cpu")

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return np.asarray(values, self.dtype)

    def placed(self, space: int, start: int, shape: Shape) -> _Noted:
        view = np.empty(prod(shape), self.dtype).reshape(shape)
        return _Noted(self, space, view.ctypes.data - start * view.itemsize, view)

    def apply(self, kind: int, left: Any, right: Any = None, out: _Noted | None = None) -> _Noted:
        left, right = self._noted(left), self._noted(left if right is None else right)
        out = self._new(np.broadcast_shapes(left.shape, right.shape)) if out is None else out
        shape, rows = (1, 1, *out.shape)[-3:], [self._described(x, out.shape) for x in (out, left, right)]
        if all(row[3] == row[4] * shape[2] for row in rows):  # The rows adjoin.
            shape = shape[0], 1, shape[1] * shape[2]
        elif shape[2] < min(shape[1], 8):  # The longer loop goes inside.
            shape, rows = (shape[0], shape[2], shape[1]), [(*row[:3], row[4], row[3]) for row in rows]
        self.steps.append((kind, *shape, 0, *rows))
        return out

    def minimum(self, left: _Noted, right: Any) -> _Noted:
        return self.apply(kinds.LARGER, left * -1, right * -1) * -1

    def _joined(self, parts: Sequence[Any], axis: int) -> _Noted:
        ends = [0, *accumulate(part.shape[axis] for part in parts)]
        out = self._new((*parts[0].shape[:axis], ends[-1], *parts[0].shape[axis + 1 :]))
        for part, (start, stop) in zip(parts, pairwise(ends), strict=True):
            self.apply(kinds.COPY, part, out=out[along(axis, start, stop)])
        return out

    def product(self, left: Any, right: Any) -> _Noted:
        left, right = self._noted(left), self._noted(right)
        right, slabs = right.reshape(right.shape), np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        out = self._new((*slabs, left.shape[-2], right.shape[-1]))
        rows = [self._described(x, (*slabs, *x.shape[-2:])) for x in (out, left, right)]
        self.steps.append((kinds.PRODUCT, prod(slabs), *out.shape[-2:], left.shape[-1], *rows))
        return out

    def _noted(self, x: Any) -> _Noted:
        if isinstance(x, _Noted):
            return x
        self.constants.append(values := np.asarray(x, self.dtype))
        noted, self._filled = self.placed(CONSTANTS, self._filled, values.shape), self._filled + values.size
        return noted

    def _new(self, shape: Shape) -> _Noted:
        free = self._free[prod(shape)]
        start, self.scratch = (free.pop(), self.scratch) if free else (self.scratch, self.scratch + prod(shape))
        noted = self.placed(SCRATCH, start, shape)
        weakref.finalize(noted.view.base, free.append, start)
        return noted

    def _described(self, x: _Noted, shape: Shape) -> tuple[int, ...]:
        """As the kernel's operand. One column counts as a row's stride wide, so that such rows adjoin."""
        size = self.dtype.itemsize
        slab, row, column = (0, 0, 0, *(s * (n > 1) // size for n, s in zip(x.shape, x.view.strides, strict=True)))[-3:]
        return x.space, (x.view.ctypes.data - x.origin) // size, slab, row, column if shape[-1] > 1 else row


@dataclass(frozen=True, eq=False)
class Tape:
    """What a function does for one item."""

    steps: np.ndarray
    constants: np.ndarray
    scratch: int  # floats
    results: list[tuple[int, int, Shape]]  # where each starts and stops in the item's row, and its shape


@lru_cache(maxsize=32)
def tape_of(function: Callable[..., Sequence[Array]], shapes: tuple[Shape, ...], dtype: np.dtype) -> Tape:
    """For arguments of these shapes, which lie one after the other in the item's row."""
    notes, results, stop = _Notes(dtype), [], 0
    starts = accumulate(map(prod, shapes), initial=0)
    for x in function(
        notes, *(notes.placed(GIVEN, start, (1, *shape)) for shape, start in zip(shapes, starts, strict=False))
    ):
        notes.apply(kinds.COPY, x, out=notes.placed(FOUND, stop, x.shape))
        results.append((stop, stop := stop + prod(x.shape), x.shape[1:]))
    return Tape(np.array(notes.steps, STEP), np.concatenate(notes.constants, axis=None), notes.scratch, results)
