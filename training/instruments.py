"""Instruments: each records a scene twice, with independent noise of one kind."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from gpuwave._types import Shape
from training import drawing, tomography
from training.drawing import between, normal
from training.processing import any_filter, clipped, compressed, interpolated, processed, stored
from training.recording import Instrument, Recording
from training.scenes import Scene, pick, scene, textured
from training.sources import Sources


def _level(rng: Generator, view: Scene) -> float:
    """Mostly what spoils a picture, often what barely shows."""
    return max(between(rng, 0.025, 0.3) if rng.random() < 0.7 else between(rng, 0.003, 0.04), 2 * view.grain)


def _map(rng: Generator, shape: Shape) -> np.ndarray:
    """A relative standard deviation that varies smoothly."""
    field = drawing.smooth(rng, shape, between(rng, 0.4, 2) * max(*shape, 100))
    if len(shape) == 3 and rng.random() < 0.3:
        field = field * rng.random() + np.linspace(-1, 1, shape[0], dtype=np.float32)[:, None, None]
    return np.exp((field - field.mean()) / (field.std() + 1e-6) * rng.uniform(0.15, 0.55))


def _shaped(rng: Generator, shape: Shape) -> np.ndarray:
    """Two draws of correlated noise of unit variance."""
    noises = any_filter(rng, len(shape))(normal(rng, (2, *shape)))
    return noises / noises.std()


def white(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    view = scene(sources, rng, shape)
    return Recording(view.values + _level(rng, view) * normal(rng, (2, *shape)), view.values, thick=view.thick)


def faint(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Texture with little noise or none, where a mistake costs most."""
    view = (textured if rng.random() < 0.7 else scene)(sources, rng, shape)
    level = max(between(rng, 0.002, 0.06) * (rng.random() < 0.92), 2 * view.grain)
    return Recording(view.values + level * normal(rng, (2, *shape)), view.values)


