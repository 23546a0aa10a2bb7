"""Simulated stripes, rings and spikes, and the scenes that they are put on. Nothing here needs the test data."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

STRIPE_KINDS = "full", "partial", "fluctuating", "drifting", "dead", "wide", "soft"
SINOGRAM = 360, 400  # angles over half a turn, and columns
_PHOTONS = 20_000  # in the open beam
_GAINS = 0.007  # the standard deviation of the pixels' gains


def ellipse_projections(
    centre: complex, semi_axes: tuple[float, float], tilt: float = 0.0, shape: tuple[int, int] = SINOGRAM
) -> np.ndarray:
    """The path lengths through an ellipse, in pixels, as (angles, columns). `centre` is x + iy from the axis."""
    angles = np.linspace(0, np.pi, shape[0], endpoint=False)[:, None, None]
    # Each pixel averages four rays.
    rays = np.arange(shape[1])[:, None] - shape[1] // 2 + np.linspace(-0.375, 0.375, 4)
    a, b = semi_axes
    squared_half_width = (a * np.cos(angles - tilt)) ** 2 + (b * np.sin(angles - tilt)) ** 2
    distance = rays - (centre * np.exp(-1j * angles)).real
    chords = 2 * a * b / squared_half_width * np.sqrt(np.maximum(squared_half_width - distance**2, 0))
    return chords.mean(axis=2)


def attenuation(rng: np.random.Generator, shape: tuple[int, int] = SINOGRAM) -> np.ndarray:
    """The line integrals of an off-centre body with pores, inclusions and a few small dense grains."""
    size = shape[1] / 2

    def somewhere(least: float, most: float) -> complex:
        return complex(size * rng.uniform(least, most) * np.exp(2j * np.pi * rng.random()))

    def ellipse(centre: complex, least: float, most: float) -> np.ndarray:
        return ellipse_projections(centre, tuple(size * rng.uniform(least, most, 2)), rng.uniform(0, np.pi), shape)

    middle = somewhere(0.1, 0.25)
    total = ellipse(middle, 0.5, 0.7)
    total += sum(rng.uniform(-0.6, 1.0) * ellipse(middle + somewhere(0, 0.35), 0.03, 0.15) for _ in range(12))
    total += sum(4 * ellipse(middle + somewhere(0, 0.45), 0.005, 0.015) for _ in range(5))
    return total * rng.uniform(1.0, 1.8) / total.max()


def tube(radius: float, wall: float, peak: float, centre: complex = 0) -> np.ndarray:
    """The line integrals of a tube, which reach `peak` where a ray grazes its inner wall."""
    inner = radius - wall
    paths = ellipse_projections(centre, (radius, radius)) - ellipse_projections(centre, (inner, inner))
    return paths * peak / paths.max()


def transmission(rng: np.random.Generator, line_integrals: np.ndarray) -> np.ndarray:
    """What an even detector records, with photon noise, as a fraction of the open beam."""
    return (rng.poisson(_PHOTONS * np.exp(-line_integrals)) / _PHOTONS).astype(np.float32)


def with_stripes(
    rng: np.random.Generator, even: np.ndarray, kinds: Sequence[str] = STRIPE_KINDS, count: int = 25
) -> np.ndarray:
    """The sinogram of an `even` detector, with uneven gains and so many stripes of 3 to 10%, of each kind in turn."""
    rows, columns = even.shape
    striped = even * rng.normal(1, _GAINS, columns)
    row = np.arange(rows)[:, None]
    for i, first in enumerate(rng.choice(columns - 16, count, replace=False)):
        kind = kinds[i % len(kinds)]
        width = rng.integers(6, 16) if kind in ("wide", "soft") else rng.integers(1, 3)
        band = slice(first, first + width)
        height = rng.uniform(0.03, 0.1) * rng.choice([-1, 1])
        if kind == "dead":
            striped[:, band] = striped[:, band].mean(axis=0) * (1 + height)
        elif kind == "partial":
            length = rng.uniform(0.2, 0.7) * rows
            start = rng.uniform(0, rows - length)
            striped[:, band] *= 1 + height * ((row >= start) & (row < start + length))
        elif kind == "fluctuating":
            striped[:, band] *= 1 + height * rng.normal(size=(rows, 1))
        elif kind == "drifting":
            striped[:, band] *= 1 + height * np.sin(2 * np.pi * (row / rows * rng.uniform(1, 5) + rng.random()))
        else:
            striped[:, band] *= 1 + height * (np.hanning(width + 2)[1:-1] if kind == "soft" else 1)
    return striped.astype(np.float32)


def with_shadows(rng: np.random.Generator, picture: np.ndarray, count: int = 40) -> np.ndarray:
    """A picture with a light sheet's shadows. Each starts at an absorber, takes 10 to 40%, and fades downwards."""
    row, column = np.ogrid[: picture.shape[0], : picture.shape[1]]
    light = np.ones(picture.shape)
    for _ in range(count):
        behind = row - rng.uniform(-0.5, 0.7) * len(picture)
        across = np.exp(-0.5 * ((column - rng.uniform(0, picture.shape[1])) / rng.uniform(0.7, 4)) ** 2)
        light *= 1 - rng.uniform(0.1, 0.4) * across * (behind > 0) * np.exp(-abs(behind) / (2 * len(picture)))
    return (picture * light).astype(np.float32)


