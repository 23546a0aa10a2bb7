"""How much noise reaches each band of a frame."""

from functools import lru_cache, reduce

import numpy as np

from gpuwave._transforms.frames import Frame, Key
from gpuwave._types import Array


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


def of_channels(values: Array, key: Key) -> np.ndarray:
    """Every item's entries for the first channels, from an array like `band_variances`'."""
    return values[:, *key]


@lru_cache(maxsize=1024)
def _white_gains(frame: Frame, level: int) -> np.ndarray:
    return reduce(np.multiply.outer, [_gains(frame, level, axis, 1)[0] for axis in range(len(frame.margins))])


@lru_cache(maxsize=1024)
def _gains(frame: Frame, level: int, axis: int, frequencies: int) -> np.ndarray:
    return by_frequency(_power(frame, level, axis), frequencies)


def by_frequency(power: np.ndarray, frequencies: int) -> np.ndarray:
    """(frequencies, channels): the gains of filters with this squared response around the circle.

    The spectrum is taken as linear between its frequencies.
    """
    position = np.minimum(2 * frequencies * np.abs(np.fft.fftfreq(power.shape[1])), frequencies - 1)
    return np.maximum(1 - np.abs(position - np.arange(frequencies)[:, None]), 0) @ power.T / power.shape[1]


def _power(frame: Frame, level: int, axis: int) -> np.ndarray:
    """The squared response of each channel, on a grid fine enough for its mean to be exact."""
    size = 1 << max(frame.reaches[axis], 255).bit_length()
    power, stride = np.ones((1, size)), 1
    for steps in frame.levels[: level + 1]:
        power = power[:1]
        if step := steps[axis]:
            own = np.abs(np.fft.fft(step.analysis.taps[:, 0], size)) ** 2
            power = power * own[:, np.arange(size) * stride * step.analysis.dilation % size]
            stride *= step.analysis.step
    return power
