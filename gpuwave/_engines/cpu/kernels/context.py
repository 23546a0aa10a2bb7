"""The kernels of context modelling. `portable/context.py` has the formulas.

Arrays are flat, and each kernel does the jobs from `first` up to `last`. A band is (items, planes, rows, columns), as
its `geometry` says, which comes from `Neighbourhood.as_volume`. A missing parent is empty. The last argument is the
thread's scratch memory.
"""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._engines.cpu.context import BATCH, JOB_SIZE, NO_RULE
from gpuwave._engines.cpu.kernels.borders import copy_folded, fold
from gpuwave._engines.cpu.kernels.elementwise import removed_by
from gpuwave._engines.cpu.kernels.jit import helper, kernel, routine
from gpuwave._engines.cpu.kernels.scalars import maximum, minimum
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    fetch,
    if_above,
    interpolated,
    load,
    magnitude,
    pointer,
    prefetch,
    put,
    splat,
    square_root,
    store,
    width,
)
from gpuwave._engines.limits import TINY
from gpuwave._engines.portable.context import KNOTS, MOST_FEATURES
from gpuwave._engines.rules import LEAST_SIGNAL

_RUN = 1024  # coefficients whose thresholds are looked up together, and that memory is prefetched ahead
_ACROSS, _DOWN, _ALONG, _REST_OF_BOX = range(2, 6)  # the scratch line of each feature but the parent


@routine
def _row_features(x: Any, plane: int, row: int, geometry: Any, wrap: bool, lines: Any, pitch: int) -> None:
    """Write the features of one row of the item at `x`, all but the parent, to the scratch `lines` from the third on.

    They are the pairs across planes, down the columns and along the row, and the rest of the box. `geometry` points to
    the lengths and the spacings.
    """
    planes, rows, columns = geometry[0], geometry[1], geometry[2]
    across, down, along = geometry[3], geometry[4], geometry[5]
    middle = advance(x, plane * rows * columns)
    front = advance(x, fold(plane - across, planes, wrap) * rows * columns)
    back = advance(x, fold(plane + across, planes, wrap) * rows * columns)
    here = row * columns
    above = fold(row - down, rows, wrap) * columns
    below = fold(row + down, rows, wrap) * columns
    centres = advance(lines, along)
    rings = advance(lines, pitch + along)  # the eight neighbours in the same column
    for i in range(0, columns, width(x)):
        n = columns - i
        for source in (front, middle, back):
            prefetch(source, below + i + _RUN)
        pair_across = pair_down = corners = splat(x, 0)
        if across:
            pair_across = magnitude(load(front, here + i, n)) + magnitude(load(back, here + i, n))
        if down:
            pair_down = magnitude(load(middle, above + i, n)) + magnitude(load(middle, below + i, n))
        if across and down:
            in_front = magnitude(load(front, above + i, n)) + magnitude(load(front, below + i, n))
            corners = in_front + (magnitude(load(back, above + i, n)) + magnitude(load(back, below + i, n)))
        put(centres, i, magnitude(load(middle, here + i, n)))
        put(rings, i, pair_across + pair_down + corners)
        put(lines, _ACROSS * pitch + i, pair_across)
        put(lines, _DOWN * pitch + i, pair_down)
        put(lines, _REST_OF_BOX * pitch + i, corners)
    if not along:
        return
    for line in (centres, rings):
        copy_folded(line, columns, -along, 0, wrap, advance(line, -along))
        copy_folded(line, columns, columns, columns + along, wrap, advance(line, columns))
    for i in range(0, columns, width(x)):
        put(lines, _ALONG * pitch + i, fetch(centres, i - along) + fetch(centres, i + along))
        beside = fetch(rings, i - along) + fetch(rings, i + along)
        put(lines, _REST_OF_BOX * pitch + i, fetch(lines, _REST_OF_BOX * pitch + i) + beside)


