"""Periodic and symmetric borders, for kernels: what lies beyond the ends of a line."""

from typing import Any

from gpuwave._engines.cpu.kernels.jit import helper, keep_small, routine
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import advance, fetch, load, put, reversed_lanes, store, width


@helper
def fold(index: int, length: int, wrap: bool) -> int:
    """Where an index falls on an axis of `length`: periodically if `wrap`, and else symmetrically."""
    if 0 <= index < length:
        return index
    if not -length <= index < 2 * length:
        index %= 2 * length
    if index < 0:
        return index + length if wrap else -1 - index
    if index >= length:
        return index - length if wrap else 2 * length - 1 - index
    return index


@helper
def mirror_sign(index: int, length: int, sign: int) -> int:
    """`sign` if folding `index` takes an odd number of reflections, else 1."""
    if sign == 1 or 0 <= index < length:
        return 1
    return sign if -length <= index < 2 * length or index // length % 2 else 1


@routine
def copy_folded(line: Any, length: int, start: int, stop: int, wrap: bool, target: Any) -> None:
    """Copy ``line[start:stop]`` to `target`, folding what lies beyond the line's ends. Both are pointers.

    It goes a run of consecutive samples at a time, since on short lines the borders cost as much as the filters.
    """
    keep_small()
    while start < stop:
        at = fold(start, length, wrap)
        source = advance(line, at)
        if wrap or fold(start + 1, length, wrap) > at:
            run = minimum(stop - start, length - at)
            for i in range(0, run, width(line)):
                store(target, i, run - i, load(source, i, run - i))
        else:
            run = 1 if at == length - 1 and fold(start + 1, length, wrap) == at else minimum(stop - start, at + 1)
            for i in range(run):
                target[i] = source[-i]
        start = start + run
        target = advance(target, run)


@helper
def add_borders(line: Any, length: int, before: int, after: int, wrap: bool) -> None:
    """Continue the `line` at a pointer by so many samples `before` and `after`. Each end needs room for whole vectors.

    Borders that one turn of the line can fill are copied with no masks and no folding.
    """
    lanes = width(line)
    if maximum(before, after) + lanes > length:
        copy_folded(line, length, -before, 0, wrap, advance(line, -before))
        copy_folded(line, length, length, length + after, wrap, advance(line, length))
    elif wrap:
        for i in range(0, before, lanes):
            put(line, -i - lanes, fetch(line, length - i - lanes))
        for i in range(0, after, lanes):
            put(line, length + i, fetch(line, i))
    else:
        for i in range(0, before, lanes):
            put(line, -i - lanes, reversed_lanes(fetch(line, i)))
        for i in range(0, after, lanes):
            put(line, length + i, reversed_lanes(fetch(line, length - i - lanes)))
