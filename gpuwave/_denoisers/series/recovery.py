"""Give back the local changes that the principal components have missed.

A weak activation in a small region, or one brief flash, has too little energy to raise an eigenvalue. But it stands out
where it is. So what would be removed is blurred at a few scales, and is kept wherever it is more than noise can be:
over all the frames, or in one. Nothing is blurred in time, so nothing shows before it happens.
"""

from functools import lru_cache

import numpy as np

from gpuwave._denoisers.series.frames import Frames, mean_over_frames, power
from gpuwave._engines import Engine, Stencil
from gpuwave._engines.limits import TINY
from gpuwave._engines.stencil import fold
from gpuwave._types import Array

# Each blur reaches twice as far as the one before. By the number of axes in a plane: the scales at which lasting
# changes are looked for, and how many blurs there are for brief ones.
_LASTING_SCALES = {1: (2, 4, 6), 2: (1, 2)}
_BRIEF_SCALES = {1: 4, 2: 2}
_TAPS = np.array([0.25, 0.5, 0.25])
# Where a change counts, in standard deviations of the noise. Gaussian noise passes the first in 2 samples of 10,000,
# and the second in 7 of a million.
_LASTING = 3.5
_BRIEF = 4.5
_WIDENING = 4.0  # times a blurred mask: a change is kept out to its rim, where it is too faint to count by itself


def without_lasting_changes(frames: Frames, residual: Array) -> Array:
    """Where the mean time course around a sample stands out, its `residual` is regressed on that, and loses the fit.

    So a region keeps its contrast and its outline. Of the scales, the one at which it stands out most is used.
    """
    engine = frames.engine
    xp = engine.xp
    rank = len(frames.extent)
    scales = _LASTING_SCALES[min(rank, 2)]
    variance = frames.mean_variance()[None, None, ...]

    around = _in_usable(frames, residual)
    by_scale = []
    for scale in range(scales[-1] + 1):
        around = _blurred(frames, around, scale)
        if scale in scales:
            energy = mean_over_frames(engine, power(engine, around))
            overlap = xp.sum(mean_over_frames(engine, engine.pointwise(xp.multiply, around, residual)), axis=0)
            ratio = energy / (variance * _variance_at(frames, scale))
            mask = _blurred(frames, xp.astype(ratio > _lasting_threshold(frames, variance, scale), ratio.dtype), scale)
            by_scale.append((around, ratio, _at_most_one(engine, mask * _WIDENING) * overlap / (energy + TINY)))

    def less_fit(residual: Array, around: Array, slope: Array) -> Array:
        return residual - slope * around

    best = xp.argmax(xp.stack([ratio for _, ratio, _ in by_scale]), axis=0)
    for index, (around, _, slope) in enumerate(by_scale):
        residual = engine.pointwise(less_fit, residual, around, xp.where(best == index, slope, 0.0))
    return residual


def without_brief_changes(frames: Frames, residual: Array) -> Array:
    """Where the `residual` of one frame stands out at some scale, it loses all that is so coarse or coarser."""
    engine = frames.engine
    xp = engine.xp
    variance = frames.variance[None, ...]

    def found(x: Array, variance: Array, photon: float) -> Array:
        # Counts have a longer tail, by what the first term of the Cornish-Fisher expansion says.
        threshold = _BRIEF * xp.sqrt(variance) + (_BRIEF**2 - 1) / 6 * photon
        return engine.pointwise(lambda power, limit: _gain(engine, power / limit), power(engine, x), threshold**2)

    def widened(mask: Array, gain: Array) -> Array:
        return xp.maximum(_at_most_one(engine, mask * _WIDENING), gain)

    def without_band(residual: Array, finer: Array, coarser: Array, gain: Array) -> Array:
        return residual - gain * (finer - coarser)

    finer = _in_usable(frames, residual)
    gain = found(finer, variance, frames.photon)
    for scale in range(_BRIEF_SCALES[min(len(frames.extent), 2)]):
        coarser = _blurred(frames, finer, scale)
        residual = engine.pointwise(without_band, residual, finer, coarser, gain)
        finer = coarser
        mask = found(coarser, variance * _variance_at(frames, scale), frames.photon * _sum_of_powers(frames, scale, 3))
        gain = engine.pointwise(widened, _blurred(frames, mask, scale), gain)
        del mask
    return engine.pointwise(lambda residual, finer, gain: residual - gain * finer, residual, finer, gain)


