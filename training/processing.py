"""What happens to an example between the sensor and the file: filters, demosaicing, JPEG, clipping and flaws."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, special

from gpuwave._types import Shape
from training import phantoms
from training.example import Example, Instrument
from training.phantoms import log_uniform, normal
from training.scenes import pick
from training.sources import Sources

_NORMAL_PEAK = 0.39894  # of the standard normal density: 1 / sqrt(2 pi)


def _in_plane(x: np.ndarray, rank: int) -> tuple[int, ...]:
    """The last two axes of `x`, or the last one of signals."""
    return tuple(range(x.ndim))[-min(rank, 2) :]


def random_filter(rng: Generator, rank: int) -> Callable[[np.ndarray], np.ndarray]:
    """A random linear filter on the last `rank` axes, as optics, electronics or software might apply."""

    def blur(widths: list[float], x: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(x, widths, axes=range(x.ndim)[-rank:], truncate=3)

    width = log_uniform(rng, 0.42, 2.0) if rng.random() < 0.85 else log_uniform(rng, 2, 3)
    widths = [width * np.exp(rng.normal(0, 0.25) * (rng.random() < 0.3)) for _ in range(rank)]
    if rank == 3 and rng.random() < 0.55:
        widths[0] = 0
    kind = pick(rng, {"blur": 10, "one axis": 5, "partly": 3, "sharpen": 2, "lag": 4, "box": 1, "band": 4})
    if kind == "one axis":
        return partial(blur, list(np.eye(rank)[rng.integers(rank)] * log_uniform(rng, 0.4, 1.3)))
    if kind in ("partly", "sharpen"):
        fraction = rng.uniform(0.5, 0.92) if kind == "partly" else -log_uniform(rng, 0.4, 2)
        return lambda x: x + fraction * (blur(widths, x) - x)
    if kind == "lag":
        taps = log_uniform(rng, 0.12, 0.7) ** np.arange(7)
        axis = -1 - int(rng.integers(rank))
        return lambda x: ndimage.correlate1d(x, taps / taps.sum(), axis, origin=-3)
    if kind == "box":
        side = int(rng.integers(2, 4))
        return lambda x: ndimage.uniform_filter(x, side, axes=_in_plane(x, rank))
    if kind == "band":  # Zero filling, or an ideal low-pass filter.
        taps = np.sinc(np.arange(-8, 9) * rng.uniform(0.35, 0.8)) * np.hanning(19)[1:-1]

        def limited(x: np.ndarray) -> np.ndarray:
            for axis in _in_plane(x, rank):
                x = ndimage.correlate1d(x, taps / taps.sum(), axis)
            return x

        return limited
    return partial(blur, widths)


def clipped(example: Example, low: float, high: float) -> Example:
    """The example, saturated at `low` and `high`. Its expected value moves too, as it does for Gaussian noise."""
    clean = example.clean
    noisy = example.noisy
    fraction = ((noisy < low) | (noisy > high)).mean()
    if not fraction:
        return example
    deviation = np.sqrt(np.abs(ndimage.uniform_filter(np.square(noisy - clean).mean(axis=0), 7)) + 1e-12)
    for sign, limit in ((1, low), (-1, high)):
        beyond = np.clip(sign * (limit - clean) / deviation, -6, 1e4)
        clean = clean + sign * deviation * (
            beyond * special.ndtr(beyond) + np.exp(-np.minimum(beyond**2, 60) / 2) * _NORMAL_PEAK
        )
    signal_dependent = example.signal_dependent or fraction > 0.03
    return replace(example, noisy=noisy.clip(low, high), clean=clean, signal_dependent=signal_dependent)


def compressed(rng: Generator, example: Example) -> Example:
    """The example, whose values lie from 0 to 1, through JPEG at a random quality."""
    options = {"quality": int(rng.integers(65, 99)), "subsampling": int(rng.integers(3))}

    def saved(x: np.ndarray) -> np.ndarray:
        picture = np.rint(x * 255).clip(0, 255).astype(np.uint8)
        file = io.BytesIO()
        Image.fromarray(np.moveaxis(picture, 0, -1) if example.colour else picture).save(file, "JPEG", **options)
        opened = np.asarray(Image.open(file), np.float32) / 255
        return np.moveaxis(opened, -1, 0) if example.colour else opened

    return replace(example, noisy=np.array([saved(realisation) for realisation in example.noisy]), correlated=True)


def interpolated(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Bilinear demosaicing of one colour, from the samples of `x` that its filter has `kept`."""
    taps = np.outer([1, 2, 1], [1, 2, 1]) if kept.mean() < 0.4 else np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    return ndimage.correlate(x * kept, taps / 4, mode="mirror")


