"""Rewrite the steps of a trace for a GPU, so that they read and write less.

Steps of one shape that follow each other make a chain. A thread takes an entry through a whole chain, and hands each
result to the next step in a register, so most are never stored.
"""

from collections.abc import Sequence
from itertools import pairwise

from gpuwave._engines.tracing.steps import COPY, MATMUL, SCRATCH, Operand, Step

LONGEST_CHAIN = 16  # steps; a block of threads loads them at once
# In place of a memory, as in traces.cu: the last step's result; the step's own number; a result that is not stored.
PREVIOUS, NUMBER, NOWHERE = -1, -2, -3


def chains_of(steps: Sequence[Step]) -> list[list[Step]]:
    """Chains that do what the `steps` do."""
    steps = [_with_few_slabs(step) for step in _without_copies(steps)]
    return _without_unread_stores([_handed_on(chain) for chain in _in_chains(steps)])


def _without_copies(steps: Sequence[Step]) -> Sequence[Step]:
    """The `steps`, with each array that is copied whole written straight to the copy's place, as in a concatenation."""
    for target in [step.out for step in steps if step.operation == COPY]:
        copy = next((step for step in steps if step.operation == COPY and step.out == target), None)
        if copy and _is_only_used_whole(copy, steps):
            steps = _redirected(steps, copy)
    return steps


def _redirected(steps: Sequence[Step], copy: Step) -> list[Step]:
    """The `steps` but for the `copy`, each using that one's target in place of its source."""
    return [step.with_operands(lambda x: copy.out if x == copy.left else x) for step in steps if step is not copy]


def _is_only_used_whole(copy: Step, steps: Sequence[Step]) -> bool:
    """Whether one step writes just what `copy` reads, and all others see that array in the same way."""
    source = copy.left
    writers = [step for step in steps if step.out.shares_array_with(source)]
    if source.memory != SCRATCH or len(writers) != 1 or writers[0].shape != copy.shape:
        return False
    return all(x == source for step in steps for x in step.operands if x.shares_array_with(source))


def _with_few_slabs(step: Step) -> Step:
    """The same `step`. A product of one matrix with many narrow slabs becomes one for each column, transposed."""
    if step.operation != MATMUL or step.left.slab_stride or step.columns >= step.slabs:
        return step

    def by_column(x: Operand) -> Operand:
        return x._replace(slab_stride=x.column_stride, row_stride=x.slab_stride, column_stride=x.row_stride)

    out = by_column(step.out)
    left = by_column(step.right)
    return Step(MATMUL, step.columns, step.slabs, step.rows, step.depth, out, left, step.left.transposed())


def _in_chains(steps: Sequence[Step]) -> list[list[Step]]:
    """The `steps`, in runs that need no barrier between them. A matrix product can only start one."""
    chains: list[list[Step]] = []
    for step in steps:
        if chains and _continues(chains[-1], step):
            chains[-1].append(step)
        else:
            chains.append([step])
    return chains


def _continues(chain: list[Step], step: Step) -> bool:
    """Whether `step` can join a `chain`: of what that writes, each thread must read only its own entries."""
    if step.operation == MATMUL or step.shape != chain[0].shape or len(chain) == LONGEST_CHAIN:
        return False
    read = step.left, step.right
    return all(x == earlier.out for earlier in chain for x in read if x.shares_array_with(earlier.out))


def _handed_on(chain: list[Step]) -> list[Step]:
    """The `chain`, with each step taking the last one's result from its register."""
    handed = chain[:1]
    for last, step in pairwise(chain):
        left, right = (x._replace(memory=PREVIOUS) if x == last.out else x for x in (step.left, step.right))
        handed.append(step._replace(left=left, right=right))
    return handed


def _without_unread_stores(chains: list[list[Step]]) -> list[list[Step]]:
    """The `chains`, storing no scratch array that is read only from registers."""
    read = {x.array for chain in chains for step in chain for x in (step.left, step.right) if x.memory == SCRATCH}

    def stored_if_read(step: Step) -> Step:
        is_unread = step.out.memory == SCRATCH and step.out.array not in read
        return step._replace(out=step.out._replace(memory=NOWHERE)) if is_unread else step

    return [list(map(stored_if_read, chain)) for chain in chains]