def with_curtains(rng: np.random.Generator, picture: np.ndarray, sigma: float) -> np.ndarray:
    """A picture with an ion beam's curtains: dense vertical stripes of that `sigma`, which change slowly downwards."""
    curtains = ndimage.gaussian_filter(rng.normal(size=picture.shape), (len(picture) / 6, rng.uniform(0.7, 2)))
    return (picture + curtains * sigma / curtains.std()).astype(np.float32)


def rings(
    rng: np.random.Generator, shape: tuple[int, int], centre: tuple[float, float], height: float, count: int = 25
) -> np.ndarray:
    """Rings of about that `height`, 1 to 4 pixels wide at half of it. A third are half rings, as half a turn leaves."""
    row, column = np.ogrid[: shape[0], : shape[1]]
    offset = (column - centre[1]) + 1j * (row - centre[0])
    total = np.zeros(shape)
    for i, radius in enumerate(rng.uniform(4, min(shape) / 2, count)):
        ring = np.exp(-0.5 * ((abs(offset) - radius) / rng.uniform(0.45, 1.7)) ** 2)
        side = 1 if i % 3 else offset.imag * rng.choice([-1, 1]) > 0
        total += height * rng.uniform(0.5, 1.5) * rng.choice([-1, 1]) * ring * side
    return total.astype(np.float32)


def spikes(rng: np.random.Generator, shape: tuple[int, ...], share: float = 0.001, most: float = 100) -> np.ndarray:
    """Lone spikes in that `share` of the samples, of 10 to `most` sigmas, evenly in the log. A fifth are dark."""
    heights = 10 * (most / 10) ** rng.random(shape) * np.where(rng.random(shape) < 0.2, -1, 1)
    return np.where(rng.random(shape) < share, heights, 0).astype(np.float32)


def cosmic_rays(rng: np.random.Generator, shape: tuple[int, int], count: int = 60) -> np.ndarray:
    """Straight tracks of 2 to 12 pixels, and every third time a block of 2 by 2, in sigmas: from 10 to 200."""
    total = np.zeros(shape, np.float32)
    for i in range(count):
        start = complex(*rng.uniform(13, np.array(shape) - 13))
        track = np.arange(rng.integers(2, 13)) * np.exp(2j * np.pi * rng.random())
        places = start + (track if i % 3 else np.array([0, 1, 1j, 1 + 1j]))
        heights = 20 * 10 ** rng.random() * rng.uniform(0.5, 1, len(places))
        total[places.real.astype(int), places.imag.astype(int)] = heights
    return total


def stars(rng: np.random.Generator, shape: tuple[int, int], width: float, count: int = 300) -> np.ndarray:
    """Gaussian spots, `width` pixels wide at half their height, whose peaks run from 3 to 3,000 evenly in the log."""
    row, column = np.indices(shape, sparse=True)
    sigma = width / np.sqrt(8 * np.log(2))
    total = np.zeros(shape)
    for y, x in rng.uniform(0, shape, (count, 2)):
        down, across = np.exp(-0.5 * ((row - y) / sigma) ** 2), np.exp(-0.5 * ((column - x) / sigma) ** 2)
        total += 3 * 1000 ** rng.random() * down * across
    return total.astype(np.float32)
