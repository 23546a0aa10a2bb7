"""Elementwise kernels and reductions. Each does the jobs ``first`` to ``last``."""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._engines.cpu.jit import helper, kernel
from gpuwave._engines.cpu.simd import (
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

STRETCH = 8192


@helper
def _removed(x: Any, rule: int, threshold: Any, upper: Any) -> Any:
    """`rule` indexes `rules.RULES`. Lanes that divide by zero are never the ones selected."""
    size, zero = magnitude(x), splat(x, 0)
    if rule == 0:
        return with_sign(if_above(size, threshold, threshold, size), x)
    if rule == 1:
        return if_above(threshold, size, x, zero)
    if rule == 2:
        return if_above(size, threshold, threshold * (threshold / x), x)
    ramp = with_sign(threshold * ((upper - size) / (upper - threshold)), x)
    return if_above(upper, size, if_above(size, threshold, ramp, x), zero)


@kernel
def removed(first: int, last: int, x: Any, threshold: Any, upper: Any, out: Any, rule: int, length: int) -> None:
    """The thresholds are one per sample, or one per row of `length` samples."""
    stretches = -(-length // STRETCH)
    for job in range(first, last):
        row, stretch = divmod(job, stretches)
        start = row * length + stretch * STRETCH
        stop = min(start + STRETCH, (row + 1) * length)
        low, high = splat(pointer(x), threshold[row]), splat(pointer(x), upper[row])
        for i in range(start, stop, width(pointer(x))):
            if threshold.size == x.size:
                low, high = load(pointer(threshold), i, stop - i), load(pointer(upper), i, stop - i)
            store(pointer(out), i, stop - i, _removed(load(pointer(x), i, stop - i), rule, low, high))


@kernel
def over_curve(first: int, last: int, dividend: Any, x: Any, out: Any, pieces: Any, length: int) -> None:
    """`pieces` is (rows, n, 4): where each starts, 1 over its length, and its values at both ends."""
    stretches, zero, one = -(-length // STRETCH), splat(pointer(x), 0), splat(pointer(x), 1)
    for job in range(first, last):
        row, stretch = divmod(job, stretches)
        stop = min(row * length + (stretch + 1) * STRETCH, (row + 1) * length)
        for i in range(row * length + stretch * STRETCH, stop, width(pointer(x))):
            values, curve = load(pointer(x), i, stop - i), splat(zero, pieces[row, 0, 2])
            for k in range(pieces.shape[1]):
                share = (values - splat(zero, pieces[row, k, 0])) * splat(zero, pieces[row, k, 1])
                share = if_above(share, zero, share, zero)
                share = if_above(one, share, share, one)
                curve = curve * (one - share) + splat(zero, pieces[row, k, 3]) * share
            store(pointer(out), i, stop - i, (load(pointer(dividend), i, stop - i) if dividend.size else one) / curve)


@kernel
def resample(first: int, last: int, x: Any, out: Any, positions: Any, length: int, inner: int) -> None:
    for job in range(first, last):
        outer, i = divmod(job, positions.size)
        below = int(positions[i])
        weight = x.dtype.type(positions[i] - below)
        start = (outer * length + below) * inner
        ahead = inner if below + 1 < length else 0
        if inner == 1:
            out[job] = x[start] + (x[start + ahead] - x[start]) * weight
            continue
        for j in range(0, inner, width(pointer(x))):
            low, high = load(pointer(x), start + j, inner - j), load(pointer(x), start + ahead + j, inner - j)
            store(pointer(out), job * inner + j, inner - j, low + (high - low) * splat(low, weight))


@helper
def _key(bits: Any, array: Any) -> Any:
    """A float's bits, reordered as its values are, with NaN beyond the infinities. It is its own inverse."""
    return array.dtype.type(bits ^ np.iinfo(array.dtype).max if bits < 0 else bits)


@kernel
def ranges(first: int, last: int, bits: Any, out: Any, columns: int) -> None:
    """`Engine.ranges`, as (items, 2, 2), on floats seen as integers."""
    length = bits.size // len(out)
    for item in range(first, last):
        left, right = _key(bits[item * length], bits), _key(bits[item * length + 1], bits)
        low = shared_low = max(left, right)
        high = shared_high = min(left, right)
        for start in range(item * length, (item + 1) * length, columns):
            row = advance(pointer(bits), start)
            for i in range(columns - 1):
                left, right = _key(row[i], bits), _key(row[i + 1], bits)
                lower, higher = min(left, right), max(left, right)
                low, shared_low = min(low, lower), min(shared_low, higher)
                high, shared_high = max(high, higher), max(shared_high, lower)
        for k, key in enumerate((low, shared_low, high, shared_high)):
            pointer(out)[4 * item + k] = _key(key, bits)


@partial(kernel, fastmath={"reassoc"})
def dot(first: int, last: int, x: Any, y: Any, out: Any, length: int) -> None:
    for row in range(first, last):
        left, right, total = advance(pointer(x), row * length), advance(pointer(y), row * length), 0.0
        for i in range(length):
            total += np.float64(left[i]) * np.float64(right[i])
        out[row] = total
