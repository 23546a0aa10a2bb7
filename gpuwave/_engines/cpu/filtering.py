"""The kernel for splits and merges: down columns, along lines, or both while a few rows are in cache.

Every pass is seen in one form. For i below `indices`, each of its `outputs` o is a sum over its `inputs` c::

    output[o][writes*i + o*(writes - 1) - lead]
        = sum_c sum_k taps[c, k, o] * input[c][offset + c*(reads - 1) + reads*(i + dilation*k)]

A decimating split `reads` 2: its inputs are the even and the odd samples of one array. An interpolating merge `writes`
2: its outputs are those of one array. Otherwise, inputs and outputs are bands.
"""

from typing import Any

import numpy as np

from gpuwave._engines.cpu.folding import copy_folded, fold
from gpuwave._engines.cpu.jit import helper, keep_small, kernel, routine
from gpuwave._engines.cpu.simd import advance, as_integer, fetch, pointer, put, store, unzipped, width, zipped
from gpuwave._engines.cpu.sums import GROUP, least_for_group, weighted_sums

# A pass has `indices` 0 if it is left out. `read` and `written` are the axis's lengths, and `jobs` cover one axis.
PASS = np.dtype(
    [(name, np.int64) for name in ("read", "written", "indices", "inputs", "outputs", "count", "reads", "writes")]
    + [(name, np.int64) for name in ("dilation", "offset", "lead", "wraps", "jobs")]
)
STRETCH = 2048  # samples that one job writes, if it does a single pass
LINES = 2 + 4 * GROUP  # in the scratch memory


@routine
def _sums(base: int, rows: Any, taps: Any, p: Any, group: bool, targets: Any, size: int) -> None:
    keep_small()
    weighted_sums(base, rows, taps, p.inputs, p.count, p.outputs, group, targets, size)