def grating(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Bars no stronger than the noise, which the eye still sees because there are many."""
    clean = drawing.bars(rng, shape)
    level, counts = (float(clean.std()) + 0.01) * between(rng, 1, 3.5), rng.random() < 0.4
    deviation = level * (np.sqrt(clean / clean.mean()) if counts else 1)
    return Recording(clean + deviation * normal(rng, (2, *shape)), clean, follows_brightness=counts)


def oversampled(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """A signal that is sampled far more finely than it changes."""
    factor = between(rng, 3, 20)
    coarse = scene(sources, rng, (int(shape[0] / factor) + 8,)).values
    clean = ndimage.map_coordinates(coarse, [2 + np.arange(shape[0]) / factor])
    clean = clean + (rng.random() < 0.5) * 0.3 * drawing.leaves(rng, shape, 0)
    return Recording(clean + between(rng, 0.01, 0.15) * normal(rng, (2, *shape)), clean)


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
    view, step, looks = scene(sources, rng, shape), any_filter(rng, len(shape)), int(rng.choice((1, 1, 2)))
    speckle = np.log(np.square(step(normal(rng, (2 * looks, 2, *shape)))).sum(axis=0) + 1e-9)
    noises = (speckle - speckle.mean()) / speckle.std() * between(rng, 0.05, 0.25)
    return Recording(view.values + noises, view.values, correlated=True, thick=view.thick)


def magnitude(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """MRI: the magnitude of complex data."""
    view, correlated, uneven = scene(sources, rng, shape), rng.random() < 0.35, rng.random() < 0.3
    values = view.values * (np.clip((1 - drawing.outline(rng, shape, 0.25)) * 40, 0, 1) if rng.random() < 0.6 else 1)
    level = min(_level(rng, view), 0.2) * (_map(rng, shape) if uneven else 1)
    noises = normal(rng, (2, 2, *shape))
    noises = any_filter(rng, len(shape))(noises) if correlated else noises
    real, imaginary = level * noises / noises.std()
    half = (values / level) ** 2 / 4
    mean = level * np.sqrt(np.pi / 2) * ((1 + 2 * half) * special.i0e(half) + 2 * half * special.i1e(half))
    return Recording(
        np.hypot(values + real, imaginary), mean, correlated, uneven, (half < 0.5).mean() > 0.05, view.thick
    )


def emitting(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """A small body in an all but empty field, as in PET: the noise is where it glows."""
    view, correlated = scene(sources, rng, shape), rng.random() < 0.8
    distance = drawing.outline(rng, shape, min(14 / min(shape[-2:]), 0.3), largest=0.4)
    body = np.clip((1 - distance) * between(rng, 4, 40) + 0.5, 0, 1)
    clean = body * (rng.uniform(0.3, 1) + (rng.random() < 0.7) * between(rng, 0.02, 1) * view.values)
    noises = _shaped(rng, shape) if correlated else normal(rng, (2, *shape))
    deviation = max(between(rng, 0.015, 0.2), 2 * view.grain) * clean ** rng.uniform(0.5, 1)
    halo = rng.poisson(rate := between(rng, 0.1, 10), (2, *shape)) * (drawing.outline(rng, shape, 0.4) < 1.1)
    halo = halo * (between(rng, 1e-6, 5e-3) / rate**0.5 * (rng.random() < 0.8))
    takes = clean + deviation * noises + halo
    return Recording(takes, clean + halo.mean(), correlated, follows_brightness=True, thick=view.thick)


def segmented(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    """Thin or small objects whose ground was set to zero, as in an angiogram: nowhere is there noise alone."""
    clean = (drawing.filaments if rng.random() < 0.75 else drawing.spots)(rng, shape)
    takes = clean + (level := between(rng, 0.001, 0.04)) * normal(rng, (2, *shape))
    kept = takes[0] > max(between(rng, 0.03, 0.3), 4 * level)
    return Recording(takes * kept, clean * kept)


def tomograph(sources: Sources, rng: Generator, shape: Shape) -> Recording:
    found = tomography.scan(sources.exams, rng, shape)
    takes = found.clean + between(rng, 0.012, 0.16) * found.noises
    recording = Recording(takes, found.clean, correlated=True, uneven=True, thick=found.thick)
    if rng.random() < 0.35:
        recording = clipped(recording, -0.024, 4)
    return recording.through(lambda x: np.where(found.outside, np.float32(-2), x)) if rng.random() < 0.5 else recording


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
        green = interpolated(raw, filters[1])
        red, blue = (interpolated(raw * balance[i] - guided * green, filters[i]) + guided * green for i in (0, 2))
        x = np.array([red, green, blue], np.float32)
        x = (np.maximum(x + (saturation - 1) * (x - x.mean(axis=0)), -0.003) + 0.004) ** (1 / 2.2) - 0.06
        luma = 0.3 * x[0] + 0.59 * x[1] + 0.11 * x[2]
        tint = ndimage.gaussian_filter(x - luma, chroma, axes=(1, 2), truncate=3)
        luma = luma + smoothing * (ndimage.gaussian_filter(luma, width) - luma)
        return (luma + sharpening * (luma - ndimage.gaussian_filter(luma, 1.2)) + tint).clip(0, 1)

    found = Recording(takes, sensed, correlated=True, follows_brightness=True, colour=True).through(developed)
    found = compressed(rng, found) if rng.random() < 0.7 else found
    return replace(found.through(partial(np.mean, axis=0)), colour=False) if rng.random() < 0.25 else found


def record(
    sources: Sources,
    rng: Generator,
    shape: Shape,
    plain: float = 16,
    scans: float = 10,
    subtle: float = 15,
    sparse: float = 0,
    bars: float = 0,
    slow: float = 0,
) -> Recording:
    """By any instrument. The arguments are the odds of some of them, against 70 for the rest."""
    odds: dict[Instrument, float] = {
        white: plain,
        tomograph: scans * (len(shape) > 1),
        faint: subtle * (len(shape) == 2),
        silent: 3,
        camera: 10 * (len(shape) == 2),
        partial(processed, white): 11,
        additive: 13,
        partial(processed, counting): 21,
        proportional: 6,
        coherent: 2,
        magnitude: 6,
        emitting: sparse * 0.6,
        segmented: sparse * 0.4,
        grating: bars,
        oversampled: slow,
    }
    found = stored(rng, pick(rng, odds)(sources, rng, shape))
    return replace(found, takes=found.takes.astype(np.float32), clean=found.clean.astype(np.float32))
