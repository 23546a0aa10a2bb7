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
    _stage_outside(line, length, start, head, wrap, sign, buffer)
    _stage_outside(line, length, start + tail, count - tail, wrap, sign, advance(buffer, tail))


@helper
def _stage_outside(line: Any, length: int, start: int, count: int, wrap: bool, sign: int, buffer: Any) -> None:
    """Within one fold of the line, samples are consecutive. On short lines these borders cost as much as the filter."""
    if start < -length or start + count > 2 * length:
        for i in range(count):
            buffer[i] = line[fold(start + i, length, wrap)] * mirror_sign(start + i, length, sign)
        return
    source = advance(line, fold(start, length, wrap))
    if wrap:
        for i in range(count):
            buffer[i] = source[i]
    else:
        for i in range(count):
            buffer[i] = source[-i] if sign > 0 else -source[-i]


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


@helper
def _accumulate_pair(band: Any, at: Any, taps: Any, count: int, shift: int, lanes: int, sums: Any) -> Any:
    """Add one band's terms to two rows. The second's taps follow the first's, and start `shift` rows further on."""
    first, second = sums
    if shift:
        first = multiply_add(splat(band, taps[0]), load(band, at[0], lanes), first)
    for k in range(shift, count):
        values = load(band, at[k], lanes)
        first = multiply_add(splat(band, taps[k]), values, first)
        second = multiply_add(splat(band, taps[count + k - shift]), values, second)
    if shift:
        second = multiply_add(splat(band, taps[2 * count - 1]), load(band, at[count], lanes), second)
    return first, second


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
    """Loads limit a merge, so rows that read nearly the same rows are done in pairs."""
    length, inner, written, step, dilation, wrap, even_offset, odd_offset, low_sign, high_sign = geometry
    channels, _, count = taps.shape
    at, signed = np.empty(count + 1, np.int64), np.empty((channels, 2, count), x.dtype)
    stretches, apart = -(-inner // STRETCH), dilation if step == 1 else 1
    shift = 1 if step == 1 else odd_offset - even_offset
    for job in range(first, last):
        strip, row = divmod(job, written)
        is_second = row // apart % 2 == 1
        if is_second and job - apart >= first:
            continue
        outer, stretch = divmod(strip, stretches)
        row -= apart * is_second
        start = row // step + even_offset
        for k in range(count + 1):
            at[k] = fold(start + dilation * k, length, wrap != 0) * inner
        for channel in range(channels):
            sign = high_sign if channel else low_sign
            for member in range(2):
                for k in range(count):
                    index = start + dilation * (k + member * shift)
                    signed[channel, member, k] = taps[channel, member * (step - 1), k] * mirror_sign(
                        index, length, sign
                    )
        column = stretch * STRETCH
        source, size = outer * length * inner + column, min(STRETCH, inner - column)
        target, lanes = advance(pointer(x), (outer * written + row) * inner + column), min(width(pointer(x)), size)
        has_second = is_second or (row + apart < written and job + apart < last)
        for block in range(0, size, width(target)):
            i = min(block, size - lanes)
            sums = splat(target, 0), splat(target, 0)
            for channel in range(channels):
                band = advance(pointer(high) if channel else pointer(low), source + i)
                own = advance(pointer(signed), 2 * count * channel)
                sums = _accumulate_pair(band, pointer(at), own, count, shift, lanes, sums)
            if not is_second:
                store(target, i, lanes, sums[0])
            if has_second:
                store(target, apart * inner + i, lanes, sums[1])
    signed[0, 0, 0] = at[0]  # Keeps both alive, as in `split_lines`.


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


# The next two filter both axes of a plane, a strip of rows at a time: what lies between the passes stays in cache.


@kernel
def split_planes(first: int, last: int, x: Any, bands: Any, taps: Any, down: Any, across: Any, height: int) -> None:
    (rows, columns, written, step), wide = down[:4], across[2]
    low, high = np.empty(height * columns, x.dtype), np.empty(height * columns, x.dtype)
    for job in range(first, last):
        plane, strip = divmod(job, -(-written // height))
        top = strip * height
        count, start = min(height, written - top), (plane * written + top) * wide
        moved = (rows, columns, count, step, down[4], down[5], down[6] + step * top, *down[7:])
        split_rows(np.int64(0), count * -(-columns // STRETCH), x[plane * rows * columns :], low, high, taps[0], moved)
        for half in range(2):
            jobs, first_band, second_band = count * -(-wide // STRETCH), bands[2 * half], bands[2 * half + 1]
            split_lines(
                np.int64(0), jobs, high if half else low, first_band[start:], second_band[start:], taps[1], across
            )


@kernel
def merge_planes(first: int, last: int, bands: Any, x: Any, taps: Any, down: Any, across: Any, height: int) -> None:
    (rows, columns, written, step), wide = down[:4], across[2]
    low, high = np.empty(height * columns, x.dtype), np.empty(height * columns, x.dtype)
    for job in range(first, last):
        plane, strip = divmod(job, -(-written // height))
        top = strip * height
        count, start = min(height, written - top), plane * rows * columns
        moved = (rows, columns, count, step, down[4], down[5], down[6] + top // step, down[7] + top // step, *down[8:])
        for half in range(2):
            jobs, first_band, second_band = count * -(-columns // STRETCH), bands[half], bands[2 + half]
            merge_rows(
                np.int64(0), jobs, first_band[start:], second_band[start:], high if half else low, taps[0], moved
            )
        target = x[(plane * written + top) * wide :]
        merge_lines(np.int64(0), count * -(-wide // STRETCH), low, high, target, taps[1], across)
