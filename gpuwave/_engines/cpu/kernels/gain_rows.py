"""The borders, merges and copies of a gain program, each on one row. `gain_layers` has the network.

Arrays are pointers. Rows are padded to whole vectors, and a channel's row lies `pitch` floats after the one before.
"""

from typing import Any

from gpuwave._engines.cpu.kernels.borders import fold, mirror_sign
from gpuwave._engines.cpu.kernels.jit import keep_small, routine
from gpuwave._engines.cpu.kernels.scalars import minimum
from gpuwave._engines.cpu.kernels.simd import advance, fetch, load, prefetch, put, splat, store, width


@routine
def fill_margins(rows: Any, count: int, pitch: int, length: int, margin: int, wrap: bool) -> None:
    """Fill `margin` samples of border at both ends of `count` rows."""
    keep_small()
    for i in range(2 * margin):  # A range with a variable step would divide, which costs more than these loops.
        position = i - margin if i < margin else length + i - margin
        inside = advance(rows, fold(position, length, wrap))
        outside = advance(rows, position)
        for c in range(count):
            outside[c * pitch] = inside[c * pitch]


@routine
def gather_shares(shares: Any, size: int, dilation: int, target: Any, pitch: int, length: int, wrap: bool) -> None:
    """Finish a merge along the row: add up what the `size` rows of `gain_layers.output_layer` hand to each sample."""
    keep_small()
    half = size >> 1
    for k in range(half):
        towards_left = advance(shares, k * pitch)
        towards_right = advance(shares, (size - 1 - k) * pitch)
        for beyond in range((half - k) * dilation):  # A mirrored sample hands its shares the other way.
            inside = fold(length + beyond, length, wrap)
            is_mirrored = not wrap and mirror_sign(length + beyond, length, -1) < 0
            towards_left[length + beyond] = (towards_right if is_mirrored else towards_left)[inside]
            towards_right[-1 - beyond] = (towards_left if is_mirrored else towards_right)[length - 1 - inside]
    step = pitch - dilation
    for i in range(0, length, width(shares)):
        at = advance(shares, i + half * dilation)
        total = fetch(at, 0) + fetch(at, step) + fetch(at, 2 * step)
        for k in range(3, size, 2):
            total = total + fetch(at, k * step) + fetch(at, (k + 1) * step)
        put(target, i, total)


@routine
def write(removed: Any, inputs: Any, is_own_plane: bool, factors: Any, target: Any, length: int, g: Any) -> None:
    """Write exactly `length` samples of the result, or add them to the `target` if planes mix. `g` is the `GEOMETRY`.

    The `factors` are those on the data and on what was `removed`. The `inputs`, which are `x` and the data, count in
    their own plane alone. Meanwhile the next rows are brought into the cache.
    """
    keep_small()
    x, data = inputs
    on_data = splat(target, factors[0])
    on_removed = splat(target, factors[1])
    for i in range(0, length, width(target)):
        prefetch(target, g.length + i)
        if is_own_plane:
            prefetch(data, g.length + i)
            values = load(data, i, length - i)
            result = on_data * values + on_removed * (fetch(removed, i) + (values - load(x, i, length - i)))
        else:
            result = on_removed * fetch(removed, i)
        if g.plane_radius:
            result = result + load(target, i, length - i)
        store(target, i, length - i, result)


@routine
def read(row: Any, length: int, start: int, count: int, target: Any) -> None:
    """Copy `count` samples from `start` in an array's row of `length`. What lies beyond its ends wraps around.

    Meanwhile the next row is brought into the cache.
    """
    keep_small()
    copied = 0
    while copied < count:
        at = fold(start + copied, length, True)
        run = minimum(count - copied, length - at)
        for i in range(0, run, width(row)):
            prefetch(row, length + at + i)
            store(target, copied + i, run - i, load(row, at + i, run - i))
        copied += run
