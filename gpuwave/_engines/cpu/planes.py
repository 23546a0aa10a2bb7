"""`Engine.removed_in_planes` as one kernel, whose bands never leave the cache.

It streams down a strip of rows once per row channel. Two rings hold the recent rows: one of the bands (all
column channels), one of the shrunk bands merged along the columns. A ring's slot is tagged with the row that
it holds, so a row is computed when first needed, and rows mirrored at the border come for free.
Scratch lines are padded to whole vectors and have a margin on each side for their folded continuation.
"""

from typing import Any

import numpy as np

from gpuwave._engines.cpu.filtering import fold, mirror_sign
from gpuwave._engines.cpu.jit import helper, kernel, routine
from gpuwave._engines.cpu.simd import advance, if_above, load, multiply_add, pointer, splat, store, width
from gpuwave._engines.planes import SATURATED

_ABSENT = -(1 << 40)


@routine
def _continue(line: Any, length: int, margin: int, wrap: bool, sign: int) -> None:
    """Fill the line's margins."""
    if margin > length:
        for i in range(1, margin + 1):
            line[-i] = line[fold(-i, length, wrap)] * mirror_sign(-i, length, sign)
            beyond = length - 1 + i
            line[beyond] = line[fold(beyond, length, wrap)] * mirror_sign(beyond, length, sign)
    elif wrap:
        for i in range(margin):
            line[-1 - i], line[length + i] = line[length - 1 - i], line[i]
    elif sign > 0:
        for i in range(margin):
            line[-1 - i], line[length + i] = line[i], line[length - 1 - i]
    else:
        for i in range(margin):
            line[-1 - i], line[length + i] = -line[i], -line[length - 1 - i]


@helper
def _along_line(line: Any, i: int, taps: Any, count: int, dilation: int, total: Any) -> Any:
    for k in range(count):
        total = multiply_add(splat(line, taps[k]), load(line, i + k * dilation, width(line)), total)
    return total


@helper
def _line_sum(line: Any, i: int, radius: int, spacing: int) -> Any:
    total = load(line, i, width(line))
    for k in range(1, radius + 1):
        total = total + (load(line, i - k * spacing, width(line)) + load(line, i + k * spacing, width(line)))
    return total


@helper
def _squares(band: Any, at: Any, count: int, i: int) -> Any:
    total = splat(band, 0)
    for k in range(count):
        values = load(band, at[k] + i, width(band))
        total = multiply_add(values, values, total)
    return total


@routine
def _combine_rows(source: Any, at: Any, taps: Any, count: int, target: Any, length: int, onto: bool) -> None:
    for i in range(0, length, width(source)):
        total = load(target, i, length - i) if onto else splat(source, 0)
        for k in range(count):
            total = multiply_add(splat(source, taps[k]), load(source, at[k] + i, length - i), total)
        store(target, i, length - i, total)


@routine
def _filter_line(
    line: Any, taps: Any, count: int, dilation: int, target: Any, length: int, onto: bool
) -> None:
    lanes = width(line)
    for i in range(0, length, lanes):
        total = load(target, i, lanes) if onto else splat(line, 0)
        store(target, i, lanes, _along_line(line, i, taps, count, dilation, total))


