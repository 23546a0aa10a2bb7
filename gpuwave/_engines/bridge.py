"""Let tensors and eager JAX arrays reach the tuned engines: they are lent to NumPy or CuPy, with no copy."""

import sys
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

from gpuwave._engines.foreign import library_of

Function = TypeVar("Function", bound=Callable[..., Any])


def bridged(function: Function) -> Function:
    """Run a public function on lent arrays, if its first argument is made of such, and give back their library's."""

    def through_bridge(*args: Any, **options: Any) -> Any:
        first = args[0] if args else options.get("data", options.get("coeffs"))
        like: Any = next((leaf for leaf in _leaves(first) if library_of(leaf)), None)
        library = library_of(like)
        if library is None:
            return function(*args, **options)
        leaves = [leaf for argument in (*args, *options.values()) for leaf in _leaves(argument)]
        foreign = [leaf for leaf in leaves if library_of(leaf)]
        lendable = all(library_of(x) is library and library.can_lend(x) and x.device == like.device for x in foreign)
        out = options.get("out")
        # A method of the caller's own may compute with the caller's library.
        if not lendable or any(map(_is_callers_method, leaves)) or not (out is None or library.can_fill(out)):
            return function(*args, **options)

        def lend(argument: Any) -> Any:
            return _mapped(argument, lambda x: library.lend(x) if library_of(x) else x)

        with library.on_stream_of(like):
            result = function(*map(lend, args), **{name: lend(value) for name, value in options.items()})
            if out is not None:
                return out
            taken = iter(library.take([x for x in _leaves(result) if hasattr(x, "shape")], like))
            return _mapped(result, lambda x: next(taken) if hasattr(x, "shape") else x)

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if "torch._dynamo" in sys.modules:  # torch.compile must call our kernels, not trace the code around them.
            return sys.modules["torch"].compiler.disable(through_bridge)(*args, **options)
        if "torch" in sys.modules or "jax" in sys.modules:
            return through_bridge(*args, **options)
        return function(*args, **options)

    return cast(Function, call)


def _is_callers_method(argument: Any) -> bool:
    is_method = hasattr(argument, "removed")
    return is_method and (not type(argument).__module__.startswith("gpuwave.") or hasattr(argument, "clean"))


def _is_branch(tree: Any) -> bool:
    """A long list is data, not a list of levels."""
    return type(tree) in (dict, list, tuple) and len(tree) <= 256


def _leaves(tree: Any) -> Iterator[Any]:
    if not _is_branch(tree):
        yield tree
        return
    for branch in tree.values() if isinstance(tree, dict) else tree:
        yield from _leaves(branch)


def _mapped(tree: Any, function: Callable[[Any], Any]) -> Any:
    if not _is_branch(tree):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _mapped(branch, function) for key, branch in tree.items()}
    return type(tree)(_mapped(branch, function) for branch in tree)
