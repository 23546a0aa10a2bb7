"""The work on single lines inside the plane kernel.

Scratch lines lie `pitch` apart. They are padded to whole vectors, and have a margin on each side for their
folded continuation. Each routine takes all channels at once, which keeps short rows from waiting on their own
stores.
"""

from typing import Any

from gpuwave._engines.cpu.filtering import fold, mirror_sign
from gpuwave._engines.cpu.jit import helper, routine
from gpuwave._engines.cpu.simd import advance, if_above, load, multiply_add, splat, store, width
from gpuwave._engines.planes import SATURATED


@routine
def continue_lines(lines: Any, count: int, pitch: int, length: int, margin: int, wrap: bool, signs: Any) -> None:
    """Fill the margins of `count` lines."""
    for i in range(margin):
        before, after = fold(-1 - i, length, wrap), fold(length + i, length, wrap)
        flips = mirror_sign(-1 - i, length, -1) < 0
        for c in range(count):
            line, sign = advance(lines, c * pitch), signs[c if flips else -1]
            line[-1 - i], line[length + i] = sign * line[before], sign * line[after]


@routine
def combine_rows(source: Any, at: Any, taps: Any, count: int, target: Any, length: int, onto: bool) -> None:
    """Filter down the columns. This alone touches arrays that are not padded."""
    lanes = width(source)
    for i in range(0, length - lanes + 1, lanes):
        _combine(source, at, taps, count, target, i, lanes, onto)
    if length % lanes:
        _combine(source, at, taps, count, target, length - length % lanes, length % lanes, onto)


@helper
def _combine(source: Any, at: Any, taps: Any, count: int, target: Any, i: int, lanes: int, onto: bool) -> None:
    total = load(target, i, lanes) if onto else splat(source, 0)
    for k in range(count):
        total = multiply_add(splat(source, taps[k]), load(source, at[k] + i, lanes), total)
    store(target, i, lanes, total)


@routine
def split_line(line: Any, taps: Any, bank: Any, bands: Any, pitch: int, length: int) -> None:
    """Two channels at a time share their loads."""
    (channels, count, dilation), lanes = bank, width(line)
    for b in range(0, channels, 2):
        other = min(b + 1, channels - 1)
        for i in range(0, length, lanes):
            first = second = splat(line, 0)
            for k in range(count):
                values = load(line, i + (k - count // 2) * dilation, lanes)
                first = multiply_add(splat(line, taps[b * count + k]), values, first)
                second = multiply_add(splat(line, taps[other * count + k]), values, second)
            store(bands, b * pitch + i, lanes, first)
            store(bands, other * pitch + i, lanes, second)


@routine
def merge_lines(bands: Any, taps: Any, bank: Any, target: Any, pitch: int, length: int) -> None:
    """Taps on the two sides of the centre go to separate sums, so that neither waits for the other."""
    (channels, count, dilation), lanes = bank, width(bands)
    half = count // 2
    for i in range(0, length, lanes):
        left = right = splat(bands, 0)
        for b in range(channels):
            band, centre = advance(bands, b * pitch + i), advance(taps, b * count + half)
            left = multiply_add(splat(bands, centre[0]), load(band, 0, lanes), left)
            for k in range(1, half + 1):
                left = multiply_add(splat(bands, centre[-k]), load(band, -k * dilation, lanes), left)
                right = multiply_add(splat(bands, centre[k]), load(band, k * dilation, lanes), right)
        store(target, i, lanes, left + right)


@routine
def sum_squares(bands: Any, at: Any, rows: int, channels: int, sums: Any, pitch: int, length: int) -> None:
    """Down the rows of a window, which `at` locates."""
    lanes = width(bands)
    for b in range(channels):
        for i in range(b * pitch, b * pitch + length, lanes):
            total = splat(bands, 0)
            for k in range(rows):
                values = load(bands, at[k] + i, lanes)
                total = multiply_add(values, values, total)
            store(sums, i, lanes, total)


@helper
def _sum_along(line: Any, i: int, radius: int, spacing: int) -> Any:
    total = load(line, i, width(line))
    for k in range(1, radius + 1):
        total = total + (load(line, i - k * spacing, width(line)) + load(line, i + k * spacing, width(line)))
    return total


@routine
def energy_rule(
    band: Any,
    near: Any,
    far: Any,
    windows: Any,
    rule: Any,
    local: Any,
    precision: Any,
    result: Any,
    length: int,
) -> None:
    """What an `EnergyRule` removes from a line, given the sums down the rows of its two windows."""
    (near_radius, near_spacing, far_radius, far_spacing), lanes = windows, width(band)
    own, near_weight, base = splat(band, rule[0]), splat(band, rule[1]), splat(band, rule[2])
    wiener, least, one, limit = (
        splat(band, rule[3]),
        splat(band, rule[4]),
        splat(band, 1),
        splat(band, SATURATED),
    )
    for i in range(0, length, lanes):
        y, scale = load(band, i, lanes), load(local, i, lanes) * splat(band, precision)
        nearby = _sum_along(near, i, near_radius, near_spacing) * scale
        around = _sum_along(far, i, far_radius, far_spacing) * scale
        q = multiply_add(multiply_add(nearby, near_weight, base), around, own * y * y * scale)
        q = if_above(limit, q, q, limit)
        cube = q * q * q
        odds, floor = cube * cube, if_above(around, least, around, least)
        store(result, i, lanes, y * (multiply_add(odds, wiener / floor, one) / (odds + one)))


@helper
def wiener_rule(band: Any, guide: Any, local: Any, precision: Any, result: Any, length: int) -> None:
    lanes, one = width(band), splat(band, 1)
    for i in range(0, length, lanes):
        g, scale = load(guide, i, lanes), load(local, i, lanes) * splat(band, precision)
        y = load(band, i, lanes)
        store(result, i, lanes, g - y + y / multiply_add(g * g, scale, one))
