"""Cut the work of `removed_by_gains` into strips of columns and slabs of planes, and share them among threads."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuwave._engines.cpu.buffers import POOL, thread_scratch
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.gain_program import Program, program_for
from gpuwave._engines.cpu.gain_steps import FILTER_SHAPES, GEOMETRY, TEMPORARY
from gpuwave._engines.cpu.threads import share, threads_for
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.stencil import fold
from gpuwave._types import Shape

_INTERPRET = Kernel("gain_interpreter", "run")

# The longest rows whose rings stay in cache. A signal's rings are one row deep.
_STRIP = 640
_SIGNAL_STRIP = 8192
_CACHE_LINE = 16  # floats
_SAMPLES_PER_THREAD = 1 << 13  # fewer do not repay waking a thread
_ZEROS_PER_THREAD = 1 << 18  # the same, for clearing memory
_SAMPLES_BETWEEN_REPORTS = 1 << 22  # of progress
_MOST_TAPS = max(inputs for _, inputs, _ in FILTER_SHAPES)


class _Strips(NamedTuple):
    """How the rows are cut, and laid out in scratch memory. `GEOMETRY` explains the first three."""

    width: int
    margin: int
    pitch: int
    scratch_size: int  # floats, for one thread


def _longest_strip(architecture: GainArchitecture) -> int:
    """The most columns that one strip writes."""
    return _STRIP if architecture.kernel_rows > 1 else _SIGNAL_STRIP


def _strips(architecture: GainArchitecture, program: Program, length: int) -> _Strips:
    """Cut rows of `length` into strips of equal width."""
    count = -(-length // _longest_strip(architecture))
    width = -(-length // count)
    with_halo = width + 2 * architecture.reach(2) if count > 1 else width
    margin = -(-program.margin // _CACHE_LINE) * _CACHE_LINE
    # An odd number of cache lines spreads the rows over the cache.
    pitch = -(-with_halo // (2 * _CACHE_LINE)) * 2 * _CACHE_LINE + 2 * margin + _CACHE_LINE
    return _Strips(width, margin, pitch, TEMPORARY + (program.lines + 2) * pitch)


@lru_cache(maxsize=64)
def scratch_size(architecture: GainArchitecture, parts: int, length: int) -> int:
    """The most floats that one thread needs, for rows of up to `length`."""
    longest = _longest_strip(architecture)
    worst_length = 2 * longest if length > longest else length
    return _strips(architecture, program_for(architecture, parts), worst_length).scratch_size


def removed_by_gains(
    inputs: tuple[np.ndarray, np.ndarray, np.ndarray],
    shape: Shape,
    architecture: GainArchitecture,
    weights: GainWeights,
    precision: np.ndarray,
    carry: np.ndarray | None,
    wrap: bool,
    progress: Callable[[float], None],
    workers: int | None,
) -> np.ndarray:
    """`Engine.removed_by_gains` for samples of that `shape`.

    The `inputs` are flat: `x`, `data`, and `relative_precision`, which is empty for none.
    """
    x, _, relative_precision = inputs
    parts, items, planes, height, length = shape
    radius = architecture.radius(0)
    program = program_for(architecture, parts)
    strips = _strips(architecture, program, length)
    geometry = _geometry(shape, architecture, strips, wrap, is_even=not relative_precision.size)
    if (program, x.dtype) not in weights.packed:
        weights.packed[program, x.dtype] = program.pack(weights, x.dtype).ravel()
    precision = (architecture.by_channel(precision, axis=2) * program.units**2).astype(x.dtype)
    out = POOL.empty((parts, items, planes + 2 * radius, height, length), x.dtype)
    factors = np.empty((items, 2), x.dtype)  # in the result: on the data, and on all that was removed
    factors[:, 0] = carry is not None
    factors[:, 1:] = 1 if carry is None else -carry
    arrays = *inputs, out.ravel(), weights.packed[program, x.dtype], precision.ravel(), factors.ravel()

    def work(slabs: np.ndarray, offset: int, first: int, last: int) -> None:
        scratch, table = thread_scratch((strips.scratch_size,), x.dtype, _MOST_TAPS, zeroed=True)
        _INTERPRET(offset + first, offset + last, (*arrays, scratch), program.steps, slabs, table, geometry)

    if radius:
        share(
            lambda first, last: out.ravel()[first:last].fill(0),
            out.size,
            threads_for(out.size // _ZEROS_PER_THREAD, workers),
        )
    for slabs in _slabs_by_turn(planes, radius):
        samples = x.size // planes * sum(stop - start for start, stop in slabs)
        jobs = items * len(slabs) * -(-length // strips.width) * height
        rounds = 1 + samples // _SAMPLES_BETWEEN_REPORTS
        for first, last in pairwise(jobs * i // rounds for i in range(rounds + 1)):
            share(
                partial(work, np.array(slabs), first),
                last - first,
                threads_for(samples // _SAMPLES_PER_THREAD, workers),
            )
            progress(samples / x.size / rounds)

    # What spilled beyond the first and the last plane belongs to the planes that were folded there.
    for beyond, inside in _folded_planes(planes, radius, wrap):
        out[:, :, radius + inside] += out[:, :, radius + beyond]
    return out[:, :, radius : radius + planes]


@lru_cache(maxsize=64)
def _folded_planes(planes: int, radius: int, wrap: bool) -> list[tuple[int, int]]:
    """Each plane within `radius` beyond the ends, with the one that it is folded onto."""
    beyond = (*range(-radius, 0), *range(planes, planes + radius))
    return [(plane, int(fold(np.array(plane), planes, wrap))) for plane in beyond]


def _geometry(shape: Shape, architecture: GainArchitecture, strips: _Strips, wrap: bool, is_even: bool) -> np.ndarray:
    """The interpreter's `GEOMETRY`, as an array of one entry."""
    of_strips = strips.width, architecture.reach(2), strips.margin, strips.pitch
    return np.array([(*shape, architecture.radius(0), wrap, *of_strips, architecture.channels, is_even)], GEOMETRY)


def _slabs_by_turn(planes: int, radius: int) -> list[list[tuple[int, int]]]:
    """The (start, stop) of slabs of planes: first those of even number, and then those of odd.

    Each plane adds to those within `radius`, so neighbouring slabs take turns. That also fixes the order of the sums.
    With no radius, each plane is a slab, and all go at once.
    """
    if not radius:
        return [list(pairwise(range(planes + 1)))]
    count = max(planes // (2 * radius), 1)
    slabs = list(pairwise(planes * i // count for i in range(count + 1)))
    return [slabs[turn::2] for turn in range(min(count, 2))]
