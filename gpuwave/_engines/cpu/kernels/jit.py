"""Have Numba translate the kernels' functions to LLVM code, and no further.

`numba.njit` would optimise each function and make machine code of it, and then do both again within every caller. That
is most of the time that a kernel takes to compile. Here they are done once for the whole kernel, by `linker`.
"""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from numba import extending, types
from numba.core import cgutils, compiler, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import FastMathOptions
from numba.core.registry import cpu_target

from gpuwave._engines.cpu.target import Target

TARGET: ContextVar[Target] = ContextVar("TARGET")  # what is being compiled for
# Numba's passes for what no kernel has: array expressions, closures, `with`, and memory to free. They take a fifth of
# its time all the same.
_NEEDLESS_PASSES = (
    "nopython_rewrites",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "dead_branch_prune",
    "with_lifting",
    "ir_legalization",
)
# Numba's annotations count the typing context among an intrinsic's arguments, which callers do not pass.
intrinsic: Any = extending.intrinsic


class Library(JITCodeLibrary):
    """What Numba writes a function into. It keeps the LLVM code as it comes, and the libraries that this calls."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.texts: list[str] = []
        self.callees: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)


class Translation(NamedTuple):
    """A function as LLVM code."""

    signature: Any
    descriptor: Any  # what Numba needs to call it
    library: Library


class _TypingContext(typing.Context):
    """Numba's type inference, which remembers the type of each call. Kernels make the same few again and again."""

    def __init__(self) -> None:
        super().__init__()
        self._signatures: dict[tuple, Any] = {}

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        key = func, *args, *dict(kws).items()
        if key not in self._signatures:
            self._signatures[key] = super().resolve_function_type(func, args, kws)
        return self._signatures[key]


_TYPING_CONTEXT = _TypingContext()


class _Pipeline(compiler.CompilerBase):
    """Numba's usual passes, less the `_NEEDLESS_PASSES`."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [(step, text) for step, text in passes.passes if step.name() not in _NEEDLESS_PASSES]
        passes.finalize()
        return [passes]


@dataclass(frozen=True)
class Source:
    """A Python function that Numba can translate. It must not allocate memory."""

    function: Callable[..., Any]
    is_inlined: bool = False
    fastmath: frozenset[str] = frozenset()  # LLVM's flags

    def translated(self, argument_types: tuple) -> Translation:
        """Its LLVM code, for arguments of these types and the present `TARGET`."""
        return _translated(self, argument_types, TARGET.get())


@cache
def _translated(source: Source, argument_types: tuple, target: Target) -> Translation:
    """`Source.translated`, which is done once for each `target`."""
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.forceinline = source.is_inlined
    flags.fastmath = FastMathOptions(set(source.fastmath))
    contexts = _TYPING_CONTEXT, cpu_target.target_context
    library = Library(source.function.__name__)
    result = compiler.compile_extra(*contexts, source.function, argument_types, None, flags, {}, library, _Pipeline)
    return Translation(result.signature, result.fndesc, library)


def kernel(function: Callable[..., None], fastmath: set[str] | None = None) -> Source:
    """Decorate a function that Python calls, through a `compiled.Kernel`."""
    return Source(function, fastmath=frozenset(fastmath or ()))


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a function that only kernels call, for LLVM to inline."""
    return _callable_from_kernels(Source(function, is_inlined=True))


def routine(function: Callable[..., Any]) -> Any:
    """Decorate a larger function that only kernels call."""
    return _callable_from_kernels(Source(function))


def _callable_from_kernels(source: Source) -> Any:
    """An intrinsic that calls the translation of `source` for the types of its arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        callee = source.translated(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.descriptor, signature, args)

    def call(typing_context: Any, *argument_types: Any) -> Any:
        return source.translated(argument_types).signature, emit

    # Numba matches a call's arguments to the parameters that an intrinsic shows.
    typing_context, _ = inspect.signature(call).parameters.values()
    parameters = inspect.signature(source.function).parameters.values()
    vars(call)["__signature__"] = inspect.Signature([typing_context, *parameters])
    call.__name__ = source.function.__name__
    return intrinsic(call)


def _attribute_setter(*attributes: str) -> Any:
    """An intrinsic that sets LLVM's `attributes` on the function that calls it."""

    @intrinsic
    def mark(typing_context: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            for attribute in attributes:
                builder.function.attributes.add(attribute)
            return context.get_dummy_value()

        return types.void(), emit

    return mark


# Called within a routine, the first keeps LLVM from inlining it, and the second also from unrolling its loops. Either
# would take seconds.
keep_apart = _attribute_setter("noinline")
keep_small = _attribute_setter("noinline", "optsize")
