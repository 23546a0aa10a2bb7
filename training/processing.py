"""What happens to a recording between the sensor and the file."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, special

from gpuwave._types import Shape
from training import drawing
from training.drawing import between, normal
from training.recording import Instrument, Recording
from training.scenes import pick
from training.sources import Sources


def _in_plane(x: np.ndarray, rank: int) -> tuple[int, ...]:
    return tuple(range(x.ndim))[-min(rank, 2) :]


def any_filter(rng: Generator, rank: int) -> Callable[[np.ndarray], np.ndarray]:
    """What optics, electronics or software do to neighbouring samples. It works on the last `rank` axes."""

    def blur(widths: list[float], x: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(x, widths, axes=range(x.ndim)[-rank:], truncate=3)

    width = between(rng, 0.42, 2.0) if rng.random() < 0.85 else between(rng, 2, 3)
    widths = [width * np.exp(rng.normal(0, 0.25) * (rng.random() < 0.3)) for _ in range(rank)]
    if rank == 3 and rng.random() < 0.55:
        widths[0] = 0
    kind = pick(rng, {"blur": 10, "one axis": 5, "partly": 3, "sharpen": 2, "lag": 4, "box": 1, "band": 4})
    if kind == "one axis":
        return partial(blur, list(np.eye(rank)[rng.integers(rank)] * between(rng, 0.4, 1.3)))
    if kind in ("partly", "sharpen"):
        share = rng.uniform(0.5, 0.92) if kind == "partly" else -between(rng, 0.4, 2)
        return lambda x: x + share * (blur(widths, x) - x)
    if kind == "lag":
        taps, axis = between(rng, 0.12, 0.7) ** np.arange(7), -1 - int(rng.integers(rank))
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


def clipped(recording: Recording, low: float, high: float) -> Recording:
    """The mean moves too, as it does for Gaussian noise."""
    clean, takes = recording.clean, recording.takes
    share = ((takes < low) | (takes > high)).mean()
    if not share:
        return recording
    deviation = np.sqrt(np.abs(ndimage.uniform_filter(np.square(takes - clean).mean(axis=0), 7)) + 1e-12)
    for sign, limit in ((1, low), (-1, high)):
        beyond = np.clip(sign * (limit - clean) / deviation, -6, 1e4)
        clean = clean + sign * deviation * (
            beyond * special.ndtr(beyond) + np.exp(-np.minimum(beyond**2, 60) / 2) * 0.39894
        )
    follows = recording.follows_brightness or share > 0.03
    return replace(recording, takes=takes.clip(low, high), clean=clean, follows_brightness=follows)


def compressed(rng: Generator, recording: Recording) -> Recording:
    """Values from 0 to 1, through JPEG."""
    options = {"quality": int(rng.integers(65, 99)), "subsampling": int(rng.integers(3))}

    def saved(x: np.ndarray) -> np.ndarray:
        picture = np.rint(x * 255).clip(0, 255).astype(np.uint8)
        Image.fromarray(np.moveaxis(picture, 0, -1) if recording.colour else picture).save(
            file := io.BytesIO(), "JPEG", **options
        )
        opened = np.asarray(Image.open(file), np.float32) / 255
        return np.moveaxis(opened, -1, 0) if recording.colour else opened

    return replace(recording, takes=np.array([saved(take) for take in recording.takes]), correlated=True)


def interpolated(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """From the samples that a colour filter lets through."""
    taps = np.outer([1, 2, 1], [1, 2, 1]) if kept.mean() < 0.4 else np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    return ndimage.correlate(x * kept, taps / 4, mode="mirror")


def _enlarged(instrument: Instrument, sources: Sources, rng: Generator, shape: Shape) -> Recording:
    factor, order = (
        (int(rng.choice((2, 2, 3))), 0) if rng.random() < 0.3 else (between(rng, 1.2, 3.5), rng.choice((1, 3)))
    )
    axes = range(len(shape))[-2:] if rng.random() < 0.85 else [len(shape) - 1]
    steps = [1 / factor if axis in axes else 1 for axis in range(len(shape))]
    places = [(np.arange(n) + rng.integers(2)) * step for n, step in zip(shape, steps, strict=True)]
    small = instrument(sources, rng, tuple(int(along[-1]) + 2 for along in places))

    def enlarge(x: np.ndarray) -> np.ndarray:
        if order == 3 and len(shape) > 1:
            return drawing.resampled(x, places, [1.0] * len(shape))
        for axis, along in enumerate(places):
            below, above = (x.take((along + 1e-6).astype(int) + i, axis) for i in (0, 1))
            share = ((along + 1e-6) % 1 * (order > 0)).astype(np.float32).reshape(-1, *[1] * (x.ndim - axis - 1))
            x = below + share * (above - below)
        return x

    return replace(small.through(enlarge), correlated=True)


def processed(instrument: Instrument, sources: Sources, rng: Generator, shape: Shape) -> Recording:
    flat = len(shape) == 2
    step = pick(rng, {"none": 58, "filter": 22, "enlarge": 8, "mosaic": 5 * flat, "jpeg": 8 * flat})
    found = _enlarged(instrument, sources, rng, shape) if step == "enlarge" else instrument(sources, rng, shape)
    if step == "filter":
        found = replace(found.through(any_filter(rng, len(shape))), correlated=True)
    elif step == "mosaic":
        row, column = np.indices(shape) % 2
        kept = row != column if rng.random() < 0.7 else (row == 0) & (column == 0)
        found = replace(found.through(partial(interpolated, kept=kept)), correlated=True)
    elif step == "jpeg":
        noise = found.takes - found.clean
        gentler = min(between(rng, 0.012, 0.1) / (noise.std() + 1e-9), 1) if rng.random() < 0.7 else 1
        return compressed(rng, clipped(replace(found, takes=found.clean + gentler * noise), 0, 1))
    if step in ("filter", "mosaic") and rng.random() < 0.4:  # Noise of a later stage, or rounding.
        later = (found.takes - found.clean).std() * between(rng, 0.05, 0.5) * normal(rng, found.takes.shape)
        found = replace(found, takes=found.takes + later)
    if rng.random() < 0.15:
        found = clipped(found, rng.uniform(-0.05, 0.03), rng.uniform(0.7, 1.1))
    return found


def stored(rng: Generator, found: Recording) -> Recording:
    """Rounding, padding, thresholds, gaps and hot pixels."""
    deviation = float((found.takes - found.clean).std())
    if rng.random() < 0.3 and deviation:
        step = min(1 / 255, deviation)
        found = replace(found, takes=np.rint(found.takes / step) * step)
    shape, top = found.clean.shape[found.colour :], float(found.clean.max())
    flaw = pick(rng, {"none": 84, "padding": 7, "threshold": 3, "gaps": 2, "hot": 4})
    if flaw == "padding":
        outside, value = drawing.outline(rng, shape, 0.15) > 1, np.float32(rng.choice((0, 0, -1)))
        return found.through(lambda x: np.where(outside, value, x))
    if flaw == "threshold":
        kept = found.takes[0] > max(np.quantile(found.clean, rng.uniform(0.5, 0.97)), top * between(rng, 0.03, 0.3))
        return found.through(lambda x: x * kept)
    if flaw == "gaps":
        missing = rng.random(shape) < between(rng, 0.001, 0.15)
        return found.through(lambda x: np.where(missing, np.float32("nan"), x))
    if flaw == "hot":
        spikes = (rng.random(shape) < between(rng, 3e-5, 1e-3)) * np.float32(top * between(rng, 0.5, 12))
        return found.through(lambda x: x + spikes)
    return found
