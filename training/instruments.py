"""Simulated instruments.

Each makes an `Example` of the given shape: a scene, twice, with independent noise of one kind.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from gpuwave._types import Shape
from training import emission, phantoms, tomography
from training.example import Example
from training.phantoms import log_uniform, normal
from training.processing import clipped, compressed, interpolated, random_filter
from training.scenes import Scene, lifelike, patched, pick, scene, textured
from training.sources import Sources


def _level(rng: Generator, subject: Scene) -> float:
    """A random sigma for a scene, above its grain: mostly one that spoils it, often one that barely shows."""
    return max(log_uniform(rng, 0.025, 0.3) if rng.random() < 0.7 else log_uniform(rng, 0.003, 0.04), 2 * subject.grain)


def _noise_map(rng: Generator, shape: Shape) -> np.ndarray:
    """A relative standard deviation that varies smoothly."""
    field = phantoms.smooth(rng, shape, log_uniform(rng, 0.4, 2) * max(*shape, 100))
    if len(shape) == 3 and rng.random() < 0.3:
        field = field * rng.random() + np.linspace(-1, 1, shape[0], dtype=np.float32)[:, None, None]
    return np.exp((field - field.mean()) / (field.std() + 1e-6) * rng.uniform(0.15, 0.55))


def _correlated_noise(rng: Generator, shape: Shape) -> np.ndarray:
    """Two draws of correlated noise of unit variance."""
    noises = random_filter(rng, len(shape))(normal(rng, (2, *shape)))
    return noises / noises.std()


def white_noise(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """White Gaussian noise."""
    subject = scene(sources, rng, shape)
    return Example(
        subject.values + _level(rng, subject) * normal(rng, (2, *shape)), subject.values, thick=subject.thick
    )


def lifelike_scene(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """White noise of middling strength, on a photograph or on anatomy."""
    subject = lifelike(sources, rng, shape)
    level = max(log_uniform(rng, 0.035, 0.22), 2 * subject.grain)
    return Example(subject.values + level * normal(rng, (2, *shape)), subject.values, thick=subject.thick)


def point_sources(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Stars or single molecules on a smooth ground, near the limit of detection in white noise."""
    spots = phantoms.spots(rng, shape)
    level = log_uniform(rng, 0.04, 0.4)  # of the brightest, which is some four times the typical one
    ground = level * log_uniform(rng, 0.03, 3) * phantoms.smooth(rng, shape, log_uniform(rng, 30, 200))
    clean = spots + ground - ground.min()
    return Example(clean + level * normal(rng, (2, *shape)), clean)


