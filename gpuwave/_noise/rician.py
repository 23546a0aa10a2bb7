"""The floor of magnitude MRI: how strong the complex noise was, and the signal that lies beneath a Rician mean.

A signal A with Gaussian noise of sigma s in each of its two parts has a magnitude whose mean lies above A. In air that
mean is ``s sqrt(pi / 2)`` (Gudbjartsson and Patz 1995, doi:10.1002/mrm.1910340618).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._engines.portable.regions import as_column
from gpuwave._noise.field import Grid, NoiseField
from gpuwave._noise.given import GivenNoise
from gpuwave._noise.lattice import BlockLattice
from gpuwave._noise.model import NoiseModel
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._types import Array

_AIR_MEAN_SQUARED = pi / 2  # in units of s**2; the mean square is 2
_DARKEST = 0.05  # the quantile of the blocks' mean squares at which air is looked for
_SAME_LEVEL = 1.3  # Blocks of air lie within this factor of their mean square; a signal of s raises that by 1.5.
_AIR_TOLERANCE = 0.012  # of the squared mean over the mean square: pi / 4 in air, and 0.014 more at a signal of s
_LEAST_REMAINDER = 1e-12  # keeps a square root, and its gradient, finite
_ROUNDS = 4  # of the two iterations below, which settle in fewer


@dataclass(frozen=True, eq=False)
class Rician:
    """What ``noise="rician"`` asks for: denoise by this description of the noise, and then take away the floor."""

    noise: str | NoiseModel | GivenNoise  # "auto", or s as the caller gave it


# What the denoisers take as their `noise`. A word says how to measure it: "auto", "white" or "median".
AskedNoise = str | NoiseModel | GivenNoise | Rician


def without_floor(asked: AskedNoise) -> str | NoiseModel | GivenNoise:
    """The description of the noise itself, whether or not it is Rician."""
    return asked.noise if isinstance(asked, Rician) else asked


@dataclass(frozen=True, eq=False)
class RicianFloor:
    """The s of some items, in the data's units."""

    sigmas: np.ndarray | None  # (items,); None if the data bring a map of it
    noise_map: Grid | None = None  # relative variances

    def signal(
        self,
        engine: Engine,
        mean: Array,
        positions: Sequence[np.ndarray],
        sigma_map: Array | None,
        valid: Array | None,
        active: np.ndarray,
    ) -> Array:
        """The signal whose magnitude has that `mean`, which is (items, ...) at `positions` along each axis.

        Samples that are not `valid` stay as they are, and so do items that are not `active`.
        """
        xp = engine.xp
        sigma = as_column(engine, active * (1.0 if self.sigmas is None else self.sigmas), mean)
        if sigma_map is not None:
            sigma = sigma * xp.astype(sigma_map, mean.dtype)
        if self.noise_map:
            sigma = sigma * xp.sqrt(self.noise_map.at(engine, positions, mean.dtype))
        if valid is not None:
            sigma = xp.where(valid, sigma, xp.zeros_like(mean))

        def beneath(mean: Array, sigma: Array) -> Array:
            lowest = sigma * _AIR_MEAN_SQUARED**0.5
            is_above = mean > lowest
            ratio = sigma / xp.where(is_above, mean, lowest + 1)
            remainder = 1 - ratio * ratio * _excess(ratio * ratio)
            signal = xp.where(is_above, mean * xp.sqrt(at_least(xp, remainder, _LEAST_REMAINDER)), 0 * sigma)
            return xp.where(sigma > 0, signal, mean)

        return engine.pointwise(beneath, mean, sigma)


def _excess(inverse_square: Array) -> Array:
    """``(mean**2 - A**2) / s**2``, from ``(s / mean)**2``. Exact in air and at high signal; A is within 0.02 s."""
    return 1 + (_AIR_MEAN_SQUARED - 1) * _AIR_MEAN_SQUARED * inverse_square


def measure_floor(
    engine: Engine,
    lattice: BlockLattice,
    x: Array,
    valid: Array | None,
    preprocessing: Preprocessing,
    noise: NoiseField,
) -> RicianFloor:
    """Find s in each item: from its air if it has any, and else from the `noise` of its magnitudes.

    `x` is the `lattice`'s sample after preprocessing, and `valid` its mask. It waits for the device.
    """
    xp = engine.xp
    items = x.shape[0]
    axes = (2, 3, 4)
    magnitudes = lattice.blocks(engine, x + as_column(engine, preprocessing.offsets / preprocessing.scales, x))
    if valid is not None:
        magnitudes = xp.where(lattice.blocks(engine, valid), magnitudes, xp.nan)
    means, mean_squares = engine.to_host(xp.stack([xp.mean(magnitudes**power, axis=axes) for power in (1, 2)]))

    by_position = NoiseField(noise.spectrum, noise.noise_map).relative_variance_by_item(lattice.centres)
    variances = noise.variances[:, None] * noise.relative_variance_by_item(lattice.centres) / by_position
    means = means / np.sqrt(by_position)
    mean_squares = mean_squares / by_position
    sigmas = np.zeros(items)
    for i in np.flatnonzero(noise.variances):
        whole = means[i] > 0  # Blocks with any invalid sample are left out.
        in_air = _sigma_in_air(means[i, whole], mean_squares[i, whole])
        sigmas[i] = in_air or _sigma_in_tissue(np.where(whole, means[i], np.inf), variances[i])
    return RicianFloor(sigmas * preprocessing.scales, noise.noise_map)


def _sigma_in_air(means: np.ndarray, mean_squares: np.ndarray) -> float | None:
    """s from the darkest blocks, given each one's two moments; None unless those have Rayleigh's distribution."""
    if not len(means):
        return None
    level = np.quantile(mean_squares, _DARKEST, method="lower")
    for _ in range(_ROUNDS):
        is_air = (mean_squares < level * _SAME_LEVEL) & (mean_squares > level / _SAME_LEVEL)
        level = mean_squares[is_air].mean()
    ratio = np.mean(np.square(means[is_air]) / mean_squares[is_air])
    return float(np.sqrt(level / 2)) if abs(ratio - _AIR_MEAN_SQUARED / 2) < _AIR_TOLERANCE else None


def _sigma_in_tissue(means: np.ndarray, variances: np.ndarray) -> float:
    """s from each block's mean and noise variance. The variance is ``2 - _excess`` times s**2."""
    variance = np.median(variances)
    for _ in range(_ROUNDS):
        inverse_squares = np.minimum(variance / np.square(means), 1 / _AIR_MEAN_SQUARED)
        variance = np.median(variances / (2 - _excess(inverse_squares)))
    return float(np.sqrt(variance))
