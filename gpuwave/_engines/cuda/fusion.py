"""Fuse an elementwise function of CuPy arrays into one kernel.

The function is called on traced arrays, which compute nothing: each operation adds a line of C++ to a trace. For
``lambda x, t: xp.where(x > t, x, 0.0)`` on float32 the lines are::

    const bool v0 = ((float)in0) > ((float)in1);
    const float v1 = ((bool)v0) ? ((float)in0) : ((float)in2);
    out0 = v1;

CuPy's `ElementwiseKernel` compiles them, and does the broadcasting. Numbers such as the 0.0 are arguments, so one
kernel serves all their values.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial, partialmethod
from types import ModuleType
from typing import Any

import numpy as np

from gpuwave._types import Array, DType, Namespace

_C_TYPES = {
    np.dtype(np.bool): "bool",
    np.dtype(np.int8): "signed char",
    np.dtype(np.uint8): "unsigned char",
    np.dtype(np.int16): "short",
    np.dtype(np.uint16): "unsigned short",
    np.dtype(np.int32): "int",
    np.dtype(np.int64): "long long",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
}
_SAME_NAME = "sqrt exp expm1 log log1p log2 log10 sin cos tanh floor ceil hypot copysign isfinite isnan"
# By their names in the array API, the formulas that need floats, and those that take any real type.
_ON_FLOATS = {
    **{name: name + ("({0}, {1})" if getattr(np, name).nin == 2 else "({0})") for name in _SAME_NAME.split()},
    "abs": "fabs({0})",
    "divide": "{0} / {1}",
    "pow": "pow({0}, {1})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "logaddexp": "{0} == {1} ? {0} + 0.6931471805599453 : fmax({0}, {1}) + log1p(exp(-fabs({0} - {1})))",  # ln 2
}
_ON_REALS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "negative": "-{0}",
    "square": "{0} * {0}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "logical_and": "{0} && {1}",
    "logical_or": "{0} || {1}",
    "logical_not": "!{0}",
}
_FORMULAS = _ON_FLOATS | _ON_REALS


class _TracedArray:
    """A variable of the kernel. Its operators add lines to the trace."""

    # The arrays of NumPy and CuPy then leave their operators to these.
    __array_ufunc__ = None
    __array_priority__ = 1000

    def __init__(self, trace: "_Trace", name: str, dtype: np.dtype) -> None:
        self.trace = trace
        self.name = name
        self.dtype = dtype

    def __bool__(self) -> bool:
        raise TypeError("a traced array has no values to branch on")

    def _apply(self, operation: str, *other: Any, swapped: bool = False) -> "_TracedArray":
        """Record an `operation` on this array and any `other` operand, which comes first if `swapped`."""
        return self.trace.apply(operation, *((*other, self) if swapped else (self, *other)))

    __add__ = __radd__ = partialmethod(_apply, "add")
    __mul__ = __rmul__ = partialmethod(_apply, "multiply")
    __and__ = __rand__ = partialmethod(_apply, "bitwise_and")
    __or__ = __ror__ = partialmethod(_apply, "bitwise_or")
    __sub__ = partialmethod(_apply, "subtract")
    __rsub__ = partialmethod(_apply, "subtract", swapped=True)
    __truediv__ = partialmethod(_apply, "divide")
    __rtruediv__ = partialmethod(_apply, "divide", swapped=True)
    __rpow__ = partialmethod(_apply, "pow", swapped=True)
    __gt__ = partialmethod(_apply, "greater")
    __ge__ = partialmethod(_apply, "greater_equal")
    __lt__ = partialmethod(_apply, "less")
    __le__ = partialmethod(_apply, "less_equal")
    __eq__ = partialmethod(_apply, "equal")
    __ne__ = partialmethod(_apply, "not_equal")
    __neg__ = partialmethod(_apply, "negative")
    __abs__ = partialmethod(_apply, "abs")

    def __pow__(self, power: Any) -> "_TracedArray":
        return self._apply("square") if type(power) is int and power == 2 else self._apply("pow", power)

    def __invert__(self) -> "_TracedArray":
        return self.trace.line("!{0}" if self.dtype == bool else "~{0}", [self], [self.dtype], self.dtype)


class _Trace:
    """The arguments and the lines of one kernel. What it cannot follow raises TypeError."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self.arguments: list[Any] = []
        self.lines: list[str] = []

    def argument(self, x: Any) -> _TracedArray:
        """Add a CuPy array or a NumPy number to the kernel's arguments."""
        if not isinstance(x, self._cupy.ndarray | np.generic) or x.dtype not in _C_TYPES:
            raise TypeError(f"a kernel cannot take {type(x).__name__}")
        self.arguments.append(x)
        return _TracedArray(self, f"in{len(self.arguments) - 1}", x.dtype)

    def line(self, formula: str, operands: Sequence[Any], types: Sequence[DType], result: DType) -> _TracedArray:
        """Add a line that puts the `operands`, cast to their `types`, into a `formula` whose type is `result`."""
        if any(dtype not in _C_TYPES for dtype in (*types, result)):
            raise TypeError(f"a kernel cannot compute in {types} and {result}")
        terms = []
        for x, dtype in zip(operands, types, strict=True):
            traced = x if isinstance(x, _TracedArray) else self.argument(dtype.type(x) if np.isscalar(x) else x)
            terms.append(f"(({_C_TYPES[dtype]}){traced.name})")
        name = f"v{len(self.lines)}"
        self.lines.append(f"const {_C_TYPES[result]} {name} = {formula.format(*terms)};")
        return _TracedArray(self, name, result)

    def apply(self, operation: str, *operands: Any) -> _TracedArray:
        """Add one of the `_FORMULAS`, with NumPy's rules for the types."""
        given = tuple(type(x) if type(x) in (int, float) else np.result_type(_type_or_number(x)) for x in operands)
        *types, result = getattr(np, operation).resolve_dtypes((*given, None))
        if operation in _ON_FLOATS and types[0].kind != "f":
            raise TypeError(f"{operation} is fused only for floats")
        return self.line(_FORMULAS[operation], operands, types, result)

    def where(self, condition: Any, x: Any, y: Any) -> _TracedArray:
        """Add a choice between `x` and `y`."""
        dtype = np.result_type(_type_or_number(x), _type_or_number(y))
        return self.line("{0} ? {1} : {2}", (condition, x, y), (np.dtype(bool), dtype, dtype), dtype)

    def astype(self, x: Any, dtype: DType, copy: bool = True) -> _TracedArray:
        """Add a cast."""
        return self.line("{0}", [x], [np.dtype(dtype)], np.dtype(dtype))

    def clip(self, x: Any, min: Any = None, max: Any = None) -> _TracedArray:
        """Add a clip to those of the bounds that are given."""
        raised = x if min is None else self.apply("maximum", x, min)
        return self.astype(raised if max is None else self.apply("minimum", raised, max), x.dtype)

    def full_like(self, x: Any, fill_value: Any) -> _TracedArray:
        """Add a constant of the type of `x`."""
        return self.astype(fill_value, x.dtype)

    zeros_like = partialmethod(full_like, fill_value=0)
    ones_like = partialmethod(full_like, fill_value=1)


