"""Make machine code of a kernel: give it an entry that `compiled.Kernel` can call, link it, and optimise it."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import count
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from gpuwave._engines.cpu.arguments import ARRAY_FIELDS, ENTRY, Signature
from gpuwave._engines.cpu.kernels.jit import TARGET, Library, Translation
from gpuwave._engines.cpu.target import Target, native_llvm

_WORD = ir.IntType(64)


def object_code(module: str, name: str, signature: Signature, target: Target) -> bytes:
    """The object file of the kernel called `name` in a `module` of this package. It needs only C's library."""
    with global_compiler_lock, _without_garbage_collection():
        TARGET.set(target)
        source = getattr(import_module(f"{__package__}.{module}"), name)
        kernel = source.translated(_numba_type(signature).types)
        linked = _linked(_entry_to(kernel), kernel.library)
        machine = target.machine()
        _optimise(linked, machine)
        return machine.emit_object(linked)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A context without Python's collections, which would go through Numba's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _numba_type(signature: Any) -> Any:
    """Numba's type for a `Signature`, or for one entry of it."""
    if isinstance(signature, type):
        return types.boolean if signature is bool else types.int64
    if isinstance(signature[-1], bool):
        dtype, ndim, is_contiguous = signature
        return types.Array(numba.from_dtype(dtype), ndim, "C" if is_contiguous else "A")
    return types.BaseTuple.from_types([_numba_type(entry) for entry in signature])


def _entry_to(kernel: Translation) -> Any:
    """An LLVM module with the function `ENTRY`. That takes the words of `arguments.packed`, and returns a status."""
    context = cpu_target.target_context
    module = context.create_module(ENTRY)
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()]), ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    words = (_word_at(builder, entry.args[0], i) for i in count())
    arguments = [_unpacked(context, builder, kind, words) for kind in kernel.signature.args]
    status, _ = context.call_internal_no_propagate(builder, kernel.descriptor, kernel.signature, arguments)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


def _word_at(builder: Any, words: Any, index: int) -> Any:
    """Emit ``words[index]``."""
    return builder.load(builder.gep(words, [_WORD(index)]))


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the argument of Numba's type `kind`, from the next of the `words`."""
    if isinstance(kind, types.Tuple | types.UniTuple):
        return context.make_tuple(builder, kind, [_unpacked(context, builder, entry, words) for entry in kind.types])
    if not isinstance(kind, types.Array):
        return builder.icmp_signed("!=", next(words), _WORD(0)) if kind == types.boolean else next(words)
    fields = builder.inttoptr(builder.add(next(words), _WORD(ARRAY_FIELDS)), _WORD.as_pointer())
    data, _, shape, strides = (builder.inttoptr(_word_at(builder, fields, i), _WORD.as_pointer()) for i in range(4))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(data, array.data.type),
        shape=[_word_at(builder, shape, axis) for axis in range(kind.ndim)],
        strides=[_word_at(builder, strides, axis) for axis in range(kind.ndim)],
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return array._getvalue()


def _linked(entry: Any, library: Library) -> Any:
    """One module with the `entry`, the kernel's `library` and all that it calls. Only the entry is exported."""
    llvm = native_llvm()
    linked = llvm.parse_assembly(str(entry))
    for text in _sources(library, set()):
        module = llvm.parse_assembly(text)
        for symbol in _definitions(module):
            if symbol.linkage == llvm.Linkage.external:
                symbol.linkage = "weak_odr"  # Numba's own libraries each bring a copy of what they call.
        linked.link_in(module)
    for symbol in _definitions(linked):
        if symbol.name != ENTRY:
            symbol.linkage = "internal"
    linked.verify()
    return linked


def _sources(library: Any, visited: set) -> Iterator[str]:
    """The LLVM code of a library and of all that it calls, but for those `visited` already."""
    if library in visited:
        return
    visited.add(library)
    if not isinstance(library, Library):
        yield library.get_llvm_str()
        return
    yield from library.texts
    for callee in library.callees:
        yield from _sources(callee, visited)


def _definitions(module: Any) -> list[Any]:
    """The functions and the variables that a module defines."""
    return [symbol for symbol in (*module.functions, *module.global_variables) if not symbol.is_declaration]


def _optimise(module: Any, machine: Any) -> None:
    """Run LLVM's usual passes on a module. The loops that need unrolling come unrolled, and -O3 gains nothing."""
    llvm = native_llvm()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False
    options.loop_vectorization = True
    options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
