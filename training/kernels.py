"""The arithmetic of the gain network and of its gradient, on `lines`.

A crop is flattened to one line of `size` samples, and a line's end continues at its start. So every filter is a set of
offsets along it. PyTorch's own layers take about ten times as long on networks this small.
"""

from math import log
from typing import Any

import numba
import numpy as np

from gpuwave._engines.cpu.gain_steps import octave_in_bits
from gpuwave._engines.cpu.kernels.simd import (
    advance,
    bits_above_one,
    fetch,
    from_bits_above_one,
    if_above,
    multiply_add,
    pointer,
    put,
    splat,
)
from gpuwave._engines.cpu.target import VECTOR_BYTES
from gpuwave._engines.gain_network import CERTAIN_LOG_SNR, MAX_LOGIT, MAX_SNR

_compiled = numba.njit(cache=True, fastmath=True)

_LANES = VECTOR_BYTES // 4
STRIDE = 4 * _LANES  # samples that a filter takes at a time; `size` is a multiple of it
_CACHE_LINE = 16  # floats
_CHUNK = 256  # samples, of which all channels fit in the first cache
# The fraction of the gradient that passes where the logit is clamped to its lower bound. It passes only if it raises
# the logit: nothing would stop one that lowers it, and long training would diverge on strong coefficients.
_LEAK = 0.1
_LN_2 = log(2)
_OCTAVE = octave_in_bits(np.dtype(np.float32))


def lines(count: int, size: int) -> np.ndarray:
    """Zeros for `count` lines of `size`, aligned in memory, with room after each for a copy of its start."""
    pitch = size + STRIDE + _CACHE_LINE
    memory = np.zeros(count * pitch + _CACHE_LINE, np.float32)
    start = -memory.ctypes.data // memory.itemsize % _CACHE_LINE
    return memory[start : start + count * pitch].reshape(count, pitch)


@_compiled
def convolve(
    source: np.ndarray, offsets: np.ndarray, taps: np.ndarray, bias: float, target: np.ndarray, size: int, adds: bool
) -> None:
    """``target[i] = bias + sum_k taps[k] * source[i + offsets[k]]`` on one line, or added to it. Offsets are >= 0."""
    x = pointer(source)
    out = pointer(target)
    for i in range(0, STRIDE, _LANES):
        put(x, size + i, fetch(x, i))
    for i in range(0, size, STRIDE):
        a = b = c = d = splat(x, bias)
        if adds:
            a, b, c, d = fetch(out, i), fetch(out, i + _LANES), fetch(out, i + 2 * _LANES), fetch(out, i + 3 * _LANES)
        for k in range(len(taps)):
            at = i + offsets[k]
            near = advance(x, at - size if at >= size else at)
            tap = splat(x, taps[k])
            a = multiply_add(tap, fetch(near, 0), a)
            b = multiply_add(tap, fetch(near, _LANES), b)
            c = multiply_add(tap, fetch(near, 2 * _LANES), c)
            d = multiply_add(tap, fetch(near, 3 * _LANES), d)
        put(out, i, a)
        put(out, i + _LANES, b)
        put(out, i + 2 * _LANES, c)
        put(out, i + 3 * _LANES, d)


@_compiled
def run_filters(memory: np.ndarray, routes: np.ndarray, offsets: np.ndarray, taps: np.ndarray, size: int) -> None:
    """Run filters in turn on the lines of `memory`. A row of `routes` is (source, target, taps, whether it adds)."""
    for i in range(len(routes)):
        source, target, count, adds = routes[i]
        convolve(memory[source], offsets[i, :count], taps[i, :count], 0.0, memory[target], size, adds != 0)


@_compiled
def _total(vector: Any, scratch: np.ndarray) -> np.float32:
    """The sum of a vector's lanes."""
    put(pointer(scratch), 0, vector)
    total = np.float32(0)
    for lane in range(_LANES):
        total += scratch[lane]
    return total


@_compiled
def depthwise(hidden: np.ndarray, offsets: np.ndarray, kernels: np.ndarray, activated: np.ndarray, size: int) -> None:
    """The depthwise convolution and the ReLU. Each row of `kernels` ends in its bias."""
    for c in range(len(hidden)):
        convolve(hidden[c], offsets, kernels[c, :-1], kernels[c, -1], activated[c], size, False)
        line = activated[c]
        for i in range(size):
            line[i] = max(line[i], np.float32(0))


