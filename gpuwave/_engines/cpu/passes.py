"""Put splits and merges into the form that `filtering` runs, and share them among threads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from gpuwave._engines.cpu import filtering
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.filtering import LINES, PASS, STRETCH
from gpuwave._engines.cpu.sums import GROUP
from gpuwave._engines.cpu.threads import SAMPLES_PER_THREAD, share
from gpuwave._engines.stencil import Stencil, around
from gpuwave._types import Shape

_PIECE = 1 << 20  # samples that a thread takes on at a time
_LONGEST_ROW = 1 << 14  # with its borders; longer ones would not stay in cache between two passes


def can_run(stencil: Stencil, merges: bool) -> bool:
    """Wavelets never need the rest, which is left to the portable engine."""
    if merges:
        return stencil.sign(0) > 0 and stencil.sign(-1) > 0
    return stencil.taps.shape[2] % stencil.step == 0


def can_fuse(stencils: Sequence[Stencil], merges: bool, columns: int) -> bool:
    row = columns + stencils[1].span + abs(stencils[1].offsets[0])
    return 1 < columns <= row <= _LONGEST_ROW and can_run(stencils[0], merges) and can_run(stencils[1], merges)


def _pass(stencil: Stencil, merges: bool, read: int, written: int, down: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """A `PASS`, and its taps."""
    step, dilation, lead = stencil.step, stencil.dilation, stencil.offsets[-1] - stencil.offsets[0]
    if merges:  # If odd results start a sample later, each reads the same samples as the even result after it.
        taps, reads, writes = stencil.taps[:, :: -1 if lead else 1].transpose(0, 2, 1), 1, step
    else:
        taps, reads, writes = stencil.taps.reshape(len(stencil.taps), -1, step).T, step, 1
    (inputs, count, outputs), indices = taps.shape, -(-(written + lead) // writes)
    jobs = min(dilation, indices) * -(-indices // (dilation * GROUP)) if down else -(-written // STRETCH)
    numbers = read, written, indices, inputs, outputs, count, reads, writes
    return (*numbers, dilation, stencil.offsets[0], lead, stencil.wrap, jobs), taps


@dataclass(frozen=True, eq=False)
class _Plan:
    passes: np.ndarray
    taps: tuple[np.ndarray, ...]
    shape: Shape  # of the results
    inner: int
    jobs: int
    room: int  # for one line
    table: int


@lru_cache(maxsize=512)
def _plan(
    stencils: tuple[Stencil, ...], merges: bool, shape: Shape, axis: int, lengths: Shape, dtype: np.dtype
) -> _Plan:
    (outer, _, inner), passes, taps = around(shape, axis), np.zeros(2, PASS), [np.zeros(0, dtype)] * 2
    for i, (stencil, length) in enumerate(zip(stencils, lengths, strict=True)):
        along = int(i > 0 or inner == 1)
        passes[along], own = _pass(stencil, merges, shape[axis + i], length, not along)
        taps[along] = own.astype(dtype, order="C").ravel()
    last = stencils[-1]
    if len(stencils) == 2:
        jobs, room = passes["jobs"][0], max(inner, 2 * lengths[1]) + last.span + abs(last.offsets[0])
    elif inner == 1:
        jobs, room = passes["jobs"][1], 2 * min(STRETCH, lengths[0]) + last.span
    else:
        jobs, room = passes["jobs"][0] * -(-inner // STRETCH), min(STRETCH, inner)
    # Whole vectors are read past a line's end. An odd number of cache lines spreads the lines over the cache.
    room, table = room // 32 * 32 + 144, 2 * int(passes["count"].sum()) + 6 * GROUP
    results = *shape[:axis], *lengths, *shape[axis + len(lengths) :]
    return _Plan(passes, tuple(taps), results, inner, outer * int(jobs), room, table)


def run(
    sources: Sequence[np.ndarray],
    shape: Shape,
    axis: int,
    stencils: Sequence[Stencil],
    lengths: Sequence[int],
    merges: bool,
    workers: int,
) -> list[np.ndarray]:
    """One pass along `axis` of flat `sources`, or two if it is the last but one."""
    dtype = sources[0].dtype
    plan = _plan(tuple(stencils), merges, shape, axis, tuple(lengths), dtype)
    results = [POOL.empty(plan.shape, dtype) for _ in range(1 if merges else prod(len(s.taps) for s in stencils))]
    read, written = (tuple(sources) * 4)[:4], (tuple(x.ravel() for x in results) * 4)[:4]
    lines = LINES if len(stencils) == 2 else 4

    def work(first: int, last: int) -> None:
        scratch = POOL.aligned((lines, plan.room), dtype), np.empty(plan.table, np.int64)
        filtering.run(first, last, read, written, plan.taps, plan.passes, plan.inner, scratch)

    samples = sources[0].size * (2 * len(stencils) - 1)
    share(work, plan.jobs, min(workers, samples // SAMPLES_PER_THREAD), pieces=samples // _PIECE)
    return results
