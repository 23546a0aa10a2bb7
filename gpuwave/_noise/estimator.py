"""Step 5: build the noise model, from the network's prediction or, for tiny items, from a median."""

from functools import reduce
from math import prod

import numpy as np

from gpuwave._engines import ArrayPrimitives, Engine
from gpuwave._engines.limits import at_least
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise.described import DescribedBlocks
from gpuwave._noise.field import Grid, NoiseField, NoiseLevelFunction
from gpuwave._noise.lattice import BlockLattice
from gpuwave._noise.network import NOISY
from gpuwave._types import Array, Namespace

MEDIAN_OF_NORMAL = 0.6744897501960817  # the median magnitude of unit Gaussian noise: its 75th percentile
_NEGLIGIBLE = 0.1  # a change in the log variance, 5% in sigma, that is not worth a noise map or a level function
_LEAST_FACTOR = 1e-6  # of either, so that dividing by it is safe
_ENOUGH_VALID = 0.2  # of a block's cells, to tell noise from the shape of the valid region
_TINY_VARIANCE = 1e-300  # makes the noise map of a noise-free item 1, not NaN


def field_from(engine: ArrayPrimitives, blocks: DescribedBlocks, ranges_in_data: np.ndarray) -> NoiseField:
    """The noise that the network found in some blocks, in preprocessed units.

    `ranges_in_data` is (items, 2): the darkest brightness and its span, in the data's own units.
    """
    selection = blocks.selection
    evaluation = blocks.evaluation
    prediction = evaluation.prediction
    rank = len(selection.grid)
    is_noisy = (prediction.properties[:, 0, NOISY] > 0) & evaluation.usable.any(axis=(1, 2))
    curve_mean, curve = _variation(prediction.level_function[:, 0], evaluation.knot_support[:, 0], is_noisy)
    map_mean, factors = _variation(prediction.noise_map[..., 0], evaluation.usable[..., 0], is_noisy)

    level = np.exp((prediction.level + evaluation.reference).ravel() + curve_mean + map_mean)
    spectrum = NoiseField.white(is_noisy * level * blocks.ranges[:, 1] ** 2, rank).spectrum
    if prediction.spectrum[is_noisy].any():
        shape = np.exp(prediction.spectrum[:, 0] @ selection.bins.interpolation)
        spectrum = spectrum * shape.reshape(-1, *(*[1] * rank, *selection.bins.block)[-rank:])

    noise_map = None if factors is None else Grid(factors.reshape(-1, *selection.grid), selection.centres)
    if curve is None:
        return NoiseField(spectrum, noise_map)
    brightness = selection.cell_grid(engine.to_host(blocks.cell_brightness))
    return NoiseField(spectrum, noise_map, NoiseLevelFunction(ranges_in_data, curve, brightness))


def centred(xp: Namespace, logs: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of each row of (items, n) logarithms, and their deviations from it."""
    mean = (logs * weights).sum(1) / at_least(xp, weights.sum(1), 1e-9)
    return mean, logs - mean[:, None]


def as_factors(xp: Namespace, deviations: Array, matters: Array) -> Array:
    """Turn (items, n) deviations of a logarithm into factors. They are 1 in the items where `matters` is 0."""
    return at_least(xp, xp.exp(deviations * matters[:, None]), _LEAST_FACTOR)


def _variation(logs: np.ndarray, weights: np.ndarray, is_noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean of each item's (items, n) logarithms, and the factors around it; None if those matter in no item."""
    if not logs.any():
        return np.zeros(len(logs)), None
    mean, deviations = centred(np, logs.astype(float), weights)
    matters = is_noisy & (np.abs(deviations * weights).max(axis=1) > _NEGLIGIBLE)
    return mean, as_factors(np, deviations, matters) if matters.any() else None


def shows_noise(blocks: DescribedBlocks) -> np.ndarray:
    """Which items have a block with enough valid samples side by side to show noise apart from shape."""
    return blocks.summary.valid.max(axis=1) > _ENOUGH_VALID


def as_white(field: NoiseField) -> NoiseField:
    """White, even noise at the typical level of `field`, in the upper half of its frequencies."""
    items = len(field.spectrum)
    upper = field.spectrum[:, *(slice(length // 2, None) for length in field.spectrum.shape[1:])]
    relative = field.relative_variance()
    typical = 1 if relative is None else np.median(relative.values.reshape(items, -1), axis=1)
    return NoiseField.white(upper.reshape(items, -1).mean(axis=1) * typical, field.spectrum.ndim - 1)


def complex_noise(real: NoiseField, imaginary: NoiseField) -> NoiseField:
    """The noise of complex data, from that of their parts. They have no brightness, so all variation is in the map."""
    even = NoiseField(real.spectrum + imaginary.spectrum)
    grids = [grid for grid in (real.relative_variance(), imaginary.relative_variance()) if grid]
    if not grids:
        return even
    centres = max((grid.centres for grid in grids), key=lambda centres: prod(map(len, centres)))
    column = (-1, *[1] * len(centres))
    total = np.zeros(())
    for part in (real, imaginary):
        relative = part.relative_variance(centres)
        total = total + (part.variances + _TINY_VARIANCE).reshape(column) * (1 if relative is None else relative.values)
    return NoiseField(even.spectrum, Grid(total / (even.variances + 2 * _TINY_VARIANCE).reshape(column), centres))


def median_estimate(engine: Engine, lattice: BlockLattice, sample: Array) -> NoiseField:
    """White noise, for items too small for the network: from the median magnitude of the upper DCT frequencies."""
    xp = engine.xp
    items = sample.shape[0]
    coefficients = xp.reshape(lattice.blocks(engine, sample), (-1, *lattice.block))
    for axis, side in enumerate(lattice.block, 1):
        coefficients = engine.apply_matrix(coefficients, dct_matrix(side), axis)
    frequency = reduce(np.add.outer, [np.arange(side) / side for side in lattice.block]).ravel()
    upper = np.flatnonzero(frequency >= np.median(frequency))
    by_block = xp.reshape(coefficients, (coefficients.shape[0], -1))
    rows = xp.reshape(engine.take(by_block, upper, 1), (items, -1))
    count = engine.asarray(np.full((items, 1), rows.shape[1]), engine.widest_float)
    sigma = engine.to_host(engine.median_magnitude(rows, count)).astype(float) / MEDIAN_OF_NORMAL
    return NoiseField.white(sigma**2 * (len(frequency) > 1), len(lattice.block))
