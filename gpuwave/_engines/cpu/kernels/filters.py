"""The kernel for splits and merges: down columns, along lines, or both while a few rows are in cache.

A pass is a split or a merge along one axis, and every pass is seen in one form. For i below `indices`, each of its
`outputs` o is a sum over its `inputs` c::

    output[o][writes*i + o*(writes - 1) - lead]
        = sum_c sum_k taps[c, k, o] * input[c][offset + c*(reads - 1) + reads*(i + dilation*k)]

A decimating split `reads` 2: its inputs are the even and the odd samples of one array. An interpolating merge `writes`
2: its outputs are those of one array. Otherwise, inputs and outputs are bands.

The routines share these arguments, of which all but `p` and `pitch` are pointers:

- `p`: a `filter_passes.PASS`, and `taps`: its taps
- `scratch`: the thread's own lines, which lie `pitch` floats apart
- `rows`: a table of the byte addresses, or offsets, of the rows that `weighted_sums` reads
- `results`: a table of the addresses that it writes to
"""

from typing import Any

from gpuwave._engines.cpu.filter_passes import GROUP, JOB_SIZE
from gpuwave._engines.cpu.kernels.borders import add_borders, copy_folded, fold
from gpuwave._engines.cpu.kernels.jit import helper, keep_small, kernel, routine
from gpuwave._engines.cpu.kernels.scalars import minimum
from gpuwave._engines.cpu.kernels.simd import advance, as_integer, fetch, pointer, put, store, unzipped, width, zipped
from gpuwave._engines.cpu.kernels.weighted_sums import register_lanes, weighted_sums


@routine
def _sums(base: int, rows: Any, taps: Any, p: Any, as_group: bool, results: Any, size: int) -> None:
    """The one call of `weighted_sums`, so that its long code is compiled only once."""
    keep_small()
    weighted_sums(
        base, rows, taps, p.inputs, p.count, p.outputs, as_group, results, size, (p.read_ahead, p.write_ahead)
    )