@_compiled
def depthwise_gradients(
    hidden: np.ndarray,
    offsets: np.ndarray,
    kernels: np.ndarray,
    activated: np.ndarray,
    of_activated: np.ndarray,
    of_hidden: np.ndarray,
    of_kernels: np.ndarray,
    size: int,
) -> None:
    """From the gradient `of_activated`, which is overwritten, add to that `of_hidden`, and write that `of_kernels`."""
    scratch = np.empty(_LANES, np.float32)
    backwards = (size - offsets) % size
    for c in range(len(hidden)):
        x = pointer(hidden[c])
        gradient = pointer(of_activated[c])
        result = pointer(activated[c])
        zero = splat(x, 0)
        total = zero
        for i in range(0, size, _LANES):
            passed = if_above(fetch(result, i), zero, fetch(gradient, i), zero)
            put(gradient, i, passed)
            total = total + passed
        of_kernels[c, -1] = _total(total, scratch)
        for k in range(len(offsets)):
            first = second = zero
            for i in range(0, size, 2 * _LANES):
                at = i + offsets[k]
                near = advance(x, at - size if at >= size else at)
                first = multiply_add(fetch(gradient, i), fetch(near, 0), first)
                second = multiply_add(fetch(gradient, i + _LANES), fetch(near, _LANES), second)
            of_kernels[c, k] = _total(first + second, scratch)
        convolve(of_activated[c], backwards, kernels[c, :-1], 0.0, of_hidden[c], size, True)


@_compiled
def project(matrix: np.ndarray, source: np.ndarray, added: np.ndarray | None, target: np.ndarray, size: int) -> None:
    """``target = matrix @ source + added``, four rows at a time. A further column of `matrix` is its bias."""
    pitch = source.shape[1]
    inputs = len(source)
    x = pointer(source)
    zero = splat(x, 0)
    for i in range(0, size, _LANES):
        for block in range(0, len(target), 4):
            o = min(block, len(target) - 4)
            a = b = c = d = zero
            if matrix.shape[1] > inputs:
                a, b = splat(x, matrix[o, inputs]), splat(x, matrix[o + 1, inputs])
                c, d = splat(x, matrix[o + 2, inputs]), splat(x, matrix[o + 3, inputs])
            weights = advance(pointer(matrix), o * matrix.shape[1])
            row = matrix.shape[1]
            for k in range(inputs):
                values = fetch(x, k * pitch + i)
                a = multiply_add(splat(x, weights[k]), values, a)
                b = multiply_add(splat(x, weights[row + k]), values, b)
                c = multiply_add(splat(x, weights[2 * row + k]), values, c)
                d = multiply_add(splat(x, weights[3 * row + k]), values, d)
            if added is not None:
                earlier = advance(pointer(added), o * pitch + i)
                a, b = a + fetch(earlier, 0), b + fetch(earlier, pitch)
                c, d = c + fetch(earlier, 2 * pitch), d + fetch(earlier, 3 * pitch)
            out = advance(pointer(target), o * pitch + i)
            put(out, 0, a)
            put(out, pitch, b)
            put(out, 2 * pitch, c)
            put(out, 3 * pitch, d)


