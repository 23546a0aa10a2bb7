"""The kernels that go through the coefficients for `binned_ranking`.

`x` is a flat stack of (bands, items, length). A job is one band of one item, and each kernel does the jobs from `first`
up to `last`.
"""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._engines.binned_ranking import HIGHEST, LOWEST
from gpuwave._engines.cpu.kernels.jit import helper, kernel
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    bits_of_double,
    count_bits,
    lanes_above,
    load,
    magnitude,
    pointer,
    splat,
    width,
)

_LOWEST_BITS, _HIGHEST_BITS = np.array([LOWEST, HIGHEST]).view(np.int64).tolist()
_SLACK = 1e-6  # relative; more than single precision's rounding of a bound


@helper
def _key(size: float, priority: float) -> int:
    """The bits of a ranked magnitude, brought within the range of the histograms."""
    return minimum(maximum(bits_of_double(size * priority), _LOWEST_BITS), _HIGHEST_BITS - 1)


@helper
def _add(totals: Any, slot: int, size: float) -> None:
    """Add a magnitude to the count, the sum and the sum of squares of a bin."""
    totals[3 * slot] += 1
    totals[3 * slot + 1] += size
    totals[3 * slot + 2] += size * size


@kernel
def histogram(
    first: int,
    last: int,
    x: Any,
    priorities: Any,
    starts: Any,
    out: Any,
    length: int,
    items: int,
    bins: int,
    shift: int,
) -> None:
    """Add to `out`, which is (bands, items, segments, bins, 3). `starts` is (items, segments), of 16 at most."""
    segments = starts.size // items
    for job in range(first, last):
        band, item = divmod(job, items)
        priority = priorities[band]
        values = advance(pointer(x), job * length)
        totals = advance(pointer(out), 3 * job * segments * bins)
        own_starts = advance(pointer(starts), item * segments)
        if bins << shift == _HIGHEST_BITS - _LOWEST_BITS:  # One segment holds them all.
            for i in range(length):
                size = abs(np.float64(values[i]))
                _add(totals, (_key(size, priority) - _LOWEST_BITS) >> shift, size)
            continue

        # Most coefficients lie outside all the segments, and are passed over a vector at a time.
        lowest = own_starts[0]
        highest = own_starts[segments - 1] * (1 + (bins << shift) / 2**52)  # A double has 52 bits of fraction.
        low = splat(values, -1.0 if lowest <= LOWEST else lowest / priority * (1 - _SLACK))
        high = splat(values, np.inf if highest >= HIGHEST else highest / priority * (1 + _SLACK))
        all_starts = load(own_starts, 0, segments)
        for start in range(0, length, width(values)):
            count = minimum(length - start, width(values))
            sizes = magnitude(load(values, start, count))
            lanes = lanes_above(sizes, low) & lanes_above(high, sizes) & ((1 << count) - 1)
            while lanes:
                lane = count_bits(~lanes & (lanes - 1))  # the lowest set bit's place
                lanes &= lanes - 1  # clears that bit
                size = abs(np.float64(values[start + lane]))
                later = count_bits(lanes_above(all_starts, splat(own_starts, maximum(size * priority, LOWEST))))
                segment = maximum(segments - 1 - later, 0)
                within = (_key(size, priority) - bits_of_double(own_starts[segment])) >> shift
                if 0 <= within < bins:
                    _add(totals, segment * bins + within, size)


@partial(kernel, fastmath={"reassoc"})
def split_at(first: int, last: int, x: Any, priorities: Any, thresholds: Any, out: Any, length: int) -> None:
    """Write `HistogramPrimitives.split_at` for each band by itself to `out`, which is (bands, items, 4)."""
    for job in range(first, last):
        band, item = divmod(job, thresholds.size)
        priority = priorities[band]
        threshold = thresholds[item]
        values = advance(pointer(x), job * length)
        # The extremes are taken of the bits, since LLVM vectorises that.
        below = bits_of_double(-1.0)
        above = bits_of_double(np.inf)
        count = 0
        energy = 0.0
        for i in range(length):
            ranked = abs(np.float64(values[i])) * priority
            is_kept = ranked >= threshold
            below = maximum(below, bits_of_double(-1.0 if is_kept else ranked))
            above = minimum(above, bits_of_double(ranked if is_kept else np.inf))
            count += is_kept
            energy += ranked * ranked if is_kept else 0.0
        out.view(np.int64)[4 * job] = below
        out.view(np.int64)[4 * job + 1] = above
        out[4 * job + 2] = count
        out[4 * job + 3] = energy
