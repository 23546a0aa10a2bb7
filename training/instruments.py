"""Instruments: each records a scene twice, with independent noise of one kind."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, special

from gpuwave._types import Shape
from training import drawing, tomography
from training.drawing import between, normal
from training.scenes import Scene, pick, scene, textured
from training.sources import Sources


@dataclass(frozen=True, eq=False)
class Recording:
    """Two takes of one scene, their expected value, and the truth about their noise."""

    takes: np.ndarray  # (2, ...); colour has its channels next
    clean: np.ndarray
    correlated: bool = False
    uneven: bool = False
    follows_brightness: bool = False
    thick: bool = False
    colour: bool = False

    def through(self, step: Callable[[np.ndarray], np.ndarray]) -> "Recording":
        return replace(self, takes=np.array([step(take) for take in self.takes]), clean=step(self.clean))


Instrument = Callable[[Sources, Generator, Shape], Recording]


def _level(rng: Generator, view: Scene) -> float:
    """Mostly what spoils a picture, often what barely shows."""
    return max(between(rng, 0.025, 0.3) if rng.random() < 0.7 else between(rng, 0.003, 0.04), 2 * view.grain)


def _in_plane(x: np.ndarray, rank: int) -> tuple[int, ...]:
    return tuple(range(x.ndim))[-min(rank, 2) :]


def _map(rng: Generator, shape: Shape) -> np.ndarray:
    """A relative standard deviation that varies smoothly."""
    field = drawing.smooth(rng, shape, between(rng, 0.4, 2) * max(*shape, 100))
    if len(shape) == 3 and rng.random() < 0.3:
        field = field * rng.random() + np.linspace(-1, 1, shape[0], dtype=np.float32)[:, None, None]
    return np.exp((field - field.mean()) / (field.std() + 1e-6) * rng.uniform(0.15, 0.55))


def _filter(rng: Generator, rank: int) -> Callable[[np.ndarray], np.ndarray]:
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


def _shaped(rng: Generator, shape: Shape) -> np.ndarray:
    """Two draws of correlated noise of unit variance."""
    noises = _filter(rng, len(shape))(normal(rng, (2, *shape)))
    return noises / noises.std()


def white(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    view = scene(sources, rng, shape)
    return Recording(view.values + _level(rng, view) * normal(rng, (2, *shape)), view.values, thick=view.thick)


def faint(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Texture with little noise or none, where a mistake costs most."""
    view = (textured if rng.random() < 0.7 else scene)(sources, rng, shape)
    level = max(between(rng, 0.002, 0.06) * (rng.random() < 0.92), 2 * view.grain)
    return Recording(view.values + level * normal(rng, (2, *shape)), view.values)


