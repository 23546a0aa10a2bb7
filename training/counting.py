"""Simulated instruments whose samples are whole numbers: photon counters, and converters with coarse steps."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from gpuwave._types import Shape
from training import phantoms
from training.example import Example
from training.phantoms import log_uniform, normal
from training.scenes import scene
from training.sources import Sources


def sparse_counts(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """So few photons that most pixels have none, as in X-ray astronomy."""
    subject = scene(sources, rng, shape, glowing=rng.random() < 0.6)
    light = ndimage.gaussian_filter(subject.values, log_uniform(rng, 0.5, 4), axes=range(len(shape))[-2:], truncate=3)
    light = light + log_uniform(rng, 0.02, 2) * light.mean() + 1e-3
    photons = log_uniform(rng, 0.03, 2) / light.mean()
    noisy = rng.poisson(light * photons, (2, *shape)) / photons
    return Example(noisy, light, signal_dependent=True, thick=subject.thick)


def bright_features(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Shot noise on lines or spots that far outshine their ground, as in spectra, diffraction and star fields."""
    ground = 1 + log_uniform(rng, 0.1, 4) * scene(sources, rng, shape, glowing=True).values
    features = phantoms.lines(rng, shape) if rng.random() < 0.75 else phantoms.spots(rng, shape)
    photons = log_uniform(rng, 3, 300)
    brightest = min(log_uniform(rng, 10, 2000), 1e5 / photons)
    light = ground + brightest * features
    noisy = rng.poisson(light * photons, (2, *shape)) + log_uniform(rng, 0.1, 5) * normal(rng, (2, *shape))
    return Example(noisy / (photons * brightest), light / brightest, signal_dependent=True)


def scanning_microscope(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Confocal and two-photon pictures: a few photons, whose pulses from a multiplier differ widely in height."""
    subject = scene(sources, rng, shape, glowing=True)
    light = subject.values + log_uniform(rng, 0.002, 0.05)
    photons = min(log_uniform(rng, 0.5, 30) / light.mean(), 0.1 / (subject.grain + 1e-3) ** 2)
    regularity = log_uniform(rng, 1, 8)  # The shape of the pulse heights' gamma distribution; 1 is exponential.
    signal = rng.gamma(regularity * rng.poisson(light * photons, (2, *shape))) / regularity
    example = Example((signal + log_uniform(rng, 0.01, 0.4) * normal(rng, signal.shape)) / photons, light)
    lag = log_uniform(rng, 0.02, 0.3) * (rng.random() < 0.5)  # The amplifier carries a little into the next pixel.
    example = example.through(lambda x: ndimage.correlate1d(x, np.array([lag, 1]) / (1 + lag)))
    return replace(example, correlated=lag > 0.1, signal_dependent=True, thick=subject.thick)


def coarse_steps(sources: Sources, rng: Generator, shape: Shape) -> Example:
    """Noise of less than one grey level, rounded to whole ones. The rounding error counts as noise."""
    subject = scene(sources, rng, shape, glowing=rng.random() < 0.5)
    clean = subject.values
    if rng.random() < 0.6:
        clean = ndimage.gaussian_filter(clean, log_uniform(rng, 0.7, 3), axes=range(len(shape))[-2:], truncate=3)
    step = max(log_uniform(rng, 0.005, 0.2), 5 * subject.grain)
    clean = clean + step * rng.random()
    noisy = step * np.rint(clean / step + rng.uniform(0.2, 0.8) * normal(rng, (2, *shape)))
    return Example(noisy, clean, thick=subject.thick)
