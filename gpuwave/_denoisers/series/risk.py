"""Choose the filter for a block of frames, by Stein's unbiased risk estimate (SURE) on small patches.

With r what a filter removes and J its Jacobian, the squared error is ``|r|**2 + 2 tr(J C)`` less a constant, where C is
the noise's covariance. The trace is found by adding a little simulated noise (Ramani, Blu and Unser 2008,
doi:10.1109/TIP.2008.2001404).
"""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from gpuwave._denoisers.series.components import signal_components
from gpuwave._denoisers.series.filters import Filter, frame_by_frame, in_components, over_background
from gpuwave._denoisers.series.frames import LEAST_SAMPLES, Frames, power
from gpuwave._engines.stencil import Stencil, dct_matrix
from gpuwave._types import Array

_MOST_FRAMES = 64  # in each of two trials; more would take longer than filtering small frames does
_STEP = 0.1  # the simulated noise, in standard deviations
_STEP_IN_COUNTS = 0.25  # the same where it is made of whole photons, so that there are enough of them
_SPARSE = 1.0  # the `Frames.photon` from which it is
_FILTERS = frame_by_frame, over_background, in_components
# A handicap for each, as a share of the least noise that any passes. The last must beat the first by a third of a
# decibel, so as never to be worse. It is faster than the second and keeps more of small changes, so it wins a near tie.
_HANDICAPS = np.array([-0.08, 0.12, 0.0])
_STANDARD_ERRORS = 2.0  # by which each must also beat the first
_DIFFERENCE = np.array([1, -1]) / np.sqrt(2)


def best_filter(trials: Sequence[Frames]) -> Filter:
    """The filter that would leave the least error in some patches."""
    trials = [frames for frames in trials if frames.usable_count >= LEAST_SAMPLES]
    if not trials:
        return frame_by_frame
    components = [signal_components(frames) for frames in trials]
    if sum(map(_certain_advantage, trials, components)) > 0:
        return in_components
    if len(trials) > 1 and trials[0].count > _MOST_FRAMES:  # Each then stands for half of the block, in half the time.
        middle = trials[0].count // 2
        trials = [trials[0].during(slice(0, middle)), trials[1].during(slice(middle, None))]
        components = [signal_components(frames) for frames in trials]
    removed, passed, variances = sum(map(_terms_of_risk, trials, components), np.zeros((3, 1)))
    risks = removed + 2 * passed + _HANDICAPS * passed.min() + _STANDARD_ERRORS * np.sqrt(variances)
    return _FILTERS[int(np.argmin(risks))]


def _certain_advantage(frames: Frames, components: np.ndarray) -> float:
    """The least error that denoising frame by frame could leave, less the most that `in_components` could.

    The first is that of an ideal Wiener filter, if all frequencies had as little signal as the still scene has in its
    finest detail. The second is the noise in the `components`. Both are shares of all the noise.
    """
    if not components.size:
        return -1.0
    engine = frames.engine
    xp = engine.xp
    axes = min(len(frames.extent), 2)
    scene = engine.apply_matrix(frames.x, components[:, :1].T, 1)
    detail = engine.blur(scene, Stencil(_DIFFERENCE[None, None], (0,)), len(frames.extent))
    variance = frames.mean_variance()
    ratio = power(engine, detail)[0, 0, ...] / (variance * (frames.count * frames.variance_after(_DIFFERENCE, axes)))
    weights = variance * frames.usable
    left, total = engine.to_host(xp.stack([xp.sum(weights * ratio / (1 + ratio)), xp.sum(weights)]))
    return float(left / total) - (components.shape[1] + 1) / frames.count  # The ratio has one component's noise.


def _terms_of_risk(frames: Frames, components: np.ndarray) -> np.ndarray:
    """Three sums over the `frames` for each of the `_FILTERS`, as (3, filters).

    They are the energy that it removes; that of the noise which it passes; and the variance, by chance, of the
    difference between its estimated error and the first filter's.
    """
    engine = frames.engine
    xp = engine.xp
    noise, step = _simulated_noise(frames)
    noisier = replace(frames, x=frames.x + step * noise)
    usable = frames.usable[None, None, ...]
    sums = [xp.sum(frames.usable * frames.mean_variance())]
    first = None
    for candidate in _FILTERS:
        removed = candidate(frames, components)
        passed = noise - (candidate(noisier, components) - removed) / step
        first = first or (removed, passed)
        differences = xp.square(removed - first[0]) + xp.square(passed - first[1])
        terms = removed * removed, noise * passed, 4 * frames.variance[None, ...] * differences
        sums += [xp.sum(usable * term) for term in terms]
    in_one_frame, *by_filter = engine.to_host(xp.stack(sums)).astype(float)
    removed, passed, variances = np.reshape(by_filter, (-1, 3)).T

    # The components were fitted to the same noise, and each of their free numbers lets a little more of it through.
    kept = np.array([0, min(components.shape[1], 1), components.shape[1]])
    fitted = kept * (frames.count - kept) * in_one_frame / (frames.usable_count * frames.parts)
    return np.array([removed, passed + fitted, variances])


def _simulated_noise(frames: Frames) -> tuple[Array, float]:
    """Noise like that of the `frames`, which is the same at every call; and the share of it to add to them.

    In sparse counts it is whole photons. A filter may ignore a small change, and still keep a photon.
    """
    engine = frames.engine
    step = _STEP_IN_COUNTS if frames.photon > _SPARSE else _STEP
    share = float(step / frames.photon) ** 2 if frames.photon > _SPARSE else 0.5
    # Noise of just two values gives the trace with less error than Gaussian noise does.
    is_raised = np.random.default_rng(0).random(tuple(frames.x.shape), np.float32) < share
    noise = (engine.xp.astype(engine.asarray(is_raised), frames.x.dtype) - share) / sqrt(share * (1 - share))
    if frames.spectrum.size > 1:
        by_axis = zip(frames.spectrum.shape, frames.extent, strict=True)
        spectrum = frames.spectrum[np.ix_(*(np.arange(length) * known // length for known, length in by_axis))]
        noise = noise * engine.asarray(np.sqrt(spectrum), noise.dtype)
        for axis, length in enumerate(frames.extent, 2):
            noise = engine.apply_matrix(noise, dct_matrix(length).T, axis)
    return noise * engine.xp.sqrt(frames.variance[None, ...] / frames.parts), step
