"""Moves, loads, stores and atomics. An address is a host address, except in shared memory, where it is an offset."""

from tests.gpusim.ptx.instruction import Code, Instruction, bits, c_name, c_type, raw, split_list, translates

_SPACES = ("global", "shared", "local", "const", "param")
# Only one thread runs at a time, so ordering and caching make no difference.
_HINTS = "nc ca cg cs lu cv wb wt weak volatile relaxed acquire release acq_rel sc cta gl gpu sys"
_ACCESS_MODIFIERS = f"{' '.join(_SPACES)} {_HINTS} v2 v4"
_ATOMICS = {
    "add": "old + {0}",
    "min": "old < {0} ? old : {0}",
    "max": "old > {0} ? old : {0}",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "inc": "old >= {0} ? 0 : old + 1",
    "dec": "old == 0 || old > {0} ? {0} : old - 1",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}


@translates("mov")
def _move(op: Instruction) -> Code:
    """A list on either side packs or unpacks equal parts, the lowest first."""
    targets, sources = (split_list(operand) for operand in op.operands)
    width = bits(op.type) // max(len(targets), len(sources))
    if len(sources) > 1:
        text = op.write(" | ".join(f"(u64)(u{width}){raw(s)} << {n * width}" for n, s in enumerate(sources)), "u64")
    elif len(targets) > 1:
        parts = (f"{c_name(t)} = (u{width})(whole >> {n * width});" for n, t in enumerate(targets) if t != "_")
        text = f"{{ u64 whole = {raw(sources[0])}; {' '.join(parts)} }}"
    else:
        text = f"{c_name(targets[0])} = {raw(sources[0])}{' & 1' if op.type == 'pred' else ''};"
    return Code(text, free=True)


@translates("cvta", modifiers=f"to {' '.join(_SPACES)}")
def _convert_address(op: Instruction) -> Code:
    shift = f" {'-' if op.has('to') else '+'} (u64)sim_shared" if op.has("shared") else ""
    return Code(op.write(op.read(1) + shift), free=True)


@translates("ld", "ldu", modifiers=_ACCESS_MODIFIERS)
def _load(op: Instruction) -> Code:
    targets = split_list(op.operands[0])
    reads = " ".join(f"{c_name(target)} = at[{n}];" for n, target in enumerate(targets) if target != "_")
    return _access(op, "load", op.operands[1], len(targets), reads)


@translates("st", modifiers=_ACCESS_MODIFIERS)
def _store(op: Instruction) -> Code:
    sources = split_list(op.operands[1])
    writes = " ".join(f"at[{n}] = {raw(source)};" for n, source in enumerate(sources))
    return _access(op, "store", op.operands[0], len(sources), writes)


@translates("atom", "red", modifiers=f"global shared noftz {_HINTS} {' '.join(_ATOMICS)}")
def _atomic(op: Instruction) -> Code:
    """`red` is `atom` without a result."""
    place, element = 1 if op.opcode == "atom" else 0, c_type(op.type)
    values = [op.read(index) for index in range(place + 1, len(op.operands))]
    pointer = _pointer(op, op.operands[place], bits(op.type) // 8)
    update = _ATOMICS[op.which(_ATOMICS)].format(*values)
    result = op.write("old") if place and op.operands[0] != "_" else ""
    return Code(f"{{ {element} *at = {pointer}, old = *at; *at = {update}; {result} }}", {"atomics": 1})


@translates("membar", "fence", "prefetch", modifiers=f"global local {_HINTS}")
def _no_effect(op: Instruction) -> Code:
    return Code(";")


def _access(op: Instruction, direction: str, operand: str, elements: int, statements: str) -> Code:
    size, space = elements * bits(op.type) // 8, op.which(_SPACES)
    element = op.type if op.type.startswith("s") else f"u{bits(op.type)}"
    if not space:
        statements += f" count_generic_{direction}((u64)at, {size});"
    work = {
        "global": {f"global_{direction}s": 1, f"global_{direction}_bytes": size},
        "shared": {f"shared_{direction}s": 1},
        "const": {"constant_loads": 1},
        "local": {"local_accesses": 1},
    }.get(space, {})
    return Code(f"{{ {element} *at = {_pointer(op, operand, size)}; {statements} }}", work, free=space == "param")


def _pointer(op: Instruction, operand: str, size: int) -> str:
    """For an operand such as `[%rd1+-4]`."""
    base, _, offset = operand.strip("[]").partition("+")
    address = f"{raw(base.strip())} + ({offset or 0})"
    if op.has("param"):
        return f"(void *)({address})"
    site = "__COUNTER__ + 1" if op.which(("global", "shared")) and op.opcode not in ("atom", "red") else "UNTRACED"
    return f"{'shared' if op.has('shared') else 'checked'}_address(thread, {site}, {address}, {size})"
