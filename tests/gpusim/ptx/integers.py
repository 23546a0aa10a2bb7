"""Integer arithmetic, logic and bit fields."""

from tests.gpusim.ptx.instruction import Code, Instruction, bits, translates

_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "cnot": "!{0}",
    "popc": "__builtin_popcountll({0})",
    "clz": "{width} - bit_length({0})",
    "brev": "reverse_bits({0}, {width})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "bfe": "extract_bits({0}, (u8){1}, (u8){2}, {width}, {signed})",
    "bfi": "insert_bits({0}, {1}, (u8){2}, (u8){3})",
}


def _is_signed(op: Instruction) -> bool:
    return op.type.startswith("s")


def _product(op: Instruction) -> tuple[str, str]:
    """The part of the product that the instruction keeps, and its type."""
    wide = f"{op.type[0]}{2 * bits(op.type)}"
    product = f"(({wide}){op.read(1)} * {op.read(2)})"
    if op.has("hi"):
        return f"({product} >> {bits(op.type)})", op.type
    return product, wide if op.has("wide") else op.type


@translates(*_FORMULAS, floats=False)
def _arithmetic(op: Instruction) -> Code:
    return Code(op.write(_FORMULAS[op.opcode].format(*op.sources(), width=bits(op.type), signed=int(_is_signed(op)))))


@translates("mul", "mad", modifiers="lo hi wide", floats=False)
def _multiply(op: Instruction) -> Code:
    product, result_type = _product(op)
    return Code(op.write(f"{product} + {op.read(3, result_type)}" if op.opcode == "mad" else product, result_type))


@translates("add", "addc", "sub", "subc", "mad", "madc", modifiers="cc lo hi", floats=False)
def _with_carry(op: Instruction) -> Code:
    unsigned, sign = f"u{bits(op.type)}", "-" if op.opcode.startswith("sub") else "+"
    first = _product(op)[0] if op.opcode.startswith("mad") else op.read(1)
    total = f"(u128)({unsigned}){first} {sign} {op.read(-1, unsigned)}"
    if op.opcode.endswith("c"):
        total += f" {sign} carry"
    carry_out = f"carry = total >> {bits(op.type)} & 1;" if op.has("cc") else ""
    return Code(f"{{ u128 total = {total}; {op.write('total')} {carry_out} }}")


@translates("div", "rem", floats=False)
def _divide(op: Instruction) -> Code:
    """The CPU traps on x / 0 and on the least integer / -1, but the device does not."""
    dividend, divisor = op.sources()
    result, by_minus_one = (
        (f"{dividend} / {divisor}", f"-{dividend}") if op.opcode == "div" else (f"{dividend} % {divisor}", "0")
    )
    if _is_signed(op):
        result = f"{divisor} == -1 ? {by_minus_one} : {result}"
    return Code(op.write(f"{divisor} == 0 ? -1 : {result}"))


@translates("shl", "shr")
def _shift(op: Instruction) -> Code:
    value, count, width = op.read(1), op.read(2, "u32"), bits(op.type)
    shifted = f"{value} {'<<' if op.opcode == 'shl' else '>>'} {count}"
    all_out = f"{value} >> {width - 1}" if op.opcode == "shr" and _is_signed(op) else "0"
    return Code(op.write(f"{count} < {width} ? {shifted} : {all_out}"))


@translates("shf", modifiers="l r wrap clamp")
def _funnel_shift(op: Instruction) -> Code:
    low, high, count = op.sources()
    count = f"({count} & 31)" if op.has("wrap") else f"({count} > 32 ? 32 : {count})"
    joined = f"((u64){high} << 32 | {low})"
    return Code(op.write(f"{joined} << {count} >> 32" if op.has("l") else f"{joined} >> {count}"))


@translates("bfind", modifiers="shiftamt")
def _find_highest_bit(op: Instruction) -> Code:
    value = op.read(1)
    length = f"bit_length({value} < 0 ? ~{value} : {value})"
    result = f"{length} ? {bits(op.type)} - {length} : -1" if op.has("shiftamt") else f"{length} - 1"
    return Code(op.write(result, "u32"))