@routine
def _shrink_line(band: Any, at: Any, lines: Any, pitch: int, shape: Any, rule: Any, precision: Any) -> None:
    """Leave in the third line what the rule removes from a row of one band.

    `at` locates the rows of the near window, then those of the far one. The fourth line scales `precision`.
    """
    length, wrap, near_rows, far_rows, near_radius, near_spacing, far_radius, far_spacing = shape
    near, far, result, local = (
        lines,
        advance(lines, pitch),
        advance(lines, 2 * pitch),
        advance(lines, 3 * pitch),
    )
    lanes = width(band)
    for i in range(0, length, lanes):
        store(near, i, lanes, _squares(band, at, near_rows, i))
        store(far, i, lanes, _squares(band, advance(at, near_rows), far_rows, i))
    _continue(near, length, near_radius * near_spacing, wrap != 0, 1)
    _continue(far, length, far_radius * far_spacing, wrap != 0, 1)
    own, near_weight, base = splat(band, rule[0]), splat(band, rule[1]), splat(band, rule[2])
    wiener, least, one, limit = (
        splat(band, rule[3]),
        splat(band, rule[4]),
        splat(band, 1),
        splat(band, SATURATED),
    )
    for i in range(0, length, lanes):
        y, scale = load(band, at[near_rows // 2] + i, lanes), load(local, i, lanes) * splat(band, precision)
        nearby = _line_sum(near, i, near_radius, near_spacing) * scale
        around = _line_sum(far, i, far_radius, far_spacing) * scale
        q = multiply_add(multiply_add(nearby, near_weight, base), around, own * y * y * scale)
        q = if_above(limit, q, q, limit)
        cube = q * q * q
        odds, tail = cube * cube, wiener / if_above(around, least, around, least)
        store(result, i, lanes, y * (multiply_add(odds, tail, one) / (odds + one)))


@routine
def _wiener_line(band: Any, guide: Any, lines: Any, pitch: int, length: int, precision: Any) -> None:
    """As `_shrink_line`, for a step with a guide."""
    result, local, lanes, one = (
        advance(lines, 2 * pitch),
        advance(lines, 3 * pitch),
        width(band),
        splat(band, 1),
    )
    for i in range(0, length, lanes):
        g, scale = load(guide, i, lanes), load(local, i, lanes) * splat(band, precision)
        store(result, i, lanes, load(band, i, lanes) / multiply_add(g * g, scale, one))


@kernel
def removed_in_planes(
    first: int, last: int, arrays: Any, taps: Any, signs: Any, rule: Any, geometry: Any
) -> None:
    """A job is one row of one plane. `local` and `coarse` are empty if there is none."""
    x, precision, local, coarse, out = arrays
    row_split, column_split, row_merge, column_merge = taps
    rows, length, planes_per_item, low, wrap, row_dilation, dilation = geometry[:7]
    row_split_offset, split_offset, row_merge_offset, merge_offset = geometry[7:11]
    near_row_radius, near_row_spacing, near_radius, near_spacing = geometry[11:15]
    far_row_radius, far_row_spacing, far_radius, far_spacing = geometry[15:19]
    row_channels, _, row_count = row_split.shape
    channels, _, count = column_split.shape
    near_rows, far_rows = 2 * near_row_radius + 1, 2 * far_row_radius + 1
    shape = (length, wrap, near_rows, far_rows, near_radius, near_spacing, far_radius, far_spacing)

    lanes, inputs = width(pointer(x)), x.size // out.size  # A guide follows the data.
    reach = max(-split_offset, -merge_offset, near_radius * near_spacing, far_radius * far_spacing)
    margin = -(-reach // lanes) * lanes
    pitch = -(-length // lanes) * lanes + margin * 2 + lanes // 2
    band_slots = 2 * max(near_row_radius * near_row_spacing, far_row_radius * far_row_spacing) + 1
    merged_slots = (row_count - 1) * row_dilation + 1
    scratch = np.zeros(
        (4 + merged_slots + band_slots * inputs * channels) * pitch + lanes + row_count, x.dtype
    )
    lines = advance(pointer(scratch), margin + (-np.int64(scratch.ctypes.data) % 64) // scratch.itemsize)
    result, local_line = advance(lines, 2 * pitch), advance(lines, 3 * pitch)
    merged, bands = advance(lines, 4 * pitch), advance(lines, (4 + merged_slots) * pitch)
    signed = advance(pointer(scratch), scratch.size - row_count)
    tables = np.empty(band_slots + merged_slots + near_rows + far_rows + 2 * row_count, np.int64)
    band_tags, merged_tags = pointer(tables), advance(pointer(tables), band_slots)
    window_at = advance(merged_tags, merged_slots)
    split_at, merge_at = (
        advance(window_at, near_rows + far_rows),
        advance(window_at, near_rows + far_rows + row_count),
    )
    for i in range(length):
        local_line[i] = 1

    for plane in range(first // rows, -(-last // rows)):
        origin = plane * rows * length
        for a in range(row_channels):
            for i in range(band_slots + merged_slots):
                tables[i] = _ABSENT
            for row in range(max(first - plane * rows, 0), min(last - plane * rows, rows)):
                for k in range(row_count):
                    wanted = row + row_merge_offset + k * row_dilation
                    signed[k] = row_merge[a, 0, k] * mirror_sign(wanted, rows, signs[0, a])
                    tag = wanted if wrap else fold(wanted, rows, False)
                    slot = tag % merged_slots
                    merge_at[k] = slot * pitch
                    if merged_tags[slot] == tag:
                        continue
                    merged_tags[slot] = tag

                    for w in range(near_rows + far_rows):
                        if w < near_rows:
                            needed = tag + (w - near_row_radius) * near_row_spacing
                        else:
                            needed = tag + (w - near_rows - far_row_radius) * far_row_spacing
                        needed = needed if wrap else fold(needed, rows, False)
                        band_slot = needed % band_slots
                        window_at[w] = band_slot * inputs * channels * pitch
                        if band_tags[band_slot] == needed:
                            continue
                        band_tags[band_slot] = needed
                        for t in range(row_count):
                            split_at[t] = (
                                fold(needed + row_split_offset + t * row_dilation, rows, wrap != 0) * length
                            )
                        row_taps = advance(pointer(row_split), a * row_count)
                        for part in range(inputs):
                            source = advance(pointer(x), part * out.size + origin)
                            _combine_rows(source, split_at, row_taps, row_count, result, length, False)
                            _continue(result, length, -split_offset, wrap != 0, 1)
                            for b in range(channels):
                                band = advance(bands, window_at[w] + (part * channels + b) * pitch)
                                band_taps = advance(pointer(column_split), b * count)
                                _filter_line(
                                    advance(result, split_offset),
                                    band_taps,
                                    count,
                                    dilation,
                                    band,
                                    length,
                                    False,
                                )

                    start = origin + fold(tag, rows, wrap != 0) * length
                    for i in range(0, length if local.size else 0, lanes):
                        store(local_line, i, lanes, load(pointer(local), start + i, length - i))
                    for b in range(channels):
                        if low and a == 0 and b == 0 and inputs == 2:
                            for i in range(0, length, lanes):
                                store(
                                    result,
                                    i,
                                    lanes,
                                    load(bands, i, lanes) - load(bands, channels * pitch + i, lanes),
                                )
                        elif low and a == 0 and b == 0:
                            for i in range(0, length, lanes):
                                store(
                                    result,
                                    i,
                                    lanes,
                                    load(pointer(coarse), start + i, length - i if coarse.size else 0),
                                )
                        else:
                            scale = precision[(plane // planes_per_item * row_channels + a) * channels + b]
                            band = advance(bands, b * pitch)
                            if inputs == 1:
                                _shrink_line(band, window_at, lines, pitch, shape, pointer(rule), scale)
                            else:
                                _wiener_line(
                                    band, advance(band, channels * pitch), lines, pitch, length, scale
                                )
                        _continue(result, length, -merge_offset, wrap != 0, signs[1, b])
                        band_taps, target = (
                            advance(pointer(column_merge), b * count),
                            advance(merged, slot * pitch),
                        )
                        _filter_line(
                            advance(result, merge_offset), band_taps, count, dilation, target, length, b > 0
                        )

                _combine_rows(
                    merged,
                    merge_at,
                    signed,
                    row_count,
                    advance(pointer(out), origin + row * length),
                    length,
                    a > 0,
                )
    scratch[0] = tables[0]  # Numba frees an array after its last use, and pointers do not count as uses.