@helper
def _group_of(p: Any, job: int) -> tuple[int, int]:
    """A job's first index, and how many it has, a dilation apart. Successive jobs read nearly the same rows."""
    phase, group = divmod(job, p.jobs // minimum(p.dilation, p.indices))
    first = phase + p.dilation * GROUP * group
    return first, minimum(GROUP, -((first - p.indices) // p.dilation))


@helper
def _indices_for(p: Any, size: int) -> int:
    """How many indices give `size` results. It shifts, since a division would cost as much as a short line."""
    return (size + p.lead + p.writes - 1) >> (p.writes - 1)


@helper
def _samples_for(p: Any, size: int) -> int:
    """How many samples of a line are read for `size` results."""
    return p.reads * (_indices_for(p, size) + p.dilation * (p.count - 1))


@helper
def _row_of(p: Any, index: int, output: int) -> int:
    """Where along the axis an output of an index is written."""
    return p.writes * index + output * (p.writes - 1) - p.lead


@routine
def _filter_down(
    p: Any, taps: Any, sources: Any, row_bytes: int, first: int, count: int, rows: Any, results: Any, size: int
) -> None:
    """Filter `size` columns, for the `count` indices of a group from `first`. The two `sources` are byte addresses."""
    keep_small()
    for c in range(p.inputs):
        start = p.offset + c * (p.reads - 1) + p.reads * first
        rows_of_input = advance(rows, c * (p.count + GROUP - 1))
        for j in range(p.count + count - 1):
            rows_of_input[j] = sources[c] + fold(start + p.reads * p.dilation * j, p.read, p.wraps != 0) * row_bytes
    as_group = count == GROUP and p.count >= GROUP - 1 and size >= 2 * register_lanes(taps)
    for r in range(minimum(count, 1 if as_group else GROUP)):
        _sums(0, advance(rows, r), taps, p, as_group, advance(results, r * p.outputs), size)


@routine
def _filter_along(
    p: Any, taps: Any, lines: Any, targets: Any, size: int, rows: Any, results: Any, scratch: Any, pitch: int
) -> None:
    """Filter `lines`, which already hold their borders and lie `pitch` apart, into `size` results in the `targets`."""
    keep_small()
    lanes = width(lines)
    indices = _indices_for(p, size)
    if p.reads == 2:
        for i in range(0, indices + p.count, lanes):
            even, odd = unzipped(fetch(lines, 2 * i), fetch(lines, 2 * i + lanes))
            put(scratch, i, even)
            put(scratch, pitch + i, odd)
    for o in range(2):
        results[o] = as_integer(advance(scratch, o * pitch) if p.writes == 2 else targets[o])
    _sums(as_integer(scratch if p.reads == 2 else lines), rows, taps, p, False, results, indices)
    if p.writes == 2:
        evens = advance(scratch, pitch * p.lead)
        odds = advance(scratch, 1 if p.lead else pitch)
        for i in range(0, size, 2 * lanes):
            front, back = zipped(fetch(evens, i >> 1), fetch(odds, i >> 1))
            store(targets[0], i, size - i, front)
            store(targets[0], i + lanes, size - i - lanes, back)


@routine
def _line_job(
    job: int, p: Any, taps: Any, sources: Any, targets: Any, rows: Any, results: Any, scratch: Any, pitch: int
) -> None:
    """One job of a pass along the last axis: up to `JOB_SIZE` results of one line."""
    keep_small()
    line, part = divmod(job, p.jobs)
    size = minimum(JOB_SIZE, p.written - part * JOB_SIZE)
    start = p.offset + p.reads * part * JOB_SIZE // p.writes
    stop = start + _samples_for(p, size)
    lines = advance(scratch, 2 * pitch)
    for c in range(p.inputs // p.reads):
        copy_folded(advance(sources[c], line * p.read), p.read, start, stop, p.wraps != 0, advance(lines, c * pitch))
    at = line * p.written + part * JOB_SIZE
    pair = advance(targets[0], at), advance(targets[1], at)
    _filter_along(p, taps, lines, pair, size, rows, results, scratch, pitch)


@routine
def _column_job(
    job: int, p: Any, taps: Any, sources: Any, targets: Any, rows: Any, results: Any, scratch: Any, inner: int
) -> None:
    """One job of a pass down an earlier axis: a group of rows, in up to `JOB_SIZE` of their `inner` columns."""
    keep_small()
    strip, group = divmod(job, p.jobs)
    outer, part = divmod(strip, -(-inner // JOB_SIZE))
    first, count = _group_of(p, group)
    column = part * JOB_SIZE
    for r in range(count):
        for o in range(p.outputs):
            row = _row_of(p, first + r * p.dilation, o)
            target = advance(targets[o], (outer * p.written + row) * inner + column)
            results[r * p.outputs + o] = as_integer(target if 0 <= row < p.written else scratch)
    at = outer * p.read * inner + column
    row_bytes = as_integer(advance(scratch, inner)) - as_integer(scratch)
    pair = as_integer(advance(sources[0], at)), as_integer(advance(sources[1], at))
    _filter_down(p, taps, pair, row_bytes, first, count, rows, results, minimum(JOB_SIZE, inner - column))


@routine
def _plane_job(
    job: int, passes: Any, taps: Any, sources: Any, targets: Any, tables: Any, scratch: Any, pitch: int
) -> None:
    """One job of two passes in a plane: a group of whole rows is filtered down the columns, and then along the rows."""
    keep_small()
    down, along = passes
    down_rows, along_rows, results = tables
    plane, group = divmod(job, down.jobs)
    first, count = _group_of(down, group)
    is_merge = along.inputs > along.reads
    halves = 2 if is_merge else down.outputs
    lanes = width(scratch)
    lines = advance(scratch, 2 * pitch)
    left_border = -(minimum(along.offset, 0) // lanes) * lanes

    # The first pass writes its rows where the second wants them, with room for their borders.
    at = plane * down.read * along.read
    row_bytes = as_integer(advance(scratch, along.read)) - as_integer(scratch)
    for half in range(1 + is_merge):
        for i in range(count * down.outputs):
            results[i] = as_integer(advance(lines, (2 * i + half if is_merge else i) * pitch + left_border))
        pair = as_integer(advance(sources[half], at)), as_integer(advance(sources[2 + half], at))
        _filter_down(down, taps[0], pair, row_bytes, first, count, down_rows, results, along.read)

    stop = along.offset + _samples_for(along, along.written)
    wrap = along.wraps != 0
    for i in range(count * down.writes * halves):
        add_borders(advance(lines, i * pitch + left_border), along.read, -along.offset, stop - along.read, wrap)

    for r in range(count):
        for o in range(down.outputs):
            row = _row_of(down, first + r * down.dilation, o)
            if 0 <= row < down.written:
                at = (plane * down.written + row) * along.written
                bands = advance(targets[2 * o], at), advance(targets[2 * o + 1], at)
                line = advance(lines, (r * down.outputs + o) * (1 + is_merge) * pitch + left_border + along.offset)
                _filter_along(along, taps[1], line, bands, along.written, along_rows, results, scratch, pitch)


@helper
def _pointers(arrays: Any) -> Any:
    """The pointers to four arrays."""
    return pointer(arrays[0]), pointer(arrays[1]), pointer(arrays[2]), pointer(arrays[3])


@kernel
def run(first: int, last: int, sources: Any, targets: Any, taps: Any, passes: Any, inner: int, memory: Any) -> None:
    """Do the jobs from `first` up to `last`, from four flat `sources` into four flat `targets`.

    Where fewer arrays are needed, they repeat. `passes` and `taps` are those down the columns, which are `inner` wide,
    and those along the lines. `memory` is the thread's scratch lines and its table of integers.
    """
    keep_small()
    down = passes[0]
    along = passes[1]
    lines, table = memory
    read = _pointers(sources)
    written = _pointers(targets)
    weights = pointer(taps[0]), pointer(taps[1])
    scratch = pointer(lines)
    pitch = lines.shape[1]
    results = pointer(table)
    along_rows = advance(results, 2 * GROUP)
    down_rows = advance(along_rows, 2 * (along.count + GROUP))
    for c in range(along.inputs):
        for k in range(along.count):
            along_rows[c * (along.count + GROUP - 1) + k] = (c * pitch + k * along.dilation) * lines.itemsize
    for job in range(first, last):
        if not down.indices:
            _line_job(job, along, weights[1], read, written, along_rows, results, scratch, pitch)
        elif not along.indices:
            _column_job(job, down, weights[0], read, written, down_rows, results, scratch, inner)
        else:
            _plane_job(job, (down, along), weights, read, written, (down_rows, along_rows, results), scratch, pitch)
