"""Split and merge kernels. `Stencil` gives their formulas.

Arrays arrive flat, seen as (outer, length, inner). Along the last axis (inner is 1) a stretch of the line is
staged with its borders in a small buffer; along any other, whole rows are combined. Either way the inner
loop is the same sum of shifted contiguous vectors. Each kernel does the jobs ``first`` to ``last``.
"""

from typing import Any

import numpy as np

from gpuwave._engines.cpu.jit import helper, kernel
from gpuwave._engines.cpu.simd import advance, load, multiply_add, pointer, splat, store, width

STRETCH = 2048  # samples that one job writes: its taps' rows then stay in the second-level cache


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


@helper
def stage(line: Any, length: int, start: int, count: int, wrap: bool, sign: int, buffer: Any) -> None:
    """Copy ``line[start : start + count]``, folding what lies past its ends."""
    head = min(max(-start, 0), count)
    tail = max(min(length - start, count), head)
    lanes = min(width(line), tail - head)
    for i in range(head, tail, width(line)):
        at = min(i, tail - lanes)
        store(buffer, at, lanes, load(line, start + at, lanes))
    for i in range(head):
        buffer[i] = line[fold(start + i, length, wrap)] * mirror_sign(start + i, length, sign)
    for i in range(tail, count):
        buffer[i] = line[fold(start + i, length, wrap)] * mirror_sign(start + i, length, sign)


@helper
def _fan_out(source: Any, at: Any, taps: Any, count: int, both: bool, low: Any, high: Any, size: int) -> None:
    lanes = min(width(source), size)
    for block in range(0, size, width(source)):
        i = min(block, size - lanes)  # The last block overlaps its neighbour rather than be partial.
        first = second = splat(source, 0)
        if both:
            for k in range(count):
                values = load(source, at[k] + i, lanes)
                first = multiply_add(splat(source, taps[k]), values, first)
                second = multiply_add(splat(source, taps[count + k]), values, second)
            store(high, i, lanes, second)
        else:
            for k in range(count):
                first = multiply_add(splat(source, taps[k]), load(source, at[k] + i, lanes), first)
        store(low, i, lanes, first)


@helper
def _fan_in(low: Any, high: Any, at: Any, taps: Any, count: int, gap: int, target: Any, size: int) -> None:
    """`gap` is the distance from the first channel's taps to the second's, or 0 with one channel."""
    lanes = min(width(low), size)
    for block in range(0, size, width(low)):
        i = min(block, size - lanes)
        first = second = splat(low, 0)
        if gap:
            for k in range(count):
                first = multiply_add(splat(low, taps[k]), load(low, at[k] + i, lanes), first)
                second = multiply_add(splat(low, taps[gap + k]), load(high, at[k] + i, lanes), second)
        else:
            for k in range(count):
                first = multiply_add(splat(low, taps[k]), load(low, at[k] + i, lanes), first)
        store(target, i, lanes, first + second)


