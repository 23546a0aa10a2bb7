"""The CPU engine's elementwise kernels and reductions.

Arrays are flat. Each kernel does the jobs from `first` up to `last`, so that threads can share them.
"""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._engines.cpu.kernels.jit import helper, kernel
from gpuwave._engines.cpu.kernels.scalars import in_type_of, maximum, minimum, sort_key
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    if_above,
    load,
    magnitude,
    pointer,
    splat,
    store,
    width,
    with_sign,
)
from gpuwave._engines.cpu.launcher import JOB_SIZE
from gpuwave._engines.rules import RULES

_SOFT, _HARD, _GARROTE = map(RULES.index, ("soft", "hard", "garrote"))


@helper
def removed_by(x: Any, rule: int, threshold: Any, upper: Any) -> Any:
    """What a rule takes from a vector of coefficients. Lanes that divide by zero are never the ones selected."""
    size = magnitude(x)
    zero = splat(x, 0)
    if rule == _SOFT:
        return with_sign(if_above(size, threshold, threshold, size), x)
    if rule == _HARD:
        return if_above(threshold, size, x, zero)
    if rule == _GARROTE:
        return if_above(size, threshold, threshold * (threshold / x), x)
    ramp = with_sign(threshold * ((upper - size) / (upper - threshold)), x)
    return if_above(upper, size, if_above(size, threshold, ramp, x), zero)


@kernel
def removed_by_rule(
    first: int, last: int, x: Any, threshold: Any, upper: Any, out: Any, rule: int, length: int
) -> None:
    """Write what a rule takes from `x` to `out`. The thresholds are one per sample, or one per row of `length`."""
    jobs_per_row = -(-length // JOB_SIZE)
    for job in range(first, last):
        row, part = divmod(job, jobs_per_row)
        start = row * length + part * JOB_SIZE
        stop = minimum(start + JOB_SIZE, (row + 1) * length)
        low = splat(pointer(x), threshold[row])
        high = splat(pointer(x), upper[row])
        for i in range(start, stop, width(pointer(x))):
            if threshold.size == x.size:
                low = load(pointer(threshold), i, stop - i)
                high = load(pointer(upper), i, stop - i)
            store(pointer(out), i, stop - i, removed_by(load(pointer(x), i, stop - i), rule, low, high))


@kernel
def divide_by_curve(first: int, last: int, dividend: Any, x: Any, out: Any, segments: Any, length: int) -> None:
    """Write `dividend` (1 if it is empty) over a piecewise linear curve of `x`, for rows of `length`.

    `segments` is (rows, n, 4): where each starts, 1 over its width, and its values at both ends.
    """
    jobs_per_row = -(-length // JOB_SIZE)
    zero = splat(pointer(x), 0)
    one = splat(pointer(x), 1)
    for job in range(first, last):
        row, part = divmod(job, jobs_per_row)
        start = row * length + part * JOB_SIZE
        stop = minimum(start + JOB_SIZE, (row + 1) * length)
        for i in range(start, stop, width(pointer(x))):
            values = load(pointer(x), i, stop - i)
            curve = splat(zero, segments[row, 0, 2])
            for k in range(segments.shape[1]):
                fraction = (values - splat(zero, segments[row, k, 0])) * splat(zero, segments[row, k, 1])
                fraction = if_above(fraction, zero, fraction, zero)
                fraction = if_above(one, fraction, fraction, one)
                curve = curve * (one - fraction) + splat(zero, segments[row, k, 3]) * fraction
            numerator = load(pointer(dividend), i, stop - i) if dividend.size else one
            store(pointer(out), i, stop - i, numerator / curve)


@kernel
def resample(first: int, last: int, x: Any, out: Any, positions: Any, length: int, inner: int) -> None:
    """Interpolate `x`, which is (outer, length, inner), linearly at `positions`.

    A job is one row of `inner` results.
    """
    for job in range(first, last):
        outer, i = divmod(job, positions.size)
        below = np.int64(positions[i])
        weight = in_type_of(x, positions[i] - below)
        start = (outer * length + below) * inner
        ahead = inner if below + 1 < length else 0
        if inner == 1:
            out[job] = x[start] + (x[start + ahead] - x[start]) * weight
            continue
        for j in range(0, inner, width(pointer(x))):
            low = load(pointer(x), start + j, inner - j)
            high = load(pointer(x), start + ahead + j, inner - j)
            store(pointer(out), job * inner + j, inner - j, low + (high - low) * splat(low, weight))


@kernel
def ranges(first: int, last: int, bits: Any, out: Any, columns: int) -> None:
    """Write `Engine.ranges` as (items, 2, 2). Floats come and go as integers of their size. A job is one item."""
    length = bits.size // len(out)
    for item in range(first, last):
        left = sort_key(bits[item * length])
        right = sort_key(bits[item * length + 1])
        low = pair_low = maximum(left, right)
        high = pair_high = minimum(left, right)
        for start in range(item * length, (item + 1) * length, columns):
            row = advance(pointer(bits), start)
            for i in range(columns - 1):
                left = sort_key(row[i])
                right = sort_key(row[i + 1])
                lower = minimum(left, right)
                higher = maximum(left, right)
                low = minimum(low, lower)
                high = maximum(high, higher)
                pair_low = minimum(pair_low, higher)
                pair_high = maximum(pair_high, lower)
        for k, key in enumerate((low, pair_low, high, pair_high)):
            pointer(out)[4 * item + k] = sort_key(key)


@partial(kernel, fastmath={"reassoc"})
def dot(first: int, last: int, x: Any, y: Any, out: Any, length: int) -> None:
    """Write the sum of products of each row of `length`, in double precision. A job is one row."""
    for row in range(first, last):
        left = advance(pointer(x), row * length)
        right = advance(pointer(y), row * length)
        total = 0.0
        for i in range(length):
            total += np.float64(left[i]) * np.float64(right[i])
        out[row] = total
