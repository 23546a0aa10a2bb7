"""Comparisons and selection."""

from tests.gpusim.ptx.instruction import Code, Instruction, c_name, raw, translates

_ORDERINGS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_COMPARISONS = {
    **{name: f"{{0}} {symbol} {{1}}" for name, symbol in _ORDERINGS.items()},
    **{f"{name}u": f"{{0}} {symbol} {{1}} || isunordered({{0}}, {{1}})" for name, symbol in _ORDERINGS.items()},
    "ne": "{0} < {1} || {0} > {1}",
    "neu": "{0} != {1}",
    "lo": "{0} < {1}",
    "ls": "{0} <= {1}",
    "hi": "{0} > {1}",
    "hs": "{0} >= {1}",
    "num": "!isunordered({0}, {1})",
    "nan": "isunordered({0}, {1})",
}
_COMBINATIONS = {"and": "&", "or": "|", "xor": "^"}
_MODIFIERS = " ".join((*_COMPARISONS, *_COMBINATIONS, "ftz"))


def _comparison(op: Instruction) -> str:
    return _COMPARISONS[op.which(_COMPARISONS)].format(op.read(1), op.read(2))


def _combined(op: Instruction, value: str) -> str:
    combination = op.which(_COMBINATIONS)
    return f"({value} {_COMBINATIONS[combination]} {raw(op.operands[3])})" if combination else value


@translates("setp", modifiers=_MODIFIERS)
def _set_predicate(op: Instruction) -> Code:
    """With `p|q` as the target, q is set from the opposite of the comparison."""
    targets = zip(op.operands[0].split("|"), ("direct", "opposite"), strict=False)
    writes = " ".join(f"{c_name(target.strip())} = {value};" for target, value in targets)
    values = f"direct = {_combined(op, 'holds')}, opposite = {_combined(op, '!holds')}"
    return Code(f"{{ bool holds = {_comparison(op)}, {values}; {writes} }}")


@translates("set", modifiers=_MODIFIERS)
def _set(op: Instruction) -> Code:
    target = op.types[0]
    true = "1" if target.startswith("f") else "-1"
    return Code(op.write(f"{_combined(op, f'({_comparison(op)})')} ? {true} : 0", target))


@translates("selp")
def _select(op: Instruction) -> Code:
    target, if_true, if_false, predicate = op.operands
    return Code(f"{c_name(target)} = {raw(predicate)} ? {raw(if_true)} : {raw(if_false)};")
