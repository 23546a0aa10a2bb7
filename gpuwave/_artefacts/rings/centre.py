"""Find the centre of the rings, by a circular Hough transform that keeps the signs.

About the true centre, the weighted gradient adds up along each ring; about any other point it cancels. The sums over
the circles of one radius about every point are one convolution, so all points are tried.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, special

from gpuwave._artefacts.rings.gradients import measure_levels, weighted_gradient
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout, lengths, middle_window
from gpuwave._types import Window

SEARCHED = 512  # pixels along each axis, about the slice's middle
BYTES_PER_PIXEL = 80  # of that window; the tests of budgets check it
# The powers of `weighted_gradient`. The second sees rings that are as strong as the anatomy, but round objects too.
_FOR_FAINT_RINGS = 2
_FOR_STRONG_RINGS = 0.5
_BLUR = 0.7  # pixels; it takes out the finest noise, and smooths the peak enough to interpolate
_LEAST_RADIUS = 3.0  # pixels
_RADIUS_STEP = 1.5  # pixels
_FREQUENCY_STEP = 1e-3  # radians a pixel, in the table of the Bessel function
_BACKGROUND = 8.0  # pixels: the sigma over which a peak's surroundings are averaged
# A peak counts if it is ``first + second / (half the window's side)`` times its surroundings. In noise and in
# slices with no rings, none reaches that. Near the middle few points compete, and the rings' centre is likely there.
_ANYWHERE = 2.0, 90.0
_IN_THE_MIDDLE = 1.5, 50.0
_MIDDLE = 1.5  # pixels
_BEYOND_DOUBT = 1.5  # times the least that counts; the search then ends


def find_centre(slices: Sequence[Items], layout: Layout) -> tuple[float, float] | None:
    """The row and column about which some `slices` have rings; None if they show none. Each is one item."""
    window = middle_window(layout.extent, SEARCHED)
    half_side = max(lengths(window)) / 2
    starts = np.array([part.start + 0.5 for part in window])  # The gradient lies between the pixels.
    middle = (np.array(layout.extent) - 1) / 2 - starts

    def search(searched: Sequence[Items], power: float) -> tuple[float, np.ndarray]:
        energy = np.zeros((), np.float32)
        for one in searched:
            down, across = _gradient(one, layout, window, power)
            energy = energy + _energy_about_each_point(down, across, half_side)
            significance, peak = _best_peak(energy, middle, half_side)
            if significance > _BEYOND_DOUBT:
                break
        return significance, peak

    significance, peak = search(slices, _FOR_FAINT_RINGS)
    if significance <= _BEYOND_DOUBT:
        of_strong, strong_peak = search(slices[:1], _FOR_STRONG_RINGS)
        # A round object gives such a peak too, so it must be far the clearer.
        if of_strong > max(significance**2, 1):
            significance, peak = of_strong, strong_peak
    row, column = (starts + peak).round(2).tolist()
    return (row, column) if significance > 1 else None


def _best_peak(energy: np.ndarray, middle: np.ndarray, half_side: float) -> tuple[float, np.ndarray]:
    """The significance of the best peak in the `energy`, and its row and column.

    The significance is the peak's ratio to its surroundings, over the least ratio that counts.
    """
    if not np.all(energy > 0):
        return 0.0, middle
    peaks = energy / ndimage.gaussian_filter(energy, _BACKGROUND, mode="wrap")
    significance = peaks / (_ANYWHERE[0] + _ANYWHERE[1] / half_side)
    near = tuple(slice(int(np.ceil(along - _MIDDLE)), int(along + _MIDDLE) + 1) for along in middle)
    if significance.max() <= 1:
        significance[near] = peaks[near] / (_IN_THE_MIDDLE[0] + _IN_THE_MIDDLE[1] / half_side)
    row, column = np.unravel_index(significance.argmax(), significance.shape)
    return float(significance.max()), _between_pixels(energy, int(row), int(column))


def _gradient(one: Items, layout: Layout, window: Window, power: float) -> list[np.ndarray]:
    """The weighted gradient down and across in a `window` of one slice, on the host."""
    engine = one.engine
    levels = measure_levels(one, layout)
    x, valid = levels.preprocessing.prepare(engine, one.read(window))
    down, across, _ = weighted_gradient(engine, x[0, ...], valid, levels.noise, power)
    return [engine.to_host(along)[0].astype(np.float32) for along in (down, across)]


def _energy_about_each_point(down: np.ndarray, across: np.ndarray, greatest_radius: float) -> np.ndarray:
    """The squares of the sums of the gradient's divergence over the circles about each point, added over the radii."""
    shape = [fft.next_fast_len(length, real=True) for length in down.shape]
    vertical = 2 * np.pi * fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    horizontal = 2 * np.pi * fft.rfftfreq(shape[1]).astype(np.float32)
    frequency = np.hypot(vertical, horizontal)
    spectrum = 1j * (vertical * fft.rfft2(down, shape) + horizontal * fft.rfft2(across, shape))
    spectrum *= np.exp(-0.5 * (_BLUR * frequency) ** 2)

    entries = np.rint(frequency / _FREQUENCY_STEP).astype(np.intp)
    tabulated = np.arange(entries.max() + 1) * _FREQUENCY_STEP
    energy = np.zeros(shape, np.float32)
    for radius in np.arange(_LEAST_RADIUS, greatest_radius, _RADIUS_STEP):
        # The transform of a circle, scaled so that noise gives each radius the same energy.
        circle = (special.j0(tabulated * radius) * radius**0.5).astype(np.float32)
        energy += fft.irfft2(spectrum * circle[entries], shape, overwrite_x=True) ** 2
    return energy


def _between_pixels(energy: np.ndarray, row: int, column: int) -> np.ndarray:
    """The row and column of the top of a Gaussian through a peak and its neighbours."""
    around = np.arange(-1, 2)
    top = []
    for index, line in ((row, energy[:, column]), (column, energy[row])):
        before, peak, after = np.log(line.take(index + around, mode="wrap"))
        bend = before + after - 2 * peak
        top.append(index + (np.clip((before - after) / (2 * bend), -1, 1) if bend < 0 else 0))
    return np.array(top)
