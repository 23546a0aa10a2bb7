"""Made-up textures. They fill the picture and resemble noise, so they teach the noise network what to leave alone."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from gpuwave._types import Shape
from training.phantoms import log_uniform, normal, smooth


def _power_law_field(rng: Generator, shape: Shape, exponent: float, largest: float, stretch: float = 1.0) -> np.ndarray:
    """A random field of unit variance, whose power falls with frequency by `exponent` for features under `largest`.

    Its features are `stretch` times as long as they are wide, in a random direction.
    """
    down, across = np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
    angle = rng.uniform(0, np.pi) if rng.random() < 0.5 else np.pi / 2 * rng.integers(2)
    along = np.cos(angle) * across + np.sin(angle) * down
    normal_to = np.cos(angle) * down - np.sin(angle) * across
    amplitude = ((along * stretch) ** 2 + normal_to**2 + largest**-2.0) ** (-exponent / 4)
    field = fft.irfft2(fft.rfft2(normal(rng, shape)) * amplitude.astype(np.float32), shape)
    return (field - field.mean()) / field.std()


def _stretch(rng: Generator) -> float:
    """A random elongation, mostly 1."""
    return log_uniform(rng, 1.3, 12) if rng.random() < 0.35 else 1.0


def _rough(rng: Generator, shape: Shape) -> np.ndarray:
    """A texture like rock, plaster or bark: detail at every scale, often in relief."""
    x = _power_law_field(rng, shape, rng.uniform(1.5, 3), log_uniform(rng, 60, 500), _stretch(rng))
    if rng.random() < 0.4:
        x = x + np.abs(_power_law_field(rng, shape, rng.uniform(1.5, 3), log_uniform(rng, 10, 100))) * rng.normal(
            0, 1.5
        )
    if rng.random() < 0.4:
        relief = _power_law_field(rng, shape, rng.uniform(2.5, 4), log_uniform(rng, 10, 200), _stretch(rng))
        slope = relief - np.roll(relief, 1, rng.integers(2))
        x = x + slope / slope.std() * log_uniform(rng, 0.3, 2) * np.exp(
            0.3 * smooth(rng, shape, log_uniform(rng, 5, 30))
        )
    return x


def _heaped(rng: Generator, shape: Shape) -> np.ndarray:
    """A texture like gravel, grass or fur: small things in layers, the lower ones darker."""
    size = log_uniform(rng, 3, 25)
    stretch = log_uniform(rng, 2, 10) if rng.random() < 0.5 else 1
    cover = rng.uniform(0.4, 1.3)
    x = np.zeros(shape, np.float32)
    for depth in np.linspace(0.3, 1, rng.integers(3, 7)).tolist():
        field = _power_law_field(rng, shape, 5, size, stretch)
        x += np.clip((field - cover) * 2 + 0.5, 0, 1) * (depth * (1 + 0.3 * np.roll(field, (9, 5), (0, 1))) - x)
    return x


def _woven(rng: Generator, shape: Shape) -> np.ndarray:
    """A texture like cloth, mesh or tiles: threads that cross, each a little different, and fibrous."""
    period = log_uniform(rng, 2.3, 22)
    turn = rng.uniform(0, np.pi) * (rng.random() < 0.3)
    row, column = np.indices(shape, np.float32)
    threads = []
    for angle in (turn, turn + np.pi / 2):
        position = (np.float32(np.cos(angle)) * row + np.float32(np.sin(angle)) * column) / (
            period * log_uniform(rng, 1, 1.5)
        )
        position = position + log_uniform(rng, 0.01, 0.25) * smooth(rng, shape, period * log_uniform(rng, 1.5, 10))
        tones = 1 + log_uniform(rng, 0.03, 0.4) * normal(rng, (97,))
        threads.append(
            (position, np.abs(np.sin(np.pi * position)) ** rng.uniform(0.3, 2) * tones[position.astype(int) % 97])
        )
    (down, warp), (across, weft) = threads
    over = (
        np.sin(np.pi * 2 / rng.integers(2, 5) * (np.floor(down) + across))
        if rng.random() < 0.7
        else np.sin(np.pi * down)
    )
    x = np.maximum(warp * (1 + 0.5 * over), weft * (1 - 0.5 * over) * rng.uniform(0.4, 1))
    return x * np.exp(
        log_uniform(rng, 0.03, 0.35)
        * _power_law_field(rng, shape, rng.uniform(0.3, 2), log_uniform(rng, 4, 40), _stretch(rng))
    )


def texture(rng: Generator, shape: Shape) -> np.ndarray:
    """A random texture of any of those kinds, as an image with values from 0 to 1."""
    x = (_rough, _rough, _heaped, _woven)[rng.integers(4)](rng, shape)
    x = (x - x.mean()) / (x.std() + 1e-9) + (rng.random() < 0.6) * log_uniform(rng, 0.1, 1) * _power_law_field(
        rng, shape, 2, 200
    )
    if rng.random() < 0.5:
        x = x * np.exp(
            rng.uniform(0.05, 0.35) * _power_law_field(rng, shape, rng.uniform(2, 4), log_uniform(rng, 10, 150))
        )
    return 1 / (1 + np.exp((rng.normal(0.4, 0.8) - x * log_uniform(rng, 0.1, 1.2)).clip(-20, 20)))
