"""Let tensors and eager JAX arrays reach the tuned engines: they are lent to NumPy or CuPy, with no copy."""

import sys
from collections.abc import Callable, Iterator
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

from gpuwave._engines.foreign import library_of
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.select import engine_for

Function = TypeVar("Function", bound=Callable[..., Any])
_LONGEST_BRANCH = 256  # the bands of one level in eight dimensions


def bridged(function: Function) -> Function:
    """Decorate a public function so that it runs on lent arrays, and gives back arrays of the caller's library.

    The first argument decides. If any tensor cannot be lent, all are passed on as they are.
    """

    def through_bridge(*args: Any, **options: Any) -> Any:
        """Lend the arguments, call the function, and take its results back."""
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

        with library.on_stream_of(like):
            engine = engine_for(library.lend(like))
            try:
                return _call_on_lent(function, args, options, library, like, engine)
            finally:
                engine.release_memory()  # The caller's library has a pool of its own, and cannot use CuPy's.

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if "torch._dynamo" in sys.modules:  # torch.compile must call our kernels, not trace the code around them.
            return sys.modules["torch"].compiler.disable(through_bridge)(*args, **options)
        if "torch" in sys.modules or "jax" in sys.modules:
            return through_bridge(*args, **options)
        return function(*args, **options)

    return cast(Function, call)


def _call_on_lent(
    function: Callable[..., Any], args: tuple, options: dict[str, Any], library: ModuleType, like: Any, engine: Engine
) -> Any:
    """Call the `function` on lent arrays, which the `engine` serves. The results become arrays `like` that one."""

    def lend(argument: Any) -> Any:
        return _mapped(argument, lambda x: library.lend(x) if library_of(x) else x)

    result = function(*map(lend, args), **{name: lend(value) for name, value in options.items()})
    if (out := options.get("out")) is not None:
        return out
    taken = iter(library.take([engine.unpooled(x) for x in _leaves(result) if hasattr(x, "shape")], like))
    return _mapped(result, lambda x: next(taken) if hasattr(x, "shape") else x)


def _is_callers_method(argument: Any) -> bool:
    """Whether `argument` is a `Method` that holds tensors, or may compute with them, as a subclass or `Oracle` may."""
    if not hasattr(argument, "removed"):
        return False
    is_ours = type(argument).__module__.startswith("gpuwave.") and not hasattr(argument, "clean")
    return not is_ours or any(map(library_of, _leaves(vars(argument))))


def _is_branch(tree: Any) -> bool:
    """Whether `tree` is a container of coefficients. A long list is data, not a list of levels."""
    return type(tree) in (dict, list, tuple) and len(tree) <= _LONGEST_BRANCH


def _leaves(tree: Any) -> Iterator[Any]:
    """Everything in nested lists, tuples and dicts, in order."""
    if not _is_branch(tree):
        yield tree
        return
    for branch in tree.values() if isinstance(tree, dict) else tree:
        yield from _leaves(branch)


def _mapped(tree: Any, function: Callable[[Any], Any]) -> Any:
    """The same nesting of lists, tuples and dicts, with `function` applied to each leaf."""
    if not _is_branch(tree):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _mapped(branch, function) for key, branch in tree.items()}
    return type(tree)(_mapped(branch, function) for branch in tree)
