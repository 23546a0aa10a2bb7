"""How much noise reaches each band of a frame."""

from functools import lru_cache, reduce

import numpy as np

from gpuwave._transforms.frames import Frame


def band_variances(frame: Frame, level: int, spectrum: np.ndarray) -> np.ndarray:
    """The noise variance in every band of a level, as (items, *channels).

    `spectrum` is (items, *frequencies): the variance of the data's DCT coefficients, frequency k of K being
    pi*k/K. Along an axis with one frequency the noise is white.
    """
    if spectrum[0].size == 1:
        return spectrum * _white_gains(frame, level)
    for axis, frequencies in enumerate(spectrum.shape[1:]):
        spectrum = (spectrum.swapaxes(axis + 1, -1) @ _gains(frame, level, axis, frequencies)).swapaxes(axis + 1, -1)
    return spectrum


@lru_cache(maxsize=1024)
def _white_gains(frame: Frame, level: int) -> np.ndarray:
    """The variance of each of a level's bands under unit white noise, by their channels."""
    return reduce(np.multiply.outer, [_gains(frame, level, axis, 1)[0] for axis in range(len(frame.margins))])


@lru_cache(maxsize=1024)
def _gains(frame: Frame, level: int, axis: int, frequencies: int) -> np.ndarray:
    """`gains_by_frequency` for a level's filters along one axis."""
    return gains_by_frequency(_power(frame, level, axis), frequencies)


def gains_by_frequency(power: np.ndarray, frequencies: int) -> np.ndarray:
    """What each of a spectrum's `frequencies` adds to each channel's variance, as (frequencies, channels).

    `power` is (channels, n): the filters' squared response around the circle. The spectrum is taken as linear between
    its frequencies.
    """
    position = np.minimum(2 * frequencies * np.abs(np.fft.fftfreq(power.shape[1])), frequencies - 1)
    return np.maximum(1 - np.abs(position - np.arange(frequencies)[:, None]), 0) @ power.T / power.shape[1]


def _power(frame: Frame, level: int, axis: int) -> np.ndarray:
    """The squared response of each channel, on a grid fine enough for its mean to be exact."""
    size = 1 << max(frame.reaches[axis], 255).bit_length()
    power = np.ones((1, size))
    stride = 1
    for steps in frame.levels[: level + 1]:
        power = power[:1]
        if step := steps[axis]:
            response = np.abs(np.fft.fft(step.analysis.taps[:, 0], size)) ** 2
            power = power * response[:, np.arange(size) * stride * step.analysis.dilation % size]
            stride *= step.analysis.step
    return power
