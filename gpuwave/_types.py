"""Type names shared by every layer."""

from typing import Any, TypeAlias

# The array API standard has no protocol for its arrays, dtypes or namespaces yet.
Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any

Shape: TypeAlias = tuple[int, ...]
Window: TypeAlias = tuple[slice, ...]