@kernel
def features(first: int, last: int, x: Any, parent: Any, out: Any, geometry: Any, wrap: bool, scratch: Any) -> None:
    """Write the features in the window to `out`, which is (features, points). A job is one row of the window."""
    lengths, spacings, starts, steps, counts = geometry[0], geometry[1], geometry[2], geometry[3], geometry[4]
    pitch = scratch.shape[1]
    lines = pointer(scratch)
    axes = (spacings[0] > 0) + (spacings[1] > 0) + (spacings[2] > 0)
    is_present = spacings[0] > 0, spacings[1] > 0, spacings[2] > 0, axes > 1, parent.size > 0
    for job in range(first, last):
        item, within = divmod(job, counts[0] * counts[1])
        plane = starts[0] + within // counts[1] * steps[0]
        row = starts[1] + within % counts[1] * steps[1]
        start = item * lengths[0] * lengths[1] * lengths[2]
        _row_features(advance(pointer(x), start), plane, row, pointer(geometry), wrap, lines, pitch)
        target = advance(pointer(out), job * counts[2])
        for feature in range(MOST_FEATURES):
            if not is_present[feature]:
                continue
            source = advance(lines, (_ACROSS + feature) * pitch + starts[2])
            if feature == MOST_FEATURES - 1:
                source = advance(pointer(parent), start + (plane * lengths[1] + row) * lengths[2] + starts[2])
            if steps[2] == 1:
                for i in range(0, counts[2], width(lines)):
                    store(target, i, counts[2] - i, magnitude(load(source, i, counts[2] - i)))
            else:
                for i in range(counts[2]):
                    target[i] = abs(source[i * steps[2]])
            target = advance(target, out.shape[1])


@helper
def _position(context: Any) -> Any:
    """Where among the knots the weighted sums of features in a vector fall."""
    zero = splat(context, 0)
    positive = if_above(context, zero, context, zero)
    position = positive / (splat(context, 1) + positive) * splat(context, KNOTS - 1)
    return if_above(position, zero, position, zero)  # An overflow's NaN must not become an index.


@kernel
def thresholds(
    first: int,
    last: int,
    x: Any,
    parent: Any,
    out: Any,
    weights: Any,
    table: Any,
    sigma: Any,
    geometry: Any,
    wrap: bool,
    rule: int,
    scratch: Any,
) -> None:
    """Write what a `rule` takes from each coefficient, or with `NO_RULE` its threshold.

    A job is one row. `weights` is (items, 5), with 0 for a missing feature.
    """
    planes, rows, columns = geometry[0, 0], geometry[0, 1], geometry[0, 2]
    pitch = scratch.shape[1]
    lines = pointer(scratch)
    results = pointer(out)
    lanes = width(lines)
    start = first * columns  # of the rows that have the weighted sums of their neighbours, and nothing more yet
    for job in range(first, last):
        item, within = divmod(job, planes * rows)
        plane, row = divmod(within, rows)
        of_item = advance(pointer(x), item * planes * rows * columns)
        _row_features(of_item, plane, row, pointer(geometry), wrap, lines, pitch)
        for i in range(0, columns, lanes):
            context = splat(lines, 0)
            for feature in range(MOST_FEATURES - 1):
                context = context + fetch(lines, (_ACROSS + feature) * pitch + i) * splat(lines, weights[item, feature])
            store(results, job * columns + i, columns - i, context)
            prefetch(results, job * columns + i + _RUN)
            prefetch(pointer(parent if parent.size else x), job * columns + i + _RUN)
        stop = (job + 1) * columns
        if stop - start < _RUN and job + 1 < last and within + 1 < planes * rows:
            continue

        # The rest is done on several rows at once, in short loops whose iterations can overlap.
        for i in range(start, stop, lanes):
            context = load(results, i, stop - i)
            if parent.size:
                context = context + magnitude(load(pointer(parent), i, stop - i)) * splat(lines, weights[item, -1])
            store(results, i, stop - i, _position(context))
        knots = advance(pointer(table), item * (KNOTS + 1))
        for i in range(start, stop, lanes):
            store(results, i, stop - i, interpolated(knots, load(results, i, stop - i)))
        variance = splat(lines, sigma[item] * sigma[item])
        least = splat(lines, LEAST_SIGNAL) * variance + splat(lines, TINY)
        for i in range(start, stop, lanes):
            signal = load(results, i, stop - i) - variance
            result = threshold = variance / square_root(if_above(signal, least, signal, least))
            if rule != NO_RULE:
                result = removed_by(load(pointer(x), i, stop - i), rule, threshold, threshold + threshold)
            store(results, i, stop - i, result)
        start = stop