@_compiled
def matrix_gradient(source: np.ndarray, of_target: np.ndarray, of_matrix: np.ndarray, size: int) -> None:
    """Write the gradient of `project`'s matrix and bias, from that `of_target`, in blocks of 4 x 2."""
    pitch = source.shape[1]
    outputs = len(of_target)
    inputs = len(source)
    scratch = np.empty(_LANES, np.float32)
    zero = splat(pointer(source), 0)
    for block in range(0, outputs, 4):
        o = min(block, outputs - 4)
        gradient = advance(pointer(of_target), o * pitch)
        for pair in range(0, inputs, 2):
            k = min(pair, inputs - 2)
            x = advance(pointer(source), k * pitch)
            a = b = c = d = e = f = g = h = zero
            for i in range(0, size, _LANES):
                left = fetch(x, i)
                right = fetch(x, pitch + i)
                values = fetch(gradient, i)
                a, b = multiply_add(values, left, a), multiply_add(values, right, b)
                values = fetch(gradient, pitch + i)
                c, d = multiply_add(values, left, c), multiply_add(values, right, d)
                values = fetch(gradient, 2 * pitch + i)
                e, f = multiply_add(values, left, e), multiply_add(values, right, f)
                values = fetch(gradient, 3 * pitch + i)
                g, h = multiply_add(values, left, g), multiply_add(values, right, h)
            for j, total in enumerate((a, b, c, d, e, f, g, h)):
                of_matrix[o + j // 2, k + j % 2] = _total(total, scratch)
    for o in range(outputs):
        total = zero
        for i in range(0, size, _LANES):
            total = total + fetch(pointer(of_target), o * pitch + i)
        of_matrix[o, inputs] = _total(total, scratch)


@_compiled
def find_log_snr(
    bands: np.ndarray, precision: np.ndarray, relative_precision: np.ndarray, log_snr: np.ndarray, size: int
) -> None:
    """The network's input. `precision` is (planes, bands), and `relative_precision` is one line."""
    area = size // len(precision)
    relative = pointer(relative_precision)
    ceiling = splat(relative, MAX_SNR)
    for b in range(len(bands)):
        y = pointer(bands[b])
        out = pointer(log_snr[b])
        for plane in range(len(precision)):
            scale = splat(y, precision[plane, b])
            for i in range(plane * area, (plane + 1) * area, _LANES):
                snr = multiply_add(fetch(y, i) * fetch(y, i), fetch(relative, i) * scale, splat(y, 1))
                put(out, i, bits_above_one(if_above(ceiling, snr, snr, ceiling)) * splat(y, 1 / _OCTAVE))


@_compiled
def apply_gains(
    bands: np.ndarray,
    log_snr: np.ndarray,
    logits: np.ndarray,
    skip: np.ndarray,
    scales: np.ndarray,
    removed: np.ndarray,
    size: int,
) -> None:
    """Write what is `removed` from each band, times its entry of `scales`.

    The `logits` lack the `skip` connection. They give way to the fraction removed, negated where the bound held.
    """
    for b in range(len(bands)):
        y = pointer(bands[b])
        inputs = pointer(log_snr[b])
        state = pointer(logits[b])
        out = pointer(removed[b])
        one = splat(y, 1)
        ceiling = splat(y, MAX_LOGIT)
        weight = splat(y, skip[b])
        scale = splat(y, scales[b])
        for i in range(0, size, _LANES):
            logit = multiply_add(weight, fetch(inputs, i), fetch(state, i))
            bound = multiply_add(splat(y, 2), fetch(inputs, i), splat(y, -2 * CERTAIN_LOG_SNR))
            bounded = if_above(logit, bound, logit, bound)
            bounded = if_above(ceiling, bounded, bounded, ceiling)
            fraction = one / (one + from_bits_above_one(bounded * splat(y, _OCTAVE)))
            put(out, i, fetch(y, i) * fraction * scale)
            put(state, i, if_above(logit, bound, fraction, splat(y, 0) - fraction))


@_compiled
def gain_gradients(
    bands: np.ndarray,
    log_snr: np.ndarray,
    fractions: np.ndarray,
    scales: np.ndarray,
    of_removed: np.ndarray,
    of_skip: np.ndarray,
    size: int,
) -> None:
    """The reverse of `apply_gains`, with a true sigmoid's slope.

    The `fractions` give way to the gradient of the logits, and that `of_removed` to that of the bands at fixed gains.
    """
    scratch = np.empty(_LANES, np.float32)
    for b in range(len(bands)):
        y = pointer(bands[b])
        inputs = pointer(log_snr[b])
        state = pointer(fractions[b])
        gradient = pointer(of_removed[b])
        zero = splat(y, 0)
        scale = splat(y, scales[b])
        total = zero
        for i in range(0, size, _LANES):
            signed = fetch(state, i)
            fraction = if_above(signed, zero, signed, zero - signed)
            slope = if_above(signed, zero, splat(y, _LN_2), splat(y, _LEAK * _LN_2))
            of_band = fetch(gradient, i) * scale * fraction
            of_logit = of_band * fetch(y, i) * (fraction - splat(y, 1)) * slope
            outwards = if_above(of_logit, zero, zero, of_logit)
            of_logit = if_above(signed, zero, of_logit, outwards)
            put(gradient, i, of_band)
            put(state, i, of_logit)
            total = multiply_add(of_logit, fetch(inputs, i), total)
        of_skip[b] = _total(total, scratch)


@_compiled
def log_snr_gradients(
    bands: np.ndarray,
    precision: np.ndarray,
    relative_precision: np.ndarray,
    of_log_snr: np.ndarray,
    skip: np.ndarray,
    of_logits: np.ndarray,
    of_bands: np.ndarray,
    of_log_precision: np.ndarray,
    size: int,
) -> None:
    """The reverse of `find_log_snr`, with a true logarithm's slope. It adds to the gradient `of_bands`.

    That `of_log_snr` lacks what comes from the logits through the `skip` connection.
    """
    scratch = np.empty(_LANES, np.float32)
    area = size // len(precision)
    relative = pointer(relative_precision)
    for b in range(len(bands)):
        y = pointer(bands[b])
        through_network = pointer(of_log_snr[b])
        through_skip = pointer(of_logits[b])
        gradient = pointer(of_bands[b])
        weight = splat(y, skip[b])
        total = splat(y, 0)
        for plane in range(len(precision)):
            scale = splat(y, precision[plane, b])
            for i in range(plane * area, (plane + 1) * area, _LANES):
                weighted = fetch(y, i) * fetch(relative, i) * scale
                of_input = multiply_add(weight, fetch(through_skip, i), fetch(through_network, i))
                slope = of_input * weighted / multiply_add(weighted, fetch(y, i), splat(y, 1))
                put(gradient, i, multiply_add(slope, splat(y, 2 / _LN_2), fetch(gradient, i)))
                total = multiply_add(slope, fetch(y, i), total)
        of_log_precision[b] = _total(total, scratch) / _LN_2