def silent(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    view = scene(sources, rng, shape)
    clean = np.round(view.values * 4) / 4 if rng.random() < 0.15 else view.values
    return Recording(clean + 2 * view.grain * normal(rng, (2, *shape)), clean, thick=view.thick)


def additive(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Gaussian noise that is correlated, uneven or both."""
    view, uneven = scene(sources, rng, shape), rng.random() < 0.4
    correlated = not uneven or rng.random() < 0.6
    noises = _shaped(rng, shape) if correlated else normal(rng, (2, *shape))
    level = max(_level(rng, view), 0.012 * correlated) * (_map(rng, shape) if uneven else 1)
    return Recording(view.values + level * noises, view.values, correlated, uneven, thick=view.thick)


def _varies(deviation: np.ndarray) -> bool:
    low, high = np.quantile(deviation.ravel()[::7], [0.02, 0.995])
    return bool(high > 1.2 * low)


def counting(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Shot noise and read noise, as in fluorescence, radiographs and emission scans."""
    view = scene(sources, rng, shape, glowing=rng.random() < 0.75)
    clean = view.values + between(rng, 0.001, 0.3) * (rng.random() < 0.7)
    photons = min(between(rng, 2, 1500), 0.1 / (view.grain + 1e-3) ** 2)
    counts = rng.poisson(clean * photons, (2, *shape)).astype(np.float32)
    if rng.random() < 0.35:  # A multiplier, whose gain is random too.
        counts += np.sqrt(counts) * rng.uniform(0.2, 0.7) * normal(rng, counts.shape)
    read = between(rng, 0.1, 6) * (rng.random() < 0.85)
    takes = (counts + read * normal(rng, counts.shape)) / photons
    found = Recording(takes, clean, follows_brightness=_varies(np.sqrt(clean * photons + read**2)), thick=view.thick)
    if rng.random() < 0.1:
        return replace(found.through(partial(np.multiply, _map(rng, shape))), uneven=True)
    if len(shape) > 1 and rng.random() < 0.08:  # Lines of the sensor differ in their offset.
        lines = normal(rng, (2, *shape[:-1], 1)) * (rng.uniform(0.1, 0.5) * read / photons)
        return replace(found, takes=takes + lines, correlated=read > 2)
    return found


def proportional(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Speckle, and any other noise that is a power of the brightness."""
    view = scene(sources, rng, shape, glowing=rng.random() < 0.4)
    clean, correlated = view.values + between(rng, 0.001, 0.2), rng.random() < 0.65
    noises = _shaped(rng, shape) if correlated else normal(rng, (2, *shape))
    if rng.random() < 0.5:
        level = max(between(rng, 0.03, 0.55), 4 * view.grain)
        takes, deviation = clean * np.exp(level * noises - level**2 / 2), clean
    else:
        deviation = _level(rng, view) * clean ** rng.uniform(0.3, 1)
        takes = clean + deviation * noises
    return Recording(takes, clean, correlated, follows_brightness=_varies(deviation), thick=view.thick)


def coherent(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Fully developed speckle on a logarithmic scale, as in OCT and ultrasound."""
    view, step, looks = scene(sources, rng, shape), _filter(rng, len(shape)), int(rng.choice((1, 1, 2)))
    speckle = np.log(np.square(step(normal(rng, (2 * looks, 2, *shape)))).sum(axis=0) + 1e-9)
    noises = (speckle - speckle.mean()) / speckle.std() * between(rng, 0.05, 0.25)
    return Recording(view.values + noises, view.values, correlated=True, thick=view.thick)


def magnitude(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """MRI: the magnitude of complex data."""
    view, correlated, uneven = scene(sources, rng, shape), rng.random() < 0.35, rng.random() < 0.3
    values = view.values * (np.clip((1 - drawing.outline(rng, shape, 0.25)) * 40, 0, 1) if rng.random() < 0.6 else 1)
    level = min(_level(rng, view), 0.2) * (_map(rng, shape) if uneven else 1)
    noises = normal(rng, (2, 2, *shape))
    noises = _filter(rng, len(shape))(noises) if correlated else noises
    real, imaginary = level * noises / noises.std()
    half = (values / level) ** 2 / 4
    mean = level * np.sqrt(np.pi / 2) * ((1 + 2 * half) * special.i0e(half) + 2 * half * special.i1e(half))
    return Recording(
        np.hypot(values + real, imaginary), mean, correlated, uneven, (half < 0.5).mean() > 0.05, view.thick
    )


def tomograph(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    found = tomography.scan(sources.exams, rng, shape)
    takes = found.clean + between(rng, 0.012, 0.16) * found.noises
    recording = Recording(takes, found.clean, correlated=True, uneven=True, thick=found.thick)
    if rng.random() < 0.35:
        recording = clipped(recording, -0.024, 4)
    return recording.through(lambda x: np.where(found.outside, np.float32(-2), x)) if rng.random() < 0.5 else recording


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


def _interpolated(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """From the samples that a colour filter lets through."""
    taps = np.outer([1, 2, 1], [1, 2, 1]) if kept.mean() < 0.4 else np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    return ndimage.correlate(x * kept, taps / 4, mode="mirror")


def _coloured(sources: Sources, rng: Generator, shape: Shape) -> np.ndarray:
    """The sources are grey, so tints follow their brightness, drawn shapes and chance."""
    grey = scene(sources, rng, shape).values.clip(0, 1)
    softened = ndimage.gaussian_filter(grey, between(rng, 0.5, 3))
    tints = [
        np.sin(softened * between(rng, 2, 9) + rng.uniform(0, 7)),
        2 * drawing.leaves(rng, shape, 0.03) - 1,
        drawing.smooth(rng, shape, between(rng, 15, 120)) * 0.5,
        np.ones_like(grey),
    ]
    mixture = rng.normal(0, between(rng, 0.04, 0.35), (3, len(tints))).astype(np.float32)
    return (grey * np.exp(np.tensordot(mixture - mixture.mean(axis=0), np.array(tints), 1))).clip(0, 1)


def camera(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """A colour picture: with plain noise, or from a sensor's mosaic through a camera's processing."""
    picture = _coloured(sources, rng, shape)
    if rng.random() < 0.25:
        return Recording(picture + between(rng, 0.005, 0.25) * normal(rng, (2, 3, *shape)), picture, colour=True)
    balance = np.array([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], np.float32)[:, None, None]
    picture = ndimage.gaussian_filter(picture, between(rng, 0.4, 1.6), axes=(1, 2)) * rng.uniform(0.5, 1)
    light, row, column = (picture**2.2 + 0.003) / balance, *np.indices(shape) % 2
    filters = [(row == 0) & (column == 0), row != column, (row == 1) & (column == 1)]
    sensed, photons = sum(channel * kept for channel, kept in zip(light, filters, strict=True)), between(rng, 30, 8000)
    takes = sensed + np.sqrt(sensed * photons + between(rng, 0.5, 4) ** 2) / photons * normal(rng, (2, *shape))
    guided, saturation = rng.random() < 0.7, rng.uniform(1, 1.7)
    smoothing, chroma = rng.uniform(0, 0.9) * (rng.random() < 0.7), between(rng, 0.6, 5) * (rng.random() < 0.8)
    width, sharpening = between(rng, 0.6, 1.5), rng.uniform(0, 1.2) * (rng.random() < 0.7)

    def developed(raw: np.ndarray) -> np.ndarray:
        green = _interpolated(raw, filters[1])
        red, blue = (_interpolated(raw * balance[i] - guided * green, filters[i]) + guided * green for i in (0, 2))
        x = np.array([red, green, blue], np.float32)
        x = (np.maximum(x + (saturation - 1) * (x - x.mean(axis=0)), -0.003) + 0.004) ** (1 / 2.2) - 0.06
        luma = 0.3 * x[0] + 0.59 * x[1] + 0.11 * x[2]
        tint = ndimage.gaussian_filter(x - luma, chroma, axes=(1, 2), truncate=3)
        luma = luma + smoothing * (ndimage.gaussian_filter(luma, width) - luma)
        return (luma + sharpening * (luma - ndimage.gaussian_filter(luma, 1.2)) + tint).clip(0, 1)

    found = Recording(takes, sensed, correlated=True, follows_brightness=True, colour=True).through(developed)
    found = compressed(rng, found) if rng.random() < 0.7 else found
    return replace(found.through(partial(np.mean, axis=0)), colour=False) if rng.random() < 0.25 else found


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


def _processed(instrument: Instrument, sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """What happens to a recording between the sensor and the file."""
    flat = len(shape) == 2
    step = pick(rng, {"none": 58, "filter": 22, "enlarge": 8, "mosaic": 5 * flat, "jpeg": 8 * flat})
    found = _enlarged(instrument, sources, rng, shape) if step == "enlarge" else instrument(sources, rng, shape)
    if step == "filter":
        found = replace(found.through(_filter(rng, len(shape))), correlated=True)
    elif step == "mosaic":
        row, column = np.indices(shape) % 2
        kept = row != column if rng.random() < 0.7 else (row == 0) & (column == 0)
        found = replace(found.through(partial(_interpolated, kept=kept)), correlated=True)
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


def _stored(rng: Generator, found: Recording) -> Recording:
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


def record(
    sources: Sources, rng: Generator, shape: Shape, plain: float = 16, scans: float = 10, subtle: float = 15
) -> Recording:
    """By any instrument. The odds of `plain` white noise, CT `scans` and `subtle` noise are to 70 for the rest."""
    odds: dict[Instrument, float] = {
        white: plain,
        tomograph: scans * (len(shape) > 1),
        faint: subtle * (len(shape) == 2),
        silent: 3,
        camera: 10 * (len(shape) == 2),
        partial(_processed, white): 11,
        additive: 13,
        partial(_processed, counting): 21,
        proportional: 6,
        coherent: 2,
        magnitude: 6,
    }
    found = _stored(rng, pick(rng, odds)(sources, rng, shape))
    return replace(found, takes=found.takes.astype(np.float32), clean=found.clean.astype(np.float32))