@partial(kernel, fastmath={"reassoc", "contract"})
def products(first: int, last: int, features: Any, values: Any, out: Any, length: int, batch: Any) -> None:
    """Write each job's sums of products in double precision, to `out`, which is (jobs, n + 1, n + 1).

    The factors are the first n `features` and the magnitudes of the `values`. The last entry is the sum of those
    magnitudes, and not of their squares.
    """
    count = out.shape[1] - 1
    for job in range(first, last):
        item, part = divmod(job, -(-length // JOB_SIZE))
        stop = item * length + minimum((part + 1) * JOB_SIZE, length)
        for start in range(item * length + part * JOB_SIZE, stop, BATCH):
            size = minimum(BATCH, stop - start)
            for j in range(count):
                source = advance(pointer(features[j]), start)
                target = advance(pointer(batch), j * BATCH)
                for i in range(size):
                    target[i] = source[i]
            source = advance(pointer(values), start)
            target = advance(pointer(batch), count * BATCH)
            total = 0.0
            for i in range(size):
                target[i] = abs(source[i])
                total += abs(source[i])
            out[job, count, count] += total
            for j in range(count):
                for k in range(j, count + 1):
                    left = advance(pointer(batch), j * BATCH)
                    right = advance(pointer(batch), k * BATCH)
                    total = 0.0
                    for i in range(size):
                        total += left[i] * right[i]
                    out[job, j, k] = out[job, k, j] = out[job, j, k] + total


@kernel
def histogram(
    first: int, last: int, features: Any, weights: Any, values: Any, out: Any, length: int, positions: Any
) -> None:
    """Add up each job's count and sum of squares by context, in `out`, which is (jobs, KNOTS, 2)."""
    for job in range(first, last):
        item, part = divmod(job, -(-length // JOB_SIZE))
        stop = item * length + minimum((part + 1) * JOB_SIZE, length)
        totals = advance(pointer(out), 2 * KNOTS * job)
        for start in range(item * length + part * JOB_SIZE, stop, BATCH):
            count = minimum(BATCH, stop - start)
            at = advance(pointer(values), start)
            for i in range(0, count, width(at)):
                context = splat(at, 0)
                for j in range(weights.shape[1]):
                    context = context + load(pointer(features[j]), start + i, count - i) * splat(at, weights[item, j])
                put(pointer(positions), i, _position(context))
            for i in range(count):
                knot = np.int64(pointer(positions)[i])
                totals[2 * knot] += 1
                totals[2 * knot + 1] += at[i] * at[i]


@helper
def _energy_below(rank: float, ranks: Any, energy: Any) -> float:
    """The `energy` at a `rank`, interpolated between the knots."""
    knot = 0
    step = KNOTS // 2
    while step:
        knot += step if ranks[knot + step] <= rank else 0
        step //= 2
    share = (rank - ranks[knot]) / maximum(ranks[knot + 1] - ranks[knot], 1.0)
    return energy[knot] + (energy[knot + 1] - energy[knot]) * share


@kernel
def moving_means(histogram: Any, sides: Any, table: Any, ranks: Any, energy: Any) -> None:
    """Write `ContextPrimitives.context_table`, from the counts and sums of squares of (items, KNOTS, 2).

    `ranks` and `energy` are room for their running sums, each of KNOTS + 1 zeros.
    """
    for item in range(len(table)):
        for knot in range(KNOTS):
            ranks[knot + 1] = ranks[knot] + histogram[item, knot, 0]
            energy[knot + 1] = energy[knot] + histogram[item, knot, 1]
        for knot in range(KNOTS + 1):
            start = maximum(ranks[knot] - sides[item], 0.0)
            stop = minimum(ranks[knot] + sides[item], ranks[KNOTS])
            in_window = _energy_below(stop, ranks, energy) - _energy_below(start, ranks, energy)
            table[item, knot] = in_window / maximum(stop - start, 1.0)
