"""`Engine.removed_in_planes` as one kernel, whose bands never leave the cache.

It streams down a strip of rows once per row channel. Two rings hold the recent rows: one of the bands (all
column channels), one of the shrunk bands merged along the columns. A slot is tagged with the row that it
holds, so a row is computed when first needed, and rows mirrored at the border come for free.
"""

from typing import Any

import numpy as np

from gpuwave._engines.cpu import plane_lines as lines
from gpuwave._engines.cpu.filtering import fold, mirror_sign
from gpuwave._engines.cpu.jit import helper, kernel
from gpuwave._engines.cpu.simd import advance, load, pointer, store, width

_ABSENT = -(1 << 40)


@helper
def _slot(row: int, slots: int) -> Any:
    """Unsigned 32-bit division is several times faster than Python's. The offset covers rows that wrap."""
    return np.int64(np.uint32(row + (slots << 12)) % np.uint32(slots))


@kernel
def removed_in_planes(first: int, last: int, arrays: Any, taps: Any, signs: Any, rule: Any, geometry: Any) -> None:
    """A job is one row of one plane. `local` and `coarse` are empty if there is none.

    `signs` has a row for each axis's merge and one of ones; every row starts with a 1, for no change of sign.
    """
    x, precision, local, coarse, out = arrays
    row_split, column_split, row_merge, column_merge = taps
    rows, length, planes_per_item, low, wrapping, row_dilation, dilation = geometry[:7]
    near_radius, near_spacing, far_radius, far_spacing = geometry[7:11]
    windows = geometry[11:15]  # the same four, along the columns
    row_channels, _, row_count = row_split.shape
    channels, _, count = column_split.shape
    bank, wrap, lanes = (channels, count, dilation), wrapping != 0, width(pointer(x))
    inputs = x.size // out.size  # A guide follows the data.
    one, no = np.int64(1), np.bool_(False)  # Literals would compile the routines a second time.
    near_rows, far_rows = 2 * near_radius + 1, 2 * far_radius + 1
    reach, near_reach, far_reach = count // 2 * dilation, windows[0] * windows[1], windows[2] * windows[3]
    column_signs, same_sign = (
        advance(pointer(signs), signs.shape[1] + 1),
        advance(pointer(signs), 2 * signs.shape[1] + 1),
    )

    margin = -(-max(reach, near_reach, far_reach) // 16) * 16
    pitch = -(-length // lanes) * lanes + 2 * margin
    band_slots = 2 * max(near_radius * near_spacing, far_radius * far_spacing) + 1
    merged_slots = (row_count - 1) * row_dilation + 1
    scratch = np.zeros((3 + merged_slots + (3 + band_slots * inputs) * channels) * pitch + row_count, x.dtype)
    filtered = advance(pointer(scratch), margin + (-np.int64(scratch.ctypes.data) % 64) // scratch.itemsize)
    scales, near = advance(filtered, pitch), advance(filtered, 2 * pitch)
    far, shrunk = advance(near, channels * pitch), advance(near, 2 * channels * pitch)
    merged = advance(shrunk, channels * pitch)
    bands, signed = advance(merged, merged_slots * pitch), advance(pointer(scratch), scratch.size - row_count)
    tables = np.empty(band_slots + merged_slots + near_rows + far_rows + 2 * row_count, np.int64)
    band_tags, merged_tags = pointer(tables), advance(pointer(tables), band_slots)
    near_at = advance(merged_tags, merged_slots)
    far_at, split_at = advance(near_at, near_rows), advance(near_at, near_rows + far_rows)
    merge_at = advance(split_at, row_count)
    for i in range(length):
        scales[i] = 1

    for plane in range(first // rows, -(-last // rows)):
        origin = plane * rows * length
        for a in range(row_channels):
            row_taps = advance(pointer(row_split), a * row_count)
            precisions = advance(pointer(precision), (plane // planes_per_item * row_channels + a) * channels)
            skip = 1 if low and a == 0 else 0
            for i in range(band_slots + merged_slots):
                tables[i] = _ABSENT
            for row in range(max(first - plane * rows, 0), min(last - plane * rows, rows)):
                for k in range(row_count):
                    wanted = row + (k - row_count // 2) * row_dilation
                    flips = mirror_sign(wanted, rows, -1) < 0
                    signed[k] = row_merge[a, 0, k] * signs[0, a + 1 if flips else 0]
                    tag = wanted if wrap else fold(wanted, rows, False)
                    slot = _slot(tag, merged_slots)
                    merge_at[k] = slot * pitch
                    if merged_tags[slot] == tag:
                        continue
                    merged_tags[slot] = tag

                    # Split the rows of both windows that the ring lacks.
                    for w in range(near_rows + far_rows):
                        if w < near_rows:
                            needed = tag + (w - near_radius) * near_spacing
                        else:
                            needed = tag + (w - near_rows - far_radius) * far_spacing
                        needed = needed if wrap else fold(needed, rows, False)
                        band_slot = _slot(needed, band_slots)
                        near_at[w] = band_slot * inputs * channels * pitch
                        if band_tags[band_slot] == needed:
                            continue
                        band_tags[band_slot] = needed
                        for t in range(row_count):
                            split_at[t] = fold(needed + (t - row_count // 2) * row_dilation, rows, wrap) * length
                        for part in range(inputs):
                            source = advance(pointer(x), part * out.size + origin)
                            lines.combine_rows(source, split_at, row_taps, row_count, filtered, length, no)
                            lines.continue_lines(filtered, one, pitch, length, reach, wrap, same_sign)
                            target = advance(bands, near_at[w] + part * channels * pitch)
                            lines.split_line(filtered, pointer(column_split), bank, target, pitch, length)

                    # Shrink the row's bands, and merge them along the columns.
                    start, centre = (
                        origin + fold(tag, rows, wrap) * length,
                        advance(bands, near_at[near_radius]),
                    )
                    for i in range(0, length if local.size else 0, lanes):
                        store(scales, i, lanes, load(pointer(local), start + i, length - i))
                    if inputs == 1:
                        lines.sum_squares(bands, near_at, near_rows, channels, near, pitch, length)
                        lines.sum_squares(bands, far_at, far_rows, channels, far, pitch, length)
                        lines.continue_lines(near, channels, pitch, length, near_reach, wrap, same_sign)
                        lines.continue_lines(far, channels, pitch, length, far_reach, wrap, same_sign)
                    for b in range(skip, channels):
                        band, result = advance(centre, b * pitch), advance(shrunk, b * pitch)
                        if inputs == 1:
                            nearby, around = advance(near, b * pitch), advance(far, b * pitch)
                            lines.energy_rule(
                                band,
                                nearby,
                                around,
                                windows,
                                pointer(rule),
                                scales,
                                precisions[b],
                                result,
                                length,
                            )
                        else:
                            lines.wiener_rule(
                                band, advance(band, channels * pitch), scales, precisions[b], result, length
                            )
                    for i in range(0, length * skip, lanes):
                        store(
                            shrunk,
                            i,
                            lanes,
                            load(pointer(coarse), start + i, length - i if coarse.size else 0),
                        )
                    lines.continue_lines(shrunk, channels, pitch, length, reach, wrap, column_signs)
                    lines.merge_lines(shrunk, pointer(column_merge), bank, advance(merged, slot * pitch), pitch, length)

                lines.combine_rows(
                    merged,
                    merge_at,
                    signed,
                    row_count,
                    advance(pointer(out), origin + row * length),
                    length,
                    a > 0,
                )
    scratch[0] = tables[0]  # Numba frees an array after its last use, and pointers do not count as uses.