def faint_noise(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Texture with little noise or none, where a mistake costs most."""
    subject = pick(rng, {textured: 45, patched: 35, scene: 20})(sources, rng, shape)
    level = max(log_uniform(rng, 0.002, 0.06) * (rng.random() < 0.92), 2 * subject.grain)
    return Example(subject.values + level * normal(rng, (2, *shape)), subject.values)


def packed_structure(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A density map or a porous solid, mostly with little noise. Its structure resembles correlated noise."""
    clean = phantoms.packed(rng, shape)
    level = float(clean.std()) * log_uniform(rng, 0.004, 0.5)
    correlated = rng.random() < 0.15
    noises = _correlated_noise(rng, shape) if correlated else normal(rng, (2, *shape))
    return Example(clean + level * noises, clean, correlated)


def bursts(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A quiet signal with bursts of strong noise, as muscles make in a recording from the skin."""
    clean = phantoms.beats(rng, shape) if rng.random() < 0.4 else scene(sources, rng, shape).values
    duration = log_uniform(rng, 150, 1500)
    envelope = np.clip((phantoms.smooth(rng, shape, duration) - rng.uniform(0, 1.3)) * log_uniform(rng, 1, 10), 0, 1)
    noises = normal(rng, (2, *shape))
    correlated = rng.random() < 0.65
    if correlated:  # An amplifier passes a band.
        noises = ndimage.gaussian_filter1d(noises, log_uniform(rng, 0.3, 1))
        noises = noises - (rng.random() < 0.7) * ndimage.gaussian_filter1d(noises, log_uniform(rng, 2, 12))
    level = log_uniform(rng, 0.03, 0.3)
    quiet = level * log_uniform(rng, 0.02, 0.4) * normal(rng, (2, *shape))
    has_burst = bool(envelope.max() > 0.3)
    return Example(clean + quiet + level * envelope * noises / noises.std(), clean, correlated and has_burst, has_burst)


def grating(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Bars no stronger than the noise, which the eye still sees because there are many."""
    clean = phantoms.bars(rng, shape)
    level = (float(clean.std()) + 0.01) * log_uniform(rng, 1, 3.5)
    counts = rng.random() < 0.4
    deviation = level * (np.sqrt(clean / clean.mean()) if counts else 1)
    return Example(clean + deviation * normal(rng, (2, *shape)), clean, signal_dependent=counts)


def oversampled(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A signal that is sampled far more finely than it changes."""
    factor = log_uniform(rng, 3, 20)
    coarse = scene(sources, rng, (int(shape[0] / factor) + 8,)).values
    clean = ndimage.map_coordinates(coarse, [2 + np.arange(shape[0]) / factor])
    clean = clean + (rng.random() < 0.5) * 0.3 * phantoms.leaves(rng, shape, 0)
    return Example(clean + log_uniform(rng, 0.01, 0.15) * normal(rng, (2, *shape)), clean)


def noise_free(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """No noise, but for enough to drown the scene's own grain. Some scenes have only a few grey levels."""
    subject = scene(sources, rng, shape)
    clean = np.round(subject.values * 4) / 4 if rng.random() < 0.15 else subject.values
    return Example(clean + 2 * subject.grain * normal(rng, (2, *shape)), clean, thick=subject.thick)


def digital_phantom(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Shaded regions with no partial volume effect, mostly noise-free. Their jagged edges can be taken for noise."""
    outlines = pick(rng, {phantoms.leaves: 2, phantoms.tissue: 1, phantoms.cells: 1})(rng, shape)
    thresholds = np.sort(rng.uniform(outlines.min(), outlines.max(), rng.integers(1, 6)))
    labels = np.digitize(outlines, thresholds)
    shading = log_uniform(rng, 0.01, 0.2) * (rng.random() < 0.8) * phantoms.smooth(rng, shape, log_uniform(rng, 8, 80))
    clean = rng.random(labels.max() + 1)[labels] + shading
    level = log_uniform(rng, 0.003, 0.3) * (rng.random() < 0.35)
    return Example(clean + level * normal(rng, (2, *shape)), clean)


def gaussian_noise(sources: Sources, rng: Generator, shape: Shape, chance_of_map: float = 0.4) -> Example:
    """Gaussian noise that is correlated, uneven or both."""
    subject = scene(sources, rng, shape)
    uneven = rng.random() < chance_of_map
    correlated = not uneven or rng.random() < 0.6
    noises = _correlated_noise(rng, shape) if correlated else normal(rng, (2, *shape))
    level = max(_level(rng, subject), 0.012 * correlated) * (_noise_map(rng, shape) if uneven else 1)
    return Example(subject.values + level * noises, subject.values, correlated, uneven, thick=subject.thick)


def _varies(deviation: np.ndarray) -> bool:
    """Whether a standard deviation differs enough over the scene to be labelled as signal-dependent."""
    low, high = np.quantile(deviation.ravel()[::7], [0.02, 0.995])
    return bool(high > 1.2 * low)


def photon_counts(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Shot noise and read noise, as in fluorescence, radiographs and emission scans."""
    subject = scene(sources, rng, shape, glowing=rng.random() < 0.75)
    clean = subject.values + log_uniform(rng, 0.001, 0.3) * (rng.random() < 0.7)
    photons = min(log_uniform(rng, 2, 1500), 0.1 / (subject.grain + 1e-3) ** 2)
    counts = rng.poisson(clean * photons, (2, *shape)).astype(np.float32)
    if rng.random() < 0.35:  # A multiplier, whose gain is random too.
        counts += np.sqrt(counts) * rng.uniform(0.2, 0.7) * normal(rng, counts.shape)
    read = log_uniform(rng, 0.1, 6) * (rng.random() < 0.85)
    noisy = (counts + read * normal(rng, counts.shape)) / photons
    example = Example(noisy, clean, signal_dependent=_varies(np.sqrt(clean * photons + read**2)), thick=subject.thick)
    if rng.random() < 0.1:
        return replace(example.through(partial(np.multiply, _noise_map(rng, shape))), uneven=True)
    if len(shape) > 1 and rng.random() < 0.08:  # Lines of the sensor differ in their offset.
        lines = normal(rng, (2, *shape[:-1], 1)) * (rng.uniform(0.1, 0.5) * read / photons)
        return replace(example, noisy=noisy + lines, correlated=read > 2)
    return example


def multiplicative_noise(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Speckle, and any other noise that is a power of the brightness."""
    subject = scene(sources, rng, shape, glowing=rng.random() < 0.4)
    clean = subject.values + log_uniform(rng, 0.001, 0.2)
    correlated = rng.random() < 0.65
    noises = _correlated_noise(rng, shape) if correlated else normal(rng, (2, *shape))
    if rng.random() < 0.5:
        level = max(log_uniform(rng, 0.03, 0.55), 4 * subject.grain)
        noisy = clean * np.exp(level * noises - level**2 / 2)
        deviation = clean
    else:
        deviation = _level(rng, subject) * clean ** rng.uniform(0.3, 1)
        noisy = clean + deviation * noises
    return Example(noisy, clean, correlated, signal_dependent=_varies(deviation), thick=subject.thick)


def log_speckle(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Fully developed speckle on a logarithmic scale, as in OCT and ultrasound."""
    subject = scene(sources, rng, shape)
    step = random_filter(rng, len(shape))
    looks = int(rng.choice((1, 1, 2)))
    speckle = np.log(np.square(step(normal(rng, (2 * looks, 2, *shape)))).sum(axis=0) + 1e-9)
    noises = (speckle - speckle.mean()) / speckle.std() * log_uniform(rng, 0.05, 0.25)
    return Example(subject.values + noises, subject.values, correlated=True, thick=subject.thick)


def magnitude_mri(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """MRI: the magnitude of complex data."""
    subject = scene(sources, rng, shape)
    correlated = rng.random() < 0.35
    uneven = rng.random() < 0.3
    values = subject.values * (
        np.clip((1 - phantoms.outline(rng, shape, 0.25)) * 40, 0, 1) if rng.random() < 0.6 else 1
    )
    level = min(_level(rng, subject), 0.2) * (_noise_map(rng, shape) if uneven else 1)
    noises = normal(rng, (2, 2, *shape))
    noises = random_filter(rng, len(shape))(noises) if correlated else noises
    real, imaginary = level * noises / noises.std()
    half = (values / level) ** 2 / 4
    mean = level * np.sqrt(np.pi / 2) * ((1 + 2 * half) * special.i0e(half) + 2 * half * special.i1e(half))
    return Example(
        np.hypot(values + real, imaginary), mean, correlated, uneven, (half < 0.5).mean() > 0.05, subject.thick
    )


def emission_scan(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A window of a simulated PET or SPECT scan."""
    clean, *noisy = emission.random_window(sources.emission_scans, rng, shape)
    return Example(np.array(noisy), clean, correlated=True, signal_dependent=True)


def glowing_body(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A small body in an all but empty field: the noise is where it glows."""
    subject = scene(sources, rng, shape)
    correlated = rng.random() < 0.8
    distance = phantoms.outline(rng, shape, min(14 / min(shape[-2:]), 0.3), largest=0.4)
    body = np.clip((1 - distance) * log_uniform(rng, 4, 40) + 0.5, 0, 1)
    clean = body * (rng.uniform(0.3, 1) + (rng.random() < 0.7) * log_uniform(rng, 0.02, 1) * subject.values)
    noises = _correlated_noise(rng, shape) if correlated else normal(rng, (2, *shape))
    deviation = max(log_uniform(rng, 0.015, 0.2), 2 * subject.grain) * clean ** rng.uniform(0.5, 1)
    rate = log_uniform(rng, 0.1, 10)
    halo = rng.poisson(rate, (2, *shape)) * (phantoms.outline(rng, shape, 0.4) < 1.1)
    halo = halo * (log_uniform(rng, 1e-6, 5e-3) / rate**0.5 * (rng.random() < 0.8))
    noisy = clean + deviation * noises + halo
    return Example(noisy, clean + halo.mean(), correlated, signal_dependent=True, thick=subject.thick)


def segmented(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Thin or small objects whose ground was set to zero, as in an angiogram: nowhere is there noise alone."""
    clean = (phantoms.filaments if rng.random() < 0.75 else phantoms.spots)(rng, shape)
    level = log_uniform(rng, 0.001, 0.04)
    noisy = clean + level * normal(rng, (2, *shape))
    kept = noisy[0] > max(log_uniform(rng, 0.03, 0.3), 4 * level)
    return Example(noisy * kept, clean * kept)


def ct_scan(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A window of a simulated CT scan, sometimes clipped at -1024 HU, or padded beyond its circle."""
    window = tomography.random_window(sources.ct_scans, rng, shape)
    noisy = window.clean + log_uniform(rng, 0.012, 0.16) * window.noises
    example = Example(noisy, window.clean, correlated=True, uneven=True, thick=window.thick)
    if rng.random() < 0.35:
        example = clipped(example, -0.024, 4)
    return example.through(lambda x: np.where(window.outside, np.float32(-2), x)) if rng.random() < 0.5 else example


def _coloured(sources: Sources, rng: Generator, shape: Shape) -> np.ndarray:
    """A colour scene, as (3, ...). The sources are grey, so tints follow their brightness, drawn shapes and chance."""
    grey = scene(sources, rng, shape).values.clip(0, 1)
    softened = ndimage.gaussian_filter(grey, log_uniform(rng, 0.5, 3))
    tints = [
        np.sin(softened * log_uniform(rng, 2, 9) + rng.uniform(0, 7)),
        2 * phantoms.leaves(rng, shape, 0.03) - 1,
        phantoms.smooth(rng, shape, log_uniform(rng, 15, 120)) * 0.5,
        np.ones_like(grey),
    ]
    mixture = rng.normal(0, log_uniform(rng, 0.04, 0.35), (3, len(tints))).astype(np.float32)
    return (grey * np.exp(np.tensordot(mixture - mixture.mean(axis=0), np.array(tints), 1))).clip(0, 1)


def camera(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """A colour picture: with plain noise, or from a sensor's mosaic through a camera's processing."""
    picture = _coloured(sources, rng, shape)
    if rng.random() < 0.25:
        return Example(picture + log_uniform(rng, 0.005, 0.25) * normal(rng, (2, 3, *shape)), picture, colour=True)
    balance = np.array([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], np.float32)[:, None, None]
    picture = ndimage.gaussian_filter(picture, log_uniform(rng, 0.4, 1.6), axes=(1, 2)) * rng.uniform(0.5, 1)
    light = (picture**2.2 + 0.003) / balance  # Undo the gamma and the white balance.
    row, column = np.indices(shape) % 2
    filters = [(row == 0) & (column == 0), row != column, (row == 1) & (column == 1)]  # Bayer's red, green and blue
    sensed = np.sum([channel * kept for channel, kept in zip(light, filters, strict=True)], axis=0)
    photons = log_uniform(rng, 30, 8000)
    noisy = sensed + np.sqrt(sensed * photons + log_uniform(rng, 0.5, 4) ** 2) / photons * normal(rng, (2, *shape))
    guided = rng.random() < 0.7
    saturation = rng.uniform(1, 1.7)
    smoothing = rng.uniform(0, 0.9) * (rng.random() < 0.7)
    chroma = log_uniform(rng, 0.6, 5) * (rng.random() < 0.8)
    width = log_uniform(rng, 0.6, 1.5)
    sharpening = rng.uniform(0, 1.2) * (rng.random() < 0.7)

    def developed(raw: np.ndarray) -> np.ndarray:
        """Demosaicing, saturation, gamma, chroma smoothing, denoising and sharpening."""
        green = interpolated(raw, filters[1])
        red, blue = (interpolated(raw * balance[i] - guided * green, filters[i]) + guided * green for i in (0, 2))
        x = np.array([red, green, blue], np.float32)
        x = (np.maximum(x + (saturation - 1) * (x - x.mean(axis=0)), -0.003) + 0.004) ** (1 / 2.2) - 0.06
        luma = 0.3 * x[0] + 0.59 * x[1] + 0.11 * x[2]
        tint = ndimage.gaussian_filter(x - luma, chroma, axes=(1, 2), truncate=3)
        luma = luma + smoothing * (ndimage.gaussian_filter(luma, width) - luma)
        return (luma + sharpening * (luma - ndimage.gaussian_filter(luma, 1.2)) + tint).clip(0, 1)

    example = Example(noisy, sensed, correlated=True, signal_dependent=True, colour=True).through(developed)
    example = compressed(rng, example) if rng.random() < 0.7 else example
    return replace(example.through(lambda x: x.mean(axis=0)), colour=False) if rng.random() < 0.25 else example