@kernel
def split_rows(first: int, last: int, x: Any, low: Any, high: Any, taps: Any, geometry: Any) -> None:
    length, inner, written, step, dilation, wrap, offset = geometry[:7]
    channels, _, count = taps.shape
    at = np.empty(count, np.int64)
    stretches = -(-inner // STRETCH)
    for job in range(first, last):
        strip, i = divmod(job, written)
        outer, stretch = divmod(strip, stretches)
        for k in range(count):
            at[k] = fold(step * i + offset + dilation * k, length, wrap != 0) * inner
        column = stretch * STRETCH
        source = advance(pointer(x), outer * length * inner + column)
        target = (outer * written + i) * inner + column
        size = min(STRETCH, inner - column)
        first_band, second_band = advance(pointer(low), target), advance(pointer(high), target)
        _fan_out(source, pointer(at), pointer(taps), count, channels == 2, first_band, second_band, size)


@kernel
def split_lines(first: int, last: int, x: Any, low: Any, high: Any, taps: Any, geometry: Any) -> None:
    length, _, written, step, dilation, wrap, offset = geometry[:7]
    channels, _, count = taps.shape
    span = (count - 1) * dilation
    half = min(STRETCH, written) + span
    buffer = np.empty(4 * half, x.dtype)
    staged, phases = pointer(buffer), advance(pointer(buffer), 2 * half)
    at = np.empty(count, np.int64)
    for k in range(count):
        at[k] = k * dilation if step == 1 else (2 + k % 2) * half + k // 2
    stretches = -(-written // STRETCH)
    for job in range(first, last):
        outer, stretch = divmod(job, stretches)
        start = stretch * STRETCH
        size = min(STRETCH, written - start)
        needed = size + span if step == 1 else 2 * (size + span // 2)
        stage(advance(pointer(x), outer * length), length, step * start + offset, needed, wrap != 0, 1, staged)
        if step == 2:
            for i in range(needed // 2):
                phases[i] = staged[2 * i]
                phases[half + i] = staged[2 * i + 1]
        target = outer * written + start
        first_band, second_band = advance(pointer(low), target), advance(pointer(high), target)
        _fan_out(staged, pointer(at), pointer(taps), count, channels == 2, first_band, second_band, size)
    buffer[0] = at[0]  # Numba frees an array after its last use, and pointers do not count as uses.


@kernel
def merge_rows(first: int, last: int, low: Any, high: Any, x: Any, taps: Any, geometry: Any) -> None:
    length, inner, written, step, dilation, wrap, even_offset, odd_offset, low_sign, high_sign = geometry
    channels, _, count = taps.shape
    at, signed = np.empty(count, np.int64), np.empty(2 * count, x.dtype)
    stretches = -(-inner // STRETCH)
    for job in range(first, last):
        strip, row = divmod(job, written)
        outer, stretch = divmod(strip, stretches)
        i, phase = divmod(row, step)
        for k in range(count):
            index = i + (odd_offset if phase else even_offset) + dilation * k
            at[k] = fold(index, length, wrap != 0) * inner
            signed[k] = taps[0, phase, k] * mirror_sign(index, length, low_sign)
            signed[count + k] = taps[channels - 1, phase, k] * mirror_sign(index, length, high_sign)
        column = stretch * STRETCH
        source = outer * length * inner + column
        target = advance(pointer(x), (outer * written + row) * inner + column)
        first_band, second_band = advance(pointer(low), source), advance(pointer(high), source)
        size = min(STRETCH, inner - column)
        _fan_in(first_band, second_band, pointer(at), pointer(signed), count, (channels - 1) * count, target, size)


@kernel
def merge_lines(first: int, last: int, low: Any, high: Any, x: Any, taps: Any, geometry: Any) -> None:
    length, _, written, step, dilation, wrap, even_offset, odd_offset, low_sign, high_sign = geometry
    channels, _, count = taps.shape
    gap = (channels - 1) * step * count
    offset = min(even_offset, odd_offset)
    span = (count - 1) * dilation + abs(even_offset - odd_offset)
    room = min(STRETCH, written) + span
    buffer = np.empty(4 * room, x.dtype)
    first_band, second_band = pointer(buffer), advance(pointer(buffer), room)
    phases = advance(pointer(buffer), 2 * room)
    at = np.empty(2 * count, np.int64)
    for k in range(count):
        at[k] = even_offset - offset + k * dilation
        at[count + k] = odd_offset - offset + k * dilation
    stretches = -(-written // STRETCH)
    for job in range(first, last):
        outer, stretch = divmod(job, stretches)
        size = min(STRETCH, written - stretch * STRETCH)
        start, pairs = stretch * STRETCH // step + offset, -(-size // step)
        stage(
            advance(pointer(low), outer * length),
            length,
            start,
            pairs + span,
            wrap != 0,
            low_sign,
            first_band,
        )
        if gap:
            stage(
                advance(pointer(high), outer * length),
                length,
                start,
                pairs + span,
                wrap != 0,
                high_sign,
                second_band,
            )
        target = advance(pointer(x), outer * written + stretch * STRETCH)
        for phase in range(step):
            result = target if step == 1 else advance(phases, phase * room)
            phase_at, phase_taps = advance(pointer(at), phase * count), advance(pointer(taps), phase * count)
            _fan_in(first_band, second_band, phase_at, phase_taps, count, gap, result, pairs)
        if step == 2:
            for i in range(size // 2):
                target[2 * i] = phases[i]
                target[2 * i + 1] = phases[room + i]
            if size % 2:
                target[size - 1] = phases[size // 2]
    buffer[0] = at[0]  # Keeps both alive, as in `split_lines`.
