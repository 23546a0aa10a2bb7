"""Step 1: the gradient of a slice, and weights that leave out its anatomy."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from gpuwave._artefacts.remover import without_gradients, zeroed
from gpuwave._engines import Engine
from gpuwave._engines.portable.regions import as_column
from gpuwave._engines.stencil import gaussian, gaussian_radius
from gpuwave._noise import valid_region
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._types import Array

_BLUR = 1.3  # pixels: the sigma over which the flatness is judged
REACH = gaussian_radius(_BLUR) + 1 + valid_region.reach(2)[0]  # pixels
SURVEYED = 1 << 15  # samples of a slice
_LEAST_NOISE = 3e-3  # of the contrast; it stands in for the noise of a simulation that has none


@dataclass(frozen=True, eq=False)
class Levels:
    """The valid region of some slices, and two scales for each, in preprocessed units."""

    preprocessing: Preprocessing
    noise: np.ndarray  # the standard deviation of white noise with the slice's median difference between neighbours
    contrast: np.ndarray  # the mean distance of the values from their mean


def measure_levels(items: Items, layout: Layout) -> Levels:
    """The `Levels` of some slices, from a sample of each."""
    items = without_gradients(items)
    engine = items.engine
    xp = engine.xp
    survey = Survey(items, layout, "symmetric", finds_padding=True, for_default=True, most_samples=SURVEYED)
    sample, valid = survey.preprocessed_sample
    x = survey.lattice.blocks(engine, sample[0, ...])
    valid = xp.ones_like(x, dtype=xp.bool) if valid is None else survey.lattice.blocks(engine, valid)

    def as_rows(values: Array, is_known: Array) -> tuple[Array, Array]:
        shape = x.shape[0], -1
        count = xp.sum(xp.astype(engine.reshape(is_known, shape), x.dtype), axis=1, keepdims=True)
        return engine.reshape(zeroed(engine, values, is_known), shape), xp.where(count > 0, count, 1.0)

    differences, count = as_rows(x[..., 1:] - x[..., :-1], valid[..., 1:] & valid[..., :-1])
    median = engine.median_magnitude(differences, xp.astype(count, engine.widest_float))
    values, count = as_rows(x, valid)
    mean = xp.sum(values, axis=1, keepdims=True) / count
    distances, _ = as_rows(xp.abs(x - mean[..., None, None, None]), valid)
    contrast = xp.sum(distances, axis=1, keepdims=True) / count
    median, contrast = engine.to_host(xp.concat([median, contrast], axis=1)).astype(float).T
    noise = np.maximum(median / (MEDIAN_OF_NORMAL * 2**0.5), _LEAST_NOISE * contrast)
    return Levels(survey.preprocessing, np.where(noise > 0, noise, 1.0), contrast)


def weighted_gradient(
    engine: Engine, x: Array, valid: Array | None, noise: np.ndarray, power: float = 2
) -> tuple[Array, Array, Array]:
    """The gradient of (items, rows, columns) down and across, in units of the `noise`, times weights; and the weights.

    They lie between the pixels, so have one row and one column fewer. A weight is 1 where the slice is flat,
    and falls as that `power` of the gradient's local energy. A high one leaves out more anatomy, but strong rings too.
    """
    xp = engine.xp
    corners = [(..., *corner) for corner in product((slice(0, -1), slice(1, None)), repeat=2)]

    def gradient(upper_left: Array, upper_right: Array, lower_left: Array, lower_right: Array, scale: Array) -> tuple:
        falling = (lower_right - upper_left) * scale
        rising = (upper_right - lower_left) * scale
        down = falling - rising
        across = falling + rising
        return down, across, down * down + across * across

    def weighted(down: Array, across: Array, energy: Array) -> tuple[Array, ...]:
        weight = (1 / (1 + energy)) ** power
        return down * weight, across * weight, weight

    down, across, energy = engine.pointwise(gradient, *(x[c] for c in corners), as_column(engine, 0.5 / noise, x))
    energy = engine.blur(energy, gaussian(_BLUR, False), 2)
    if valid is not None:
        first, second, third, fourth = (valid[corner] for corner in corners)
        energy = xp.where(first & second & third & fourth, energy, xp.inf)
    return engine.pointwise(weighted, down, across, energy)
