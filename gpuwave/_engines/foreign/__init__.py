"""PyTorch and JAX. Each has a module with the same functions, which is imported when one of its arrays turns up.

``can_lend(x)`` says whether `x` is plain memory that a tuned engine can read, and ``can_fill(x)`` whether it can also
write to it. ``lend(x)`` is that memory as an array of NumPy or CuPy, to be used within ``on_stream_of(x)``, and
``take(arrays, like)`` is the way back. ``engine_for(x)`` serves the arrays that cannot be lent.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


def library_of(x: Any) -> ModuleType | None:
    """The module here that serves `x`; None if it is neither a tensor nor a JAX array."""
    if isinstance(x, getattr(sys.modules.get("torch"), "Tensor", ())):
        return import_module(f"{__name__}.tensors")
    if isinstance(x, getattr(sys.modules.get("jax"), "Array", ())):
        return import_module(f"{__name__}.jax_arrays")
    return None
