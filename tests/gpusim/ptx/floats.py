"""Floating-point arithmetic and conversions. The approximate instructions are computed to full precision."""

from tests.gpusim.ptx.instruction import Code, Instruction, bits, c_type, translates

# {f} is the suffix of the C function for the type.
_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "fma{f}({0}, {1}, {2})",
    "mad": "fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "fabs{f}({0})",
    "min": "float_min({0}, {1})",
    "max": "float_max({0}, {1})",
    "copysign": "copysign{f}({1}, {0})",
    "rcp": "1 / {0}",
    "sqrt": "sqrt{f}({0})",
    "rsqrt": "1 / sqrt({0})",
    "ex2": "exp2{f}({0})",
    "lg2": "log2{f}({0})",
    "sin": "sin{f}({0})",
    "cos": "cos{f}({0})",
    "tanh": "tanh{f}({0})",
}
_APPROXIMATE_DIVISION = "{0} * flush_subnormal(1 / {1})"  # as on the device, a divisor above 2**126 gives 0
_DIRECTED_ROUNDINGS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_INTEGER_ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_TESTS = {"finite": "isfinite({})", "infinite": "isinf({})", "number": "!isnan({})", "notanumber": "isnan({})"}


@translates(*_FORMULAS, modifiers="rn rz rm rp approx full ftz sat", floats=True)
def _arithmetic(op: Instruction) -> Code:
    formula = _APPROXIMATE_DIVISION if op.opcode == "div" and op.has("approx") else _FORMULAS[op.opcode]
    counter = "float64_operations" if op.type == "f64" else "float32_operations"
    return Code(_rounded(op, formula, op.sources(), op.type), {counter: 1})


@translates("testp", modifiers=" ".join(_TESTS))
def _test(op: Instruction) -> Code:
    return Code(op.write("!!" + _TESTS[op.which(_TESTS)].format(op.read(1)), "pred"))


@translates("cvt", modifiers="rn rz rm rp rni rzi rmi rpi ftz sat")
def _convert(op: Instruction) -> Code:
    target, value = op.types[0], op.read(1)
    if rounding := op.which(_INTEGER_ROUNDINGS):
        value = f"{_INTEGER_ROUNDINGS[rounding]}({value})"
    if target.startswith("f"):
        return Code(_rounded(op, "{0}", [value], target))
    if not op.is_float and not op.has("sat"):
        return Code(op.write(value, target))
    # Clamp to the target's range. NaN gives 0, or only the top bit if either type has 64.
    top = 2 ** (bits(target) - 1)
    low, high = (-top, top - 1) if target.startswith("s") else (0, 2 * top - 1)
    invalid = top if 64 in (bits(target), bits(op.type)) else 0
    result = f"x != x ? {invalid}ull : x <= {low}.0 ? {low}ull : x >= {high}.0 ? {high}ull : (u64)({c_type(target)})x"
    return Code(f"{{ {'f64' if op.is_float else 'long double'} x = {value}; {op.write(result, target)} }}")


def _rounded(op: Instruction, formula: str, values: list[str], target: str) -> str:
    """A statement that writes the formula's result, rounded and saturated as the instruction says."""
    suffix = "f" if op.type == "f32" else ""
    if op.has("sat"):
        formula = f"saturate({formula})"
    rounding = op.which(_DIRECTED_ROUNDINGS)
    if not rounding:
        return op.write(formula.format(*values, f=suffix), target)
    # `volatile` keeps the computation between the two changes of mode.
    names = [f"x{number}" for number in range(len(values))]
    inputs = ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))
    return (
        f"{{ volatile {c_type(op.type)} {inputs}; fesetround({_DIRECTED_ROUNDINGS[rounding]}); "
        f"volatile {target} result = {formula.format(*names, f=suffix)}; fesetround(FE_TONEAREST); "
        f"{op.write('result', target)} }}"
    )