def _type_or_number(x: Any) -> Any:
    """What NumPy's rules for types need of an operand. Python's numbers stay, since they adapt to the others."""
    return getattr(x, "dtype", x)


@cache
def traceable_namespace(xp: Namespace) -> Namespace:
    """A copy of CuPy's array-API namespace, whose elementwise functions also take traced arrays."""

    def dispatch(name: str, *operands: Any, **options: Any) -> Any:
        for x in operands:
            if isinstance(x, _TracedArray):
                record = partial(x.trace.apply, name) if name in _FORMULAS else getattr(x.trace, name)
                return record(*operands, **options)
        return getattr(xp, name)(*operands, **options)

    namespace = ModuleType(xp.__name__)
    vars(namespace).update(vars(xp))
    for name in (*_FORMULAS, "where", "astype", "clip", "full_like", "zeros_like", "ones_like"):
        setattr(namespace, name, partial(dispatch, name))
    return namespace


@lru_cache(maxsize=512)
def _kernel(cupy: Any, inputs: tuple[np.dtype, ...], outputs: tuple[np.dtype, ...], body: str) -> Any:
    """CuPy's kernel for a trace. It is compiled, or read from CuPy's cache, when first launched."""
    reads = ", ".join(f"{dtype.name} in{i}" for i, dtype in enumerate(inputs))
    writes = ", ".join(f"{dtype.name} out{i}" for i, dtype in enumerate(outputs))
    return cupy.ElementwiseKernel(reads, writes, body, "pointwise")


def fused_call(cupy: Any, function: Callable[..., Any], arrays: Sequence[Array]) -> Any:
    """``function(*arrays)`` in one launch, or step by step if it does what a trace cannot follow."""
    trace = _Trace(cupy)
    try:
        returned = function(*map(trace.argument, arrays))
        results = returned if isinstance(returned, tuple) else (returned,)
        stores = [f"out{i} = {result.name};" for i, result in enumerate(results)]
    except Exception:  # A mistake in the function is raised again, on real arrays.
        return function(*arrays)
    inputs = tuple(x.dtype for x in trace.arguments)
    outputs = tuple(result.dtype for result in results)
    written = _kernel(cupy, inputs, outputs, "\n".join(trace.lines + stores))(*trace.arguments)
    return (written,) if isinstance(returned, tuple) and len(results) == 1 else written