@helper
def _group_of(p: Any, job: int) -> tuple[int, int]:
    """Its first index, and how many there are, a dilation apart. Successive groups read nearly the same rows."""
    phase, group = divmod(job, p.jobs // min(p.dilation, p.indices))
    first = phase + p.dilation * GROUP * group
    return first, min(GROUP, -((first - p.indices) // p.dilation))


@helper
def _indices(p: Any, size: int) -> int:
    """For `size` results. A division would cost as much as a short line."""
    return (size + p.lead + p.writes - 1) >> (p.writes - 1)


@helper
def _row_of(p: Any, index: int, output: int) -> int:
    return p.writes * index + output * (p.writes - 1) - p.lead


@routine
def _down(p: Any, taps: Any, sources: Any, pitch: int, first: int, count: int, rows: Any, to: Any, size: int) -> None:
    """`count` indices of a group. The `sources` are addresses, and their rows are `pitch` bytes apart."""
    keep_small()
    for c in range(p.inputs):
        start, own = p.offset + c * (p.reads - 1) + p.reads * first, advance(rows, c * (p.count + GROUP - 1))
        for j in range(p.count + count - 1):
            own[j] = sources[c] + fold(start + p.reads * p.dilation * j, p.read, p.wraps != 0) * pitch
    group = count == GROUP and p.count >= GROUP - 1 and size >= least_for_group(taps)
    for r in range(min(count, 1 if group else GROUP)):
        _sums(np.int64(0), advance(rows, r), taps, p, group, advance(to, r * p.outputs), size)


@routine
def _along(p: Any, taps: Any, staged: Any, targets: Any, size: int, rows: Any, to: Any, spare: Any, room: int) -> None:
    """`size` results from lines that hold their borders, and lie `room` apart, as the two in `spare` do."""
    keep_small()
    lanes, indices = width(staged), _indices(p, size)
    if p.reads == 2:
        for i in range(0, indices + p.count, lanes):
            even, odd = unzipped(fetch(staged, 2 * i), fetch(staged, 2 * i + lanes))
            put(spare, i, even)
            put(spare, room + i, odd)
    for o in range(2):
        to[o] = as_integer(advance(spare, o * room) if p.writes == 2 else targets[o])
    _sums(as_integer(spare if p.reads == 2 else staged), rows, taps, p, size < 0, to, indices)
    if p.writes == 2:
        evens, odds = advance(spare, room * p.lead), advance(spare, 1 if p.lead else room)
        for i in range(0, size, 2 * lanes):
            front, back = zipped(fetch(evens, i >> 1), fetch(odds, i >> 1))
            store(targets[0], i, size - i, front)
            store(targets[0], i + lanes, size - i - lanes, back)


@helper
def _needed(p: Any, size: int) -> int:
    """The samples of a line that `size` results read."""
    return p.reads * (_indices(p, size) + p.dilation * (p.count - 1))


@routine
def _line(job: int, p: Any, taps: Any, sources: Any, targets: Any, rows: Any, to: Any, spare: Any, room: int) -> None:
    keep_small()
    line, stretch = divmod(job, p.jobs)
    size, start = min(STRETCH, p.written - stretch * STRETCH), p.offset + p.reads * stretch * STRETCH // p.writes
    staged, at = advance(spare, 2 * room), line * p.written + stretch * STRETCH
    for c in range(p.inputs // p.reads):
        source, stop = advance(sources[c], line * p.read), start + _needed(p, size)
        copy_folded(source, p.read, start, stop, p.wraps != 0, advance(staged, c * room))
    _along(p, taps, staged, (advance(targets[0], at), advance(targets[1], at)), size, rows, to, spare, room)


@routine
def _columns(
    job: int, p: Any, taps: Any, sources: Any, targets: Any, rows: Any, to: Any, spare: Any, inner: int
) -> None:
    keep_small()
    strip, group = divmod(job, p.jobs)
    outer, stretch = divmod(strip, -(-inner // STRETCH))
    (first, count), column = _group_of(p, group), stretch * STRETCH
    for r in range(count):
        for o in range(p.outputs):
            row = _row_of(p, first + r * p.dilation, o)
            target = advance(targets[o], (outer * p.written + row) * inner + column)
            to[r * p.outputs + o] = as_integer(target if 0 <= row < p.written else spare)
    at, pitch = outer * p.read * inner + column, as_integer(advance(spare, inner)) - as_integer(spare)
    pair = as_integer(advance(sources[0], at)), as_integer(advance(sources[1], at))
    _down(p, taps, pair, pitch, first, count, rows, to, min(STRETCH, inner - column))


@routine
def _plane(job: int, passes: Any, taps: Any, sources: Any, targets: Any, tables: Any, spare: Any, room: int) -> None:
    """The rows between the passes are written where the second pass wants them, with room for their borders."""
    keep_small()
    (down, along), (down_rows, along_rows, to) = passes, tables
    plane, group = divmod(job, down.jobs)
    (first, count), merges = _group_of(down, group), along.inputs > along.reads
    halves, lanes = 2 if merges else down.outputs, width(spare)
    lines, left = advance(spare, 2 * room), -(min(along.offset, 0) // lanes) * lanes
    at, pitch = plane * down.read * along.read, as_integer(advance(spare, along.read)) - as_integer(spare)
    for half in range(1 + merges):
        for i in range(count * down.outputs):
            to[i] = as_integer(advance(lines, (2 * i + half if merges else i) * room + left))
        pair = as_integer(advance(sources[half], at)), as_integer(advance(sources[2 + half], at))
        _down(down, taps[0], pair, pitch, first, count, down_rows, to, along.read)
    stop, wrap = along.offset + _needed(along, along.written), along.wraps != 0
    for i in range(count * down.writes * halves):
        line = advance(lines, i * room + left)
        copy_folded(line, along.read, along.offset, np.int64(0), wrap, advance(line, along.offset))
        copy_folded(line, along.read, along.read, stop, wrap, advance(line, along.read))
    for r in range(count):
        for o in range(down.outputs):
            row = _row_of(down, first + r * down.dilation, o)
            if 0 <= row < down.written:
                at = (plane * down.written + row) * along.written
                pair_of_bands = advance(targets[2 * o], at), advance(targets[2 * o + 1], at)
                staged = advance(lines, (r * down.outputs + o) * (1 + merges) * room + left + along.offset)
                _along(along, taps[1], staged, pair_of_bands, along.written, along_rows, to, spare, room)


@helper
def _pointers(arrays: Any) -> Any:
    return pointer(arrays[0]), pointer(arrays[1]), pointer(arrays[2]), pointer(arrays[3])


@kernel
def run(first: int, last: int, sources: Any, targets: Any, taps: Any, passes: Any, inner: int, scratch: Any) -> None:
    """`passes` and `taps` are those down the columns, which are `inner` wide, and along the lines.

    There are four `sources` and `targets`; where fewer are needed, they repeat. `scratch` is some lines, and a table.
    """
    keep_small()
    down, along, (lines, table) = passes[0], passes[1], scratch
    read, written, weights = _pointers(sources), _pointers(targets), (pointer(taps[0]), pointer(taps[1]))
    to, spare, room = pointer(table), pointer(lines), lines.shape[1]
    along_rows = advance(to, 2 * GROUP)
    down_rows = advance(along_rows, 2 * (along.count + GROUP))
    for c in range(along.inputs):
        for k in range(along.count):
            along_rows[c * (along.count + GROUP - 1) + k] = (c * room + k * along.dilation) * lines.itemsize
    for job in range(first, last):
        if not down.indices:
            _line(job, along, weights[1], read, written, along_rows, to, spare, room)
        elif not along.indices:
            _columns(job, down, weights[0], read, written, down_rows, to, spare, inner)
        else:
            _plane(job, (down, along), weights, read, written, (down_rows, along_rows, to), spare, room)