def _in_usable(frames: Frames, residual: Array) -> Array:
    """The `residual`, with zeros in the gaps. What fills those is smooth, and would pass for a change."""
    engine = frames.engine
    if frames.coverage is None:
        return residual
    return engine.pointwise(engine.xp.multiply, residual, frames.usable[None, None, ...])


def _gain(engine: Engine, ratio: Array) -> Array:
    """0 up to a `ratio` of 1 between a power and its threshold, and 1 from a half more on."""
    return _at_most_one(engine, engine.xp.maximum(2 * ratio - 2, engine.asarray(0, ratio.dtype)))


def _at_most_one(engine: Engine, x: Array) -> Array:
    """`x`, lowered to 1 where it is higher."""
    return engine.xp.minimum(x, engine.asarray(1, x.dtype))


def _lasting_threshold(frames: Frames, variance: Array, scale: int) -> Array:
    """The mean square over the `frames` that is `_LASTING` rare in unit noise, by Wilson and Hilferty's formula.

    The noise has that relative `variance`, and was blurred up to that `scale`.
    """
    kurtosis = frames.photon**2 * _sum_of_powers(frames, scale, 4) / variance
    spread = (2 + kurtosis) / (9 * frames.count * frames.parts)
    mean = 1 / (1 + spread)  # The formula's 1 - spread, but positive however sparse the counts are.
    return (mean + _LASTING * frames.engine.xp.sqrt(spread)) ** 3


def _sum_of_powers(frames: Frames, scale: int, order: int) -> float:
    """The sum of the taps' powers of an `order`, over that of their squares to the power ``order - 2``.

    It is the factor by which the blurs up to that `scale` change a cumulant, beside the variance.
    """
    taps = _taps_up_to(scale)
    return float(np.sum(taps**order) / np.sum(taps**2) ** (order - 2)) ** len(frames.extent)


@lru_cache(maxsize=32)
def _stencil(scale: int, wrap: bool) -> Stencil:
    """The blur from one scale to the next, along one axis."""
    return Stencil(_TAPS[None, None], (-(2**scale),), dilation=2**scale, wrap=wrap)


def _blurred(frames: Frames, x: Array, scale: int) -> Array:
    """`x`, which is shaped like the `frames`, blurred from that `scale` to the next."""
    engine = frames.engine
    rank = len(frames.extent)
    stencil = _stencil(scale, frames.gains.wrap)
    for axis in range(x.ndim - rank, x.ndim - 2):
        (x,) = engine.split(x, axis, stencil, x.shape[axis])
    return engine.blur(x, stencil, rank)


def _variance_at(frames: Frames, scale: int) -> Array:
    """The variance of unit noise after the blurs up to that `scale`, at each sample of a frame."""
    taps = _taps_up_to(scale)
    variance: Array = frames.variance_after(taps, len(frames.extent))
    for axis, length in enumerate(frames.extent, 1):  # Only the factors along each axis go to the device.
        along = _at_borders(length, scale, frames.gains.wrap).reshape(-1, *[1] * (len(frames.extent) - axis))
        variance = variance * frames.engine.asarray(along, frames.x.dtype)
    return variance


def _taps_up_to(scale: int) -> np.ndarray:
    """The one filter that equals all the blurs up to that `scale`: a triangle."""
    box = np.full(2 ** (scale + 1), 0.5 ** (scale + 1))
    return np.convolve(box, box)


@lru_cache(maxsize=64)
def _at_borders(length: int, scale: int, wrap: bool) -> np.ndarray:
    """The factor on that variance along an axis of `length`, where the filter meets the same samples twice."""
    taps = _taps_up_to(scale)
    samples = fold(np.arange(length)[:, None] + np.arange(len(taps)) - len(taps) // 2, length, wrap)
    factors = np.ones(length)
    for position in {*range(length)[: len(taps)], *range(length)[-len(taps) :]}:
        factors[position] = np.square(np.bincount(samples[position], taps)).sum() / np.square(taps).sum()
    return factors
