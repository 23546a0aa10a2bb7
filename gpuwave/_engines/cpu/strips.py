"""Cut the work of `removed_by_gains` into strips and blocks of planes, and share them among threads."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from gpuwave._engines.cpu import streaming
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.program import SHAPES, Program, program_for
from gpuwave._engines.cpu.threads import share
from gpuwave._engines.gains import Design, Network
from gpuwave._engines.stencil import fold
from gpuwave._types import Shape

_STRIP, _SIGNAL_STRIP = 640, 8192  # the longest rows whose rings stay in cache
_PER_THREAD = 1 << 13  # fewer samples do not repay waking a thread
_BETWEEN_REPORTS = 1 << 22


def _sizes(design: Design, program: Program, length: int) -> tuple[int, int, int, int]:
    """The width of a strip; the margin and the pitch of its rows; and the floats that one thread needs."""
    count = -(-length // (_STRIP if design.context_rows > 1 else _SIGNAL_STRIP))
    strip, margin = -(-length // count), -(-program.margin // 16) * 16
    # An odd number of cache lines spreads the rows over the cache.
    pitch = -(-(strip + 2 * design.reach(2) * (count > 1)) // 32) * 32 + 2 * margin + 16
    return strip, margin, pitch, streaming.SPARE + (program.lines + 2) * pitch


@lru_cache(maxsize=64)
def scratch_size(design: Design, parts: int, length: int) -> int:
    """For rows of up to `length`."""
    longest = _STRIP if design.context_rows > 1 else _SIGNAL_STRIP
    return _sizes(design, program_for(design, parts), 2 * longest if length > longest else length)[3]


def removed_by_gains(
    x: np.ndarray,
    shape: Shape,
    design: Design,
    network: Network,
    precision: np.ndarray,
    local: np.ndarray,
    wrap: bool,
    advance: Callable[[float], None],
    workers: int,
) -> np.ndarray:
    """`x` and `local` are flat, and `local` is empty if there is none."""
    (parts, items, planes, height, length), span = shape, design.span(0)
    program = program_for(design, parts)
    strip, margin, pitch, floats = _sizes(design, program, length)
    channels = len(program.channels)
    out = POOL.empty((parts, items, planes + 2 * span, height, length), x.dtype)
    if (program, x.dtype) not in network.derived:
        network.derived[program, x.dtype] = program.weights(network, x.dtype).ravel()
    arrays = x, local, out.ravel(), network.derived[program, x.dtype], precision.astype(x.dtype).ravel()
    placing = margin, pitch, design.bands, channels, (parts - 1) * channels * pitch, not local.size
    geometry = np.array([(*shape[1:], span, wrap, strip, design.reach(2), *placing)], streaming.GEOMETRY)

    def work(blocks: np.ndarray, offset: int, first: int, last: int) -> None:
        scratch, tables = (
            POOL.aligned((floats,), x.dtype),
            np.empty(channels + max(inputs for _, inputs, _ in SHAPES), np.int64),
        )
        scratch.fill(0)
        scratch[streaming.SPARE : streaming.SPARE + pitch], tables[:channels] = 1, program.channels * pitch
        streaming.run(offset + first, offset + last, (*arrays, scratch), program.steps, blocks, tables, geometry)

    # Each plane adds to its neighbours. So blocks of them take turns, which also fixes the order of the sums.
    count = max(planes // (2 * span), 1) if span else 1
    edges = [planes * i // count for i in range(count + 1)]
    if span:
        share(lambda first, last: out.ravel()[first:last].fill(0), out.size, min(workers, out.size >> 18))
    for turn in range(min(count, 2)):
        blocks = list(pairwise(edges))[turn::2]
        samples = x.size // planes * sum(stop - start for start, stop in blocks)
        jobs, rounds = items * len(blocks) * -(-length // strip) * height, 1 + samples // _BETWEEN_REPORTS
        for first, last in pairwise(jobs * i // rounds for i in range(rounds + 1)):
            share(partial(work, np.array(blocks), first), last - first, min(workers, samples // _PER_THREAD))
            advance(samples / x.size / rounds)
    for plane in (*range(-span, 0), *range(planes, planes + span)):
        out[:, :, span + fold(np.array(plane), planes, wrap)] += out[:, :, span + plane]
    return out[:, :, span : span + planes]
