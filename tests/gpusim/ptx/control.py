"""Branches, calls, barriers, and exchanges within a warp."""

from tests.gpusim.ptx.instruction import Code, Instruction, c_name, split_list, translates

JUMPS = ("bra", "brx", "ret", "exit")

# External functions that kernels mostly call on paths that are never taken.
ABORTING_CALLS = {
    "__assertfail": 'sim_abort(ASSERTION_FAILED, "an assertion failed");',
    "vprintf": 'sim_abort(NOT_SUPPORTED, "printf is not supported");',
}
_SOURCE_LANES = {
    "up": "lane - step",
    "down": "lane + step",
    "bfly": "lane ^ step",
    "idx": "(lane & segment) | (step & ~segment)",
}
_VOTES = {
    "ballot": "ballot({mask}, {vote})",
    "any": "ballot({mask}, {vote}) != 0",
    "all": "ballot({mask}, !{vote}) == 0",
}


def callee(op: Instruction) -> str:
    return next(operand for operand in op.operands if not operand.startswith("("))


@translates("bra", modifiers="uni")
def _branch(op: Instruction) -> Code:
    return Code(f"goto {c_name(op.operands[0])};")


@translates("brx", modifiers="idx uni")
def _branch_by_table(op: Instruction) -> Code:
    return Code(f"goto *{c_name(op.operands[1])}[{op.read(0, 'u32')}];")


@translates("ret", "exit", modifiers="uni")
def _return(op: Instruction) -> Code:
    return Code("return;")


@translates("trap")
def _trap(op: Instruction) -> Code:
    return Code('sim_abort(LAUNCH_FAILED, "it reached a trap");')


@translates("call", modifiers="uni")
def _call(op: Instruction) -> Code:
    """The result and the arguments are all passed by address."""
    name = callee(op)
    arguments = [c_name(item) for operand in op.operands if operand != name for item in split_list(operand)]
    return Code(ABORTING_CALLS.get(name) or f"{c_name(name)}({', '.join(['thread', *arguments])});")


@translates("bar", "barrier", modifiers="cta sync aligned warp")
def _barrier(op: Instruction) -> Code:
    if op.has("warp"):
        return Code(f"sim_warp_exchange({op.read(0, 'u32')}, 0);", waits=True)
    if len(op.operands) > 1:
        raise NotImplementedError("a barrier for part of a block")
    return Code("sim_block_barrier(false);", waits=True)


@translates("bar", "barrier", modifiers="cta red aligned popc and or")
def _reducing_barrier(op: Instruction) -> Code:
    if len(op.operands) > 3:
        raise NotImplementedError("a barrier for part of a block")
    vote = op.read(2, "pred")
    if op.has("and"):
        return Code(op.write(f"sim_block_barrier(!{vote}) == 0"), waits=True)
    return Code(op.write(f"sim_block_barrier({vote}){' != 0' if op.has('or') else ''}"), waits=True)


@translates("shfl", modifiers=f"sync {' '.join(_SOURCE_LANES)}")
def _shuffle(op: Instruction) -> Code:
    """As in the PTX manual: a lane whose source is out of range keeps its own value."""
    value, step, control, mask = op.sources()
    target, _, in_range = op.operands[0].partition("|")
    text = (
        f"int lane = thread->lane, step = {step} & 31, segment = {control} >> 8 & 31; "
        f"int bound = (lane & segment) | ({control} & 31 & ~segment); "
        f"int source = {_SOURCE_LANES[op.which(_SOURCE_LANES)]}; "
        f"bool valid = source {'>=' if op.has('up') else '<='} bound; "
        f"{c_name(target.strip())} = sim_warp_exchange({mask}, {value})[valid ? source : lane];"
    )
    if in_range:
        text += f" {c_name(in_range.strip())} = valid;"
    return Code(f"{{ {text} }}", waits=True)


@translates("vote", modifiers=f"sync {' '.join(_VOTES)}")
def _vote(op: Instruction) -> Code:
    return Code(op.write(_VOTES[op.which(_VOTES)].format(vote=op.read(1, "pred"), mask=op.read(2, "u32"))), waits=True)
