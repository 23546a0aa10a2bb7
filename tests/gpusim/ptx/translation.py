"""Turn a PTX module into one C file, with a function for each kernel that runs one thread and counts its work."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tests.gpusim.errors import UnsupportedPtxError
from tests.gpusim.ptx import control, floats, integers, memory, predicates  # noqa: F401 (they register the translators)
from tests.gpusim.ptx.instruction import SPECIAL_REGISTERS, Code, Instruction, bits, c_name, raw, translator_for
from tests.gpusim.ptx.parser import Brace, Function, JumpTable, Label, Module, Registers, Variable, parse


@dataclass(frozen=True)
class KernelInfo:
    cooperative: bool  # whether its threads wait for each other
    max_threads: int | None
    static_shared_bytes: int


@dataclass(frozen=True)
class Translation:
    source: str
    kernels: dict[str, KernelInfo]
    variable_sizes: dict[str, int]  # of those in global and constant memory


def translate(ptx: str) -> Translation:
    module = parse(ptx)
    codes = {name: _translate_instructions(function, module) for name, function in module.functions.items()}
    lines = ['#include "kernel.h"', *map(_declaration, module.variables)]
    lines += [f"{_signature(function)};" for function in module.functions.values()]
    kernels = {}
    for name, function in module.functions.items():
        lines += [f"{_signature(function)} {{", "bool carry = false;"]
        if function.is_kernel:
            reached = _reached_from(function, module)
            offsets, shared_bytes = _shared_layout(reached, module)
            cooperative = any(code.waits for other in reached for code in codes[other.name].values())
            kernels[name] = KernelInfo(cooperative, function.max_threads, shared_bytes)
            lines += [f"{c_name(variable)} = {offset};" for variable, offset in offsets.items()]
            lines += [f"void *{c_name(p)} = sim_launch.arguments[{n}];" for n, p in enumerate(function.parameters)]
        lines += [*_body(function, codes[name]), "}"]
    sizes = {variable.name: variable.size for variable in module.variables if variable.space != "shared"}
    return Translation("\n".join(lines), kernels, sizes)


def _translate_instructions(function: Function, module: Module) -> dict[Instruction, Code]:
    registers = {name for statement in function.body if isinstance(statement, Registers) for name in statement.names}
    registers.update(SPECIAL_REGISTERS)
    codes = {}
    for op in function.instructions:
        try:
            codes[op] = _translate_instruction(op, function, module, registers)
        except NotImplementedError as error:
            what = f"{error} in " if error.args else ""
            raise UnsupportedPtxError(
                f"{what}the PTX instruction '{op.mnemonic}' is not supported (in {function.name}: {op.text})"
            ) from None
    return codes


def _translate_instruction(op: Instruction, function: Function, module: Module, registers: set[str]) -> Code:
    translator = translator_for(op)
    if translator is None or (op.opcode == "exit" and not function.is_kernel):
        raise NotImplementedError
    if unknown := set(re.findall(r"%[\w.$]+", op.text)) - registers:
        raise NotImplementedError(f"the register {min(unknown)}")
    if op.opcode == "call" and control.callee(op) not in (*module.functions, *control.ABORTING_CALLS):
        raise NotImplementedError(f"the function {control.callee(op)}")
    return translator(op)


def _signature(function: Function) -> str:
    if function.is_kernel:
        return f"void {c_name(function.name)}(Thread *thread)"
    parameters = "".join(f", void *{c_name(parameter)}" for parameter in function.parameters)
    return f"static void {c_name(function.name)}(Thread *thread{parameters})"


def _declaration(variable: Variable) -> str:
    name = c_name(variable.name)
    if variable.space == "shared":
        return f"static u64 {name};"  # its offset, which each kernel sets
    values = ", ".join(raw(re.sub(r"generic\((.*)\)", r"\1", value)) for value in variable.values)
    array = f"u{bits(variable.type)} {name}[{variable.length}] __attribute__((aligned({variable.alignment})))"
    return f"{array} = {{{values}}};" if values else f"{array};"


def _body(function: Function, codes: Mapping[Instruction, Code]) -> Iterator[str]:
    """For speed, the work of each straight run of instructions is added in one go, at its end."""
    pending: Counter[str] = Counter()

    def flush() -> str:
        text = _counting(pending)
        pending.clear()
        return text

    for statement in function.body:
        match statement:
            case Brace(text):
                yield text
            case Label(name):
                yield f"{flush()} {c_name(name)}:;"
            case JumpTable(name, labels):
                yield f"static void *{c_name(name)}[] = {{{', '.join(f'&&{c_name(label)}' for label in labels)}}};"
            case Registers(names):
                yield f"u64 {', '.join(map(c_name, names))};"
            case Variable():
                yield _declaration(statement)
            case Instruction(guard=guard):
                code = codes[statement]
                pending["instructions"] += not code.free  # even if its guard is false, as it is still issued
                if statement.opcode in control.JUMPS:
                    yield flush()
                if guard:
                    yield f"if ({raw(guard)}) {{ {_counting(code.work)} {code.text} }}"
                else:
                    pending.update(code.work)
                    yield code.text
    yield flush()


def _counting(work: Mapping[str, int]) -> str:
    owners = {name: "thread->" if name == "instructions" else "sim_launch.work." for name in work}
    return " ".join(f"{owners[name]}{name} += {amount};" for name, amount in work.items() if amount)


def _reached_from(kernel: Function, module: Module) -> list[Function]:
    """The kernel, and all that it calls."""
    reached = [kernel]
    for function in reached:
        called = {control.callee(op) for op in function.instructions if op.opcode == "call"}
        reached += [other for name, other in module.functions.items() if name in called and other not in reached]
    return reached


def _shared_layout(functions: list[Function], module: Module) -> tuple[dict[str, int], int]:
    """The offsets of the shared variables that the functions use, and where dynamic shared memory starts."""
    names = {name for function in functions for op in function.instructions for name in re.findall(r"[\w$]+", op.text)}
    used = [variable for variable in module.variables if variable.space == "shared" and variable.name in names]
    offsets, end = {}, 0
    # The dynamic ones have no size, so they all start after the others.
    for variable in sorted(used, key=lambda variable: (not variable.size, -variable.alignment)):
        offsets[variable.name] = end + -end % variable.alignment
        end = offsets[variable.name] + variable.size
    return offsets, end
