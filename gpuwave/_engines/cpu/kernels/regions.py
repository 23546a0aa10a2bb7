"""The kernel that fills invalid samples. Arrays are flat."""

from typing import Any

from gpuwave._engines.cpu.kernels.borders import fold
from gpuwave._engines.cpu.kernels.jit import kernel, routine
from gpuwave._engines.cpu.kernels.scalars import in_type_of
from gpuwave._engines.cpu.kernels.simd import advance, fetch, if_above, load, pointer, put, splat, store, width
from gpuwave._engines.portable.regions import FILL_LEVEL_WEIGHT, FILL_RADIUS

_SIDE = 2 * FILL_RADIUS + 1


@routine
def _add_along_row(x: Any, valid: Any, level: Any, length: int, wrap: bool, work: Any, sums: Any, pitch: int) -> None:
    """Write two rows of `sums` over the window along one row: of the valid samples less the `level`, and of ones.

    Those two terms stay in the two rows of `work`, after a margin. Rows lie `pitch` apart.
    """
    values = advance(work, FILL_RADIUS)
    ones = advance(values, pitch)
    zero = level - level
    for i in range(length):
        above_level = x[i] - level
        values[i] = above_level if valid[i] else zero
        ones[i] = valid[i]
    for i in range(FILL_RADIUS):
        for position in (-1 - i, length + i):
            values[position] = values[fold(position, length, wrap)]
            ones[position] = ones[fold(position, length, wrap)]
    for i in range(0, length, width(x)):
        total = fetch(work, i)
        weight = fetch(work, pitch + i)
        for k in range(1, _SIDE):
            total = total + fetch(work, i + k)
            weight = weight + fetch(work, pitch + i + k)
        put(sums, i, total)
        put(sums, pitch + i, weight)


@kernel
def fill_invalid(
    first: int, last: int, x: Any, valid: Any, levels: Any, out: Any, height: int, length: int, wrap: bool, scratch: Any
) -> None:
    """Write `Engine.fill_invalid` for planes of `height` x `length`, with one of the `levels` for each. A job is a row.

    `scratch` is a ring of the window's rows, as (rows, 4, pitch): the `work` and the `sums` of `_add_along_row`.
    """
    pitch = scratch.shape[2]
    ring = pointer(scratch)
    zero = splat(ring, 0)
    for job in range(first, last):
        plane, row = divmod(job, height)
        starts_anew = job == first or row == 0
        for near in range(row - FILL_RADIUS if starts_anew else row + FILL_RADIUS, row + FILL_RADIUS + 1):
            start = (plane * height + fold(near, height, wrap)) * length
            slot = advance(ring, (near + _SIDE) % _SIDE * 4 * pitch)
            rows = advance(pointer(x), start), advance(pointer(valid), start)
            _add_along_row(rows[0], rows[1], levels[plane], length, wrap, slot, advance(slot, 2 * pitch), pitch)
        own_ones = advance(ring, (row % _SIDE * 4 + 1) * pitch + FILL_RADIUS)
        for i in range(0, length, width(ring)):
            total = zero
            weight = splat(ring, in_type_of(x, FILL_LEVEL_WEIGHT * _SIDE**2))
            for near in range(row - FILL_RADIUS, row + FILL_RADIUS + 1):
                sums = advance(ring, ((near + _SIDE) % _SIDE * 4 + 2) * pitch + i)
                total = total + fetch(sums, 0)
                weight = weight + fetch(sums, pitch)
            filled = splat(ring, levels[plane]) + total / weight
            own = load(pointer(x), job * length + i, length - i)
            store(pointer(out), job * length + i, length - i, if_above(fetch(own_ones, i), zero, own, filled))
