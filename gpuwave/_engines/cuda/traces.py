"""Run a traced function on each item, with the kernel of traces.cu."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate

import numpy as np

from gpuwave._engines.cuda.chains import LONGEST_CHAIN, NUMBER, chains_of
from gpuwave._engines.cuda.launcher import Launcher
from gpuwave._engines.cuda.variants import by_value
from gpuwave._engines.tracing.steps import (
    CONSTANTS,
    INPUTS,
    MATMUL,
    OUTPUTS,
    SCRATCH,
    Step,
    Trace,
    place_scratch,
)
from gpuwave._engines.tracing.tracer import trace_of
from gpuwave._types import Array, Shape

# The kernel's memories: these three, then one for each input. An operand may also lie in none.
_MEMORIES = {SCRATCH: 0, CONSTANTS: 1, OUTPUTS: 2, INPUTS: 3}
_MOST_MEMORIES = 7  # with the four inputs that complex data need

_THREADS = 512
_TILE_BYTES = 1 << 14  # of shared memory, for each factor of a product
_SUMS_BYTES = 64  # of a thread's share of a product: four columns, in four rows of floats or two of doubles
_WIDEST_TILE = 16  # times four columns
_DEEPEST_TILE = 64  # Rows are given up for a tile this deep.
_FEWEST_TERMS = 13  # for each of the threads that share one sum; one of them must then add up their parts


@dataclass(frozen=True, eq=False)
class _Program:
    """A trace, as the kernel takes it."""

    trace: Trace
    steps: np.ndarray  # each a `Step` of traces.cu
    first_length: int  # the steps in the first chain
    scratch_size: int  # floats
    on_device: dict = field(default_factory=dict)  # the steps and the constants, as the engine keeps them


def run_traced(engine: Launcher, function: Callable[..., Sequence[Array]], arrays: Sequence[Array]) -> list[np.ndarray]:
    """`Engine.map_items` in one launch, with at most one upload and one wait."""
    items = len(arrays[0])
    dtype = arrays[0].dtype
    program = _program_of(function, tuple(x.shape[1:] for x in arrays), dtype)
    trace = program.trace
    constants = engine.cached_table("constants", lambda: trace.constants, program.on_device)
    outputs = engine.empty((items, trace.outputs_size), dtype)
    memories = [engine.empty((items, program.scratch_size), dtype), constants, outputs, *_uploaded(engine, arrays)]
    strides = [program.scratch_size, 0, trace.outputs_size, *(x.size // items for x in arrays)]

    # All functions take one kernel, so the memories are filled up to the most that any has.
    unused = _MOST_MEMORIES - len(memories)
    assert unused >= 0
    arguments = {
        "memories": [*memories, *[None] * unused],
        "item_strides": by_value(np.array([*strides, *[0] * unused], np.int64)),
        "program": engine.cached_table("steps", lambda: program.steps.view(np.int32), program.on_device),
        "length": program.first_length,
    }
    sizes = {"BLOCK_THREADS": _THREADS, "MEMORIES": _MOST_MEMORIES, "LONGEST_CHAIN": LONGEST_CHAIN}
    engine.launch("run_trace", dtype, items, sizes | {"TILE_BYTES": _TILE_BYTES}, **arguments)
    return trace.split_outputs(engine.to_host(outputs))


def _uploaded(engine: Launcher, arrays: Sequence[Array]) -> list[Array]:
    """The `arrays` on the device, packed, and in the type of the first. Those on the host go there together."""
    dtype = arrays[0].dtype
    on_host = [x for x in arrays if isinstance(x, np.ndarray)]
    together: Array = engine.asarray(np.concatenate(on_host, axis=None, dtype=dtype)) if on_host else None
    starts = accumulate((x.size for x in on_host), initial=0)
    return [
        together[next(starts) :] if isinstance(x, np.ndarray) else engine.packed(x.astype(dtype, copy=False))
        for x in arrays
    ]


@lru_cache(maxsize=64)
def _program_of(function: Callable[..., Sequence[Array]], shapes: tuple[Shape, ...], dtype: np.dtype) -> _Program:
    """The program of ``function(engine, *arrays)``, for one item whose arrays have these shapes."""
    trace = trace_of(function, shapes, dtype)
    chains = chains_of(trace.steps)
    in_scratch, scratch_size = place_scratch(chains, trace.scratch_sizes)

    def encoded(step: Step, lengths: Sequence[int]) -> tuple:
        number = 0.0
        words = [step.operation, *step.shape, step.depth, *lengths, *_tiling(step, dtype.itemsize)]
        for x in step.operands:
            is_number = x.memory == CONSTANTS and not any(x.strides) and step.operation != MATMUL
            if is_number and (x is step.right or step.right.memory != CONSTANTS):
                number = trace.constants[x.start]
                x = x._replace(memory=NUMBER)
            memory = _MEMORIES.get(x.memory, x.memory)
            if x.memory == INPUTS:
                memory += x.array
            start = x.start + (in_scratch[x.array] if x.memory == SCRATCH else 0)
            words += [memory, start, *x.strides]
        return number, words

    lengths = [*map(len, chains), 0]
    steps = [encoded(step, lengths[i : i + 2]) for i, chain in enumerate(chains) for step in chain]
    layout = np.dtype([("number", dtype), ("words", np.int32, len(steps[0][1]))], align=True)
    return _Program(trace, np.array(steps, layout), lengths[0], scratch_size)


def _tiling(step: Step, itemsize: int) -> tuple[int, ...]:
    """How the threads share a matrix product: `Tiling` in traces.cu. Their sums take the left factor's place."""
    if step.operation != MATMUL:
        return 0, 0, 0, 0, 0
    room = _TILE_BYTES // itemsize
    rows_each = _SUMS_BYTES // (4 * itemsize)
    most_threads = _TILE_BYTES // _SUMS_BYTES
    quads = min(-(-step.columns // 4), _WIDEST_TILE)
    pitch = min(step.depth, _DEEPEST_TILE) | 1
    groups = min(-(-step.rows // rows_each), most_threads // quads, room // (rows_each * pitch))
    widest_pitch = room // (rows_each * groups)
    depth = min(step.depth, room // (4 * quads), widest_pitch - 1 + widest_pitch % 2)
    terms = max(-(-depth // (most_threads // (quads * groups))), _FEWEST_TERMS) | 1  # odd, as the pitch is
    return quads, groups, depth, -(-depth // terms), terms
