"""Split the PTX that NVRTC writes into variables, functions and statements."""

import re
from dataclasses import dataclass, field
from math import prod

from tests.gpusim.errors import UnsupportedPtxError
from tests.gpusim.ptx.instruction import Instruction, bits, split_list

_IGNORED = re.compile(
    r"""^\s*\.(?:version|target|address_size|file|loc)\b[^\n]*
      | \.section\s+\.debug\w+\s*\{[^}]*\}
      | \.pragma[^;]*;
      | //[^\n]*""",
    re.MULTILINE | re.VERBOSE,
)
_TOKEN = re.compile(
    r"""\s*(?: (?P<brace>[{}])
             | (?P<table>[\w$]+)\s*:\s*\.branchtargets(?P<targets>[^;]*);
             | (?P<label>[\w$]+)\s*:(?!:)
             | (?P<header>(?:\.(?:visible|weak|extern)\s+)?\.(?:entry|func)[^{;]*)(?P<end>[{;])
             | (?P<statement>[^;]+); )""",
    re.VERBOSE,
)
_VARIABLE = re.compile(
    r"""(?:\.(?:visible|weak|common|extern)\s+)?
        \.(?P<space>shared|local|global|const|param)\s+
        (?:\.align\s+(?P<alignment>\d+)\s+)?
        \.(?P<type>[bsuf]\d+)\s+(?P<name>[\w$]+)\s*
        (?:\[(?P<length>\d*)\])?
        (?:\s*=\s*(?P<values>.*))?""",
    re.DOTALL | re.VERBOSE,
)


@dataclass(frozen=True)
class Variable:
    name: str
    space: str
    type: str
    length: int  # 0 for dynamic shared memory
    alignment: int
    values: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.length * bits(self.type) // 8


@dataclass(frozen=True)
class Registers:
    names: tuple[str, ...]


@dataclass(frozen=True)
class Label:
    name: str


@dataclass(frozen=True)
class JumpTable:
    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Brace:
    text: str


Statement = Instruction | Variable | Registers | Label | JumpTable | Brace


@dataclass
class Function:
    name: str
    is_kernel: bool
    parameters: list[str]  # the result comes first, if there is one
    max_threads: int | None  # from __launch_bounds__
    body: list[Statement] = field(default_factory=list)

    @property
    def instructions(self) -> list[Instruction]:
        return [statement for statement in self.body if isinstance(statement, Instruction)]


@dataclass
class Module:
    variables: list[Variable] = field(default_factory=list)  # the shared variables of its functions too
    functions: dict[str, Function] = field(default_factory=dict)


def parse(ptx: str) -> Module:
    module, depth = Module(), 0
    body: list[Statement] = []
    for token in _TOKEN.finditer(_IGNORED.sub("", ptx).rstrip()):
        if token["header"]:
            if token["end"] == "{":  # otherwise it is only declared
                function = _function(token["header"])
                module.functions[function.name] = function
                body, depth = function.body, 1
        elif token["brace"]:
            depth += 1 if token["brace"] == "{" else -1
            if depth:
                body.append(Brace(token["brace"]))
        elif token["table"]:
            body.append(JumpTable(token["table"], split_list(token["targets"])))
        elif token["label"]:
            body.append(Label(token["label"]))
        else:
            statement = _statement(token["statement"].strip())
            if isinstance(statement, Variable) and statement.space not in ("local", "param"):
                module.variables.append(statement)
            else:
                body.append(statement)
    return module


def _function(header: str) -> Function:
    kind, name = re.findall(r"\.(entry|func)\s*(?:\([^)]*\))?\s*([\w$]+)", header)[0]
    parameters = re.findall(r"\.param[^,)]*?([\w$]+)(?:\[\d+\])?\s*[,)]", header)
    bounds = re.search(r"\.(?:maxntid|reqntid)\s+([\d,\s]+)", header)
    return Function(name, kind == "entry", parameters, prod(map(int, split_list(bounds[1]))) if bounds else None)


def _statement(text: str) -> Statement:
    if not text.startswith("."):
        return Instruction.parse(text)
    if registers := re.fullmatch(r"\.reg\s*\.\w+\s+([^.]*)", text):
        return Registers(tuple(name for item in split_list(registers[1]) for name in _register_names(item)))
    if found := _VARIABLE.fullmatch(text):
        length = 1 if found["length"] is None else int(found["length"] or 0)
        alignment = int(found["alignment"] or bits(found["type"]) // 8)
        values = split_list(found["values"] or "")
        return Variable(found["name"], found["space"], found["type"], length, alignment, values)
    raise UnsupportedPtxError(f"the PTX directive '{' '.join(text.split())}' is not supported")


def _register_names(item: str) -> list[str]:
    """`%r<3>` declares %r0, %r1 and %r2."""
    prefix, _, count = item.partition("<")
    return [f"{prefix}{number}" for number in range(int(count.rstrip(">")))] if count else [item]
