"""Put splits and merges into the form that `kernels/filters.py` runs, and share them among threads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from gpuwave._engines.cpu.buffers import POOL, thread_scratch
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share, threads_for
from gpuwave._engines.stencil import Stencil, outer_length_inner
from gpuwave._types import Shape

_FILTER = Kernel("filters", "run")

GROUP = 4  # neighbouring results that are computed together
# `read` and `written` are the axis's lengths, `count` is that of the taps k, and `jobs` cover the axis once.
# `read_ahead` and `write_ahead` are the bytes to the rows of the next job, which are prefetched.
# A pass that is left out has no `indices`.
PASS = np.dtype(
    [(name, np.int64) for name in ("read", "written", "indices", "inputs", "outputs", "count", "reads", "writes")]
    + [(name, np.int64) for name in ("dilation", "offset", "lead", "wraps", "jobs", "read_ahead", "write_ahead")]
)
JOB_SIZE = 2048  # samples of a row that one job writes, if it does a single pass
# Scratch lines: two for the even and the odd samples, and then the input of a pass along lines.
_LINES_FOR_ONE_PASS = 2 + 2
_LINES_FOR_TWO_PASSES = 2 + 4 * GROUP

_SAMPLES_PER_TURN = 1 << 20  # that a thread takes on at a time, so that none waits long for another
_AHEAD_IN_LINE = 2048  # bytes that are prefetched along a line
_LONGEST_ROW = 1 << 14  # samples, with its borders; longer ones would not stay in cache between two passes
_CACHE_LINE = 16  # floats


def scratch_line_length(samples: int) -> int:
    """How many floats a scratch line needs to hold `samples`, since whole vectors are read past their end.

    It is an odd number of cache lines, which spreads successive scratch lines over the cache.
    """
    pairs = samples // (2 * _CACHE_LINE)
    return (2 * pairs + 9) * _CACHE_LINE  # That leaves at least seven vectors to spare.


def can_run(stencil: Stencil, is_merge: bool) -> bool:
    """Whether the kernel can follow a stencil. Wavelets never need the others, which the portable engine takes."""
    if is_merge:
        return stencil.sign(0) > 0 and stencil.sign(-1) > 0
    return stencil.taps.shape[2] % stencil.step == 0


def can_fuse(stencils: Sequence[Stencil], columns: int, is_merge: bool) -> bool:
    """Whether the kernel can do both passes at once, in planes of so many `columns`."""
    row = columns + stencils[1].span + abs(stencils[1].offsets[0])
    return 1 < columns <= row <= _LONGEST_ROW and can_run(stencils[0], is_merge) and can_run(stencils[1], is_merge)


def run(
    sources: Sequence[np.ndarray],
    shape: Shape,
    axis: int,
    stencils: Sequence[Stencil],
    lengths: Sequence[int],
    workers: int | None,
    is_merge: bool,
) -> list[np.ndarray]:
    """Split or merge flat `sources`, which stand for arrays of `shape`, to the given `lengths`.

    One stencil filters along `axis`. Two filter along the last two axes, of which `axis` is the first.
    """
    dtype = sources[0].dtype
    plan = _plan(tuple(stencils), is_merge, shape, axis, tuple(lengths), dtype)
    count = 1 if is_merge else prod(len(stencil.taps) for stencil in stencils)
    results = [POOL.empty(plan.shape, dtype) for _ in range(count)]
    read = (tuple(sources) * 4)[:4]
    written = (tuple(x.ravel() for x in results) * 4)[:4]

    def work(first: int, last: int) -> None:
        scratch = thread_scratch(plan.scratch_shape, dtype, plan.table_size)
        _FILTER(first, last, read, written, plan.taps, plan.passes, plan.inner, scratch)

    samples = sources[0].size * (2 * len(stencils) - 1)
    share(work, plan.jobs, threads_for(samples // SAMPLES_PER_THREAD, workers), pieces=samples // _SAMPLES_PER_TURN)
    return results


@dataclass(frozen=True, eq=False)
class _Plan:
    """What the kernel needs besides the arrays."""

    passes: np.ndarray  # of `PASS`: down the columns, and along the lines
    taps: tuple[np.ndarray, ...]  # for each pass, flat
    shape: Shape  # of the results
    inner: int  # the samples in a row of the first filtered axis
    jobs: int
    scratch_shape: Shape  # (lines, pitch)
    table_size: int


@lru_cache(maxsize=512)
def _plan(
    stencils: tuple[Stencil, ...], is_merge: bool, shape: Shape, axis: int, lengths: Shape, dtype: np.dtype
) -> _Plan:
    """The plan for one call of `run`."""
    outer, _, inner = outer_length_inner(shape, axis)
    passes = np.zeros(2, PASS)
    taps = [np.zeros(0, dtype)] * 2
    for i, (stencil, length) in enumerate(zip(stencils, lengths, strict=True)):
        is_down = i == 0 and inner > 1
        slot = 0 if is_down else 1
        sizes, pass_taps = _pass(stencil, is_merge, shape[axis + i], length, is_down)
        passes[slot] = (*sizes, 0, 0)
        taps[slot] = pass_taps.astype(dtype, order="C").ravel()

    down, along = passes
    if down["indices"]:  # The next job is a group of rows further on.
        group_bytes = GROUP * down["dilation"] * dtype.itemsize
        row_written = lengths[1] if len(stencils) == 2 else inner
        down["read_ahead"] = group_bytes * down["reads"] * inner
        last_pass = along if along["indices"] else down
        last_pass["write_ahead"] = group_bytes * down["writes"] * row_written
    else:
        along["write_ahead"] = _AHEAD_IN_LINE

    last = stencils[-1]
    if len(stencils) == 2:
        jobs = passes["jobs"][0]
        line = max(inner, 2 * lengths[1]) + last.span + abs(last.offsets[0])
    elif inner == 1:
        jobs = passes["jobs"][1]
        line = 2 * min(JOB_SIZE, lengths[0]) + last.span
    else:
        jobs = passes["jobs"][0] * -(-inner // JOB_SIZE)
        line = min(JOB_SIZE, inner)
    lines = _LINES_FOR_TWO_PASSES if len(stencils) == 2 else _LINES_FOR_ONE_PASS
    return _Plan(
        passes=passes,
        taps=tuple(taps),
        shape=(*shape[:axis], *lengths, *shape[axis + len(lengths) :]),
        inner=inner,
        jobs=outer * int(jobs),
        scratch_shape=(lines, scratch_line_length(line)),
        table_size=2 * int(passes["count"].sum()) + 6 * GROUP,  # the results, and both passes' rows for two inputs
    )


def _pass(stencil: Stencil, is_merge: bool, read: int, written: int, is_down: bool) -> tuple[Shape, np.ndarray]:
    """A stencil as the first fields of a `PASS`, and its taps as (inputs, count, outputs)."""
    dilation = stencil.dilation
    lead = stencil.offsets[-1] - stencil.offsets[0]
    reads, writes = (1, stencil.step) if is_merge else (stencil.step, 1)
    if is_merge:  # If odd results start a sample later, each reads the same samples as the even result after it.
        taps = stencil.taps[:, :: -1 if lead else 1].transpose(0, 2, 1)
    else:
        taps = stencil.taps.reshape(len(stencil.taps), -1, stencil.step).T
    inputs, count, outputs = taps.shape
    indices = -(-(written + lead) // writes)
    jobs = min(dilation, indices) * -(-indices // (dilation * GROUP)) if is_down else -(-written // JOB_SIZE)
    sizes = read, written, indices, inputs, outputs, count, reads, writes
    return (*sizes, dilation, stencil.offsets[0], lead, stencil.wrap, jobs), taps
