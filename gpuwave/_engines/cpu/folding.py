"""What lies beyond the ends of a line, for kernels."""

from typing import Any

from gpuwave._engines.cpu.jit import helper, keep_small, routine
from gpuwave._engines.cpu.simd import advance, load, store, width


@helper
def fold(index: int, length: int, wrap: bool) -> int:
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
    """``line[start:stop]``, a run of consecutive samples at a time: on short lines, borders cost as much as filters."""
    keep_small()
    while start < stop:
        at = fold(start, length, wrap)
        source = advance(line, at)
        if wrap or fold(start + 1, length, wrap) > at:
            run = min(stop - start, length - at)
            for i in range(0, run, width(line)):
                store(target, i, run - i, load(source, i, run - i))
        else:
            run = 1 if at == length - 1 and fold(start + 1, length, wrap) == at else min(stop - start, at + 1)
            for i in range(run):
                target[i] = source[-i]
        start, target = start + run, advance(target, run)