def _enlarged(instrument: Instrument, sources: Sources, rng: Generator, shape: Shape) -> Example:
    """An instrument's example at a lower resolution, enlarged by nearest, linear or Lanczos interpolation."""
    factor, order = (
        (int(rng.choice((2, 2, 3))), 0) if rng.random() < 0.3 else (log_uniform(rng, 1.2, 3.5), rng.choice((1, 3)))
    )
    axes = range(len(shape))[-2:] if rng.random() < 0.85 else [len(shape) - 1]
    steps = [1 / factor if axis in axes else 1 for axis in range(len(shape))]
    positions = [(np.arange(n) + rng.integers(2)) * step for n, step in zip(shape, steps, strict=True)]
    small = instrument(sources, rng, tuple(int(along[-1]) + 2 for along in positions))

    def enlarge(x: np.ndarray) -> np.ndarray:
        if order == 3 and len(shape) > 1:
            return phantoms.resampled(x, positions, [1.0] * len(shape))
        for axis, along in enumerate(positions):
            below = x.take((along + 1e-06).astype(int) + 0, axis)
            above = x.take((along + 1e-06).astype(int) + 1, axis)
            fraction = ((along + 1e-6) % 1 * (order > 0)).astype(np.float32).reshape(-1, *[1] * (x.ndim - axis - 1))
            x = below + fraction * (above - below)
        return x

    return replace(small.through(enlarge), correlated=True)


def processed(instrument: Instrument, sources: Sources, rng: Generator, shape: Shape) -> Example:
    """An instrument's example, often after one random step of processing, and sometimes clipped."""
    flat = len(shape) == 2
    step = pick(rng, {"none": 58, "filter": 22, "enlarge": 8, "mosaic": 5 * flat, "jpeg": 8 * flat})
    example = _enlarged(instrument, sources, rng, shape) if step == "enlarge" else instrument(sources, rng, shape)
    if step == "filter":
        example = replace(example.through(random_filter(rng, len(shape))), correlated=True)
    elif step == "mosaic":
        row, column = np.indices(shape) % 2
        kept = row != column if rng.random() < 0.7 else (row == 0) & (column == 0)
        example = replace(example.through(partial(interpolated, kept=kept)), correlated=True)
    elif step == "jpeg":
        noise = example.noisy - example.clean
        gentler = min(log_uniform(rng, 0.012, 0.1) / (noise.std() + 1e-9), 1) if rng.random() < 0.7 else 1
        return compressed(rng, clipped(replace(example, noisy=example.clean + gentler * noise), 0, 1))
    if step in ("filter", "mosaic") and rng.random() < 0.4:  # Noise of a later stage, or rounding.
        later = (example.noisy - example.clean).std() * log_uniform(rng, 0.05, 0.5) * normal(rng, example.noisy.shape)
        example = replace(example, noisy=example.noisy + later)
    if rng.random() < 0.15:
        example = clipped(example, rng.uniform(-0.05, 0.03), rng.uniform(0.7, 1.1))
    return example


def stored(rng: Generator, example: Example) -> Example:
    """The example as a file might hold it: sometimes rounded, padded, thresholded, or with gaps or hot pixels."""
    deviation = float((example.noisy - example.clean).std())
    if rng.random() < 0.3 and deviation:
        step = min(1 / 255, deviation)
        example = replace(example, noisy=np.rint(example.noisy / step) * step)
    shape = example.clean.shape[example.colour :]
    top = float(example.clean.max())
    flaw = pick(rng, {"none": 84, "padding": 7, "threshold": 3, "gaps": 2, "hot": 4})
    if flaw == "padding":
        outside = phantoms.outline(rng, shape, 0.15) > 1
        value = np.float32(rng.choice((0, 0, -1)))
        return example.through(lambda x: np.where(outside, value, x))
    if flaw == "threshold":
        kept = example.noisy[0] > max(
            np.quantile(example.clean, rng.uniform(0.5, 0.97)), top * log_uniform(rng, 0.03, 0.3)
        )
        return example.through(lambda x: x * kept)
    if flaw == "gaps":
        missing = rng.random(shape) < log_uniform(rng, 0.001, 0.15)
        return example.through(lambda x: np.where(missing, np.float32("nan"), x))
    if flaw == "hot":
        spikes = (rng.random(shape) < log_uniform(rng, 3e-5, 1e-3)) * np.float32(top * log_uniform(rng, 0.5, 12))
        return example.through(lambda x: x + spikes)
    return example
