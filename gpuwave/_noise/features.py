"""Step 3, continued: the noise network's input, from the blocks' statistics. It is free of the data's units and offset.

The bare factors and offsets here only bring each feature near zero mean and unit spread, and the small addends keep it
finite. The networks were trained with them, so a change to any needs new weights.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log, prod

import numpy as np

from gpuwave._engines import ArrayPrimitives
from gpuwave._engines.limits import at_least
from gpuwave._engines.portable.noise import BY_KNOT, MOMENTS, POWER_FLOOR, RELATIVE_FLOOR, knot_weights
from gpuwave._noise.bins import FrequencyBins
from gpuwave._types import Array, Namespace

_LEAST_VALID = 0.05  # the valid weight below which a block is not used
_HALF_SUPPORT = 3  # cells at a brightness, for its noise level to be half trusted


@dataclass(frozen=True, eq=False)
class Features:
    """The network's input. All powers are natural logarithms."""

    spectra: Array  # (items, blocks, bins): the power in each bin, relative to the block's level
    levels: Array  # (items, blocks, 1): the block's mean log power, relative to `reference`
    texture: Array  # (items, blocks, 15): how sparse the spectrum is, and how the cells' power and brightness vary
    at_knots: Array  # (items, blocks, knots): the weights that interpolate at the block's mean brightness
    usable: Array  # (items, blocks, 1): 0 for blocks that are constant or all but invalid, and else 1
    of_item: Array  # (items, 1, 15): its flags, its number of usable blocks, its level, and its histogram of brightness
    knot_powers: (
        Array  # (items, 2, knots): the cells' fine and coarse power at each brightness, relative to `reference`
    )
    knot_support: Array  # (items, 1, knots): from 0 to 1, by how many cells have that brightness
    reference: Array  # (items, 1, 1): the usable blocks' mean level, in units of the squared range


@lru_cache(maxsize=16)
def item_flags(items: int, bins: FrequencyBins, colours: int) -> np.ndarray:
    """What is known of each item beforehand, as (items, 1, 4) zeros and ones. It is shared: do not write to it.

    The flags say whether it is a luminance, whether a colour difference, and whether its blocks have 2 or 3 layers.
    """
    channel = np.arange(items) % colours if colours else np.full(items, 3)
    is_shallow = [np.full(items, bins.block[0] == layers) for layers in (2, 3)]
    flags = [channel == 0, (channel == 1) | (channel == 2), *is_shallow]
    return np.array(flags, np.float32).T[:, None]


def valid_weights(statistics: Array) -> Array:
    """How valid each block is, from 0 to 1, as (items, blocks, 1): the first moment in `BlockStatistics.blocks`."""
    return statistics[..., -BY_KNOT - MOMENTS : 1 - BY_KNOT - MOMENTS]


def mean_brightness(xp: Namespace, statistics: Array) -> Array:
    """The mean brightness of each block's valid cells, from 0 to 1, as (items, blocks, 1)."""
    weighted = statistics[..., 1 - BY_KNOT - MOMENTS : 2 - BY_KNOT - MOMENTS]
    return weighted / at_least(xp, valid_weights(statistics), _LEAST_VALID)


def features_of(engine: ArrayPrimitives, statistics: Array, flags: Array, bins: FrequencyBins) -> Features:
    """The features, from `BlockStatistics.blocks` and `item_flags`."""
    xp = engine.xp
    dtype = statistics.dtype
    items, blocks, _ = statistics.shape
    bin_count = len(bins.weights)
    bin_weights = engine.asarray(bins.weights[:, None], dtype)
    powers = statistics[..., :bin_count]
    ring_magnitudes = statistics[..., bin_count : -BY_KNOT - MOMENTS]
    valid = valid_weights(statistics)
    moments = statistics[..., 1 - BY_KNOT - MOMENTS : -BY_KNOT] / at_least(xp, valid, _LEAST_VALID)
    by_knot = statistics[..., -BY_KNOT:].sum(axis=1).reshape(items, 3, -1) / blocks

    # Each block's spectrum, as a level and a shape.
    mean_power = powers @ bin_weights
    usable = xp.astype((mean_power > POWER_FLOOR) & (valid > _LEAST_VALID), dtype)
    log_powers = xp.log(powers + (RELATIVE_FLOOR * mean_power + POWER_FLOOR))
    levels = log_powers @ bin_weights
    spectra = (log_powers - levels) * engine.asarray(np.arange(bin_count) > 0, dtype)
    usable_count = usable.sum(axis=1, keepdims=True)
    reference = (levels * usable).sum(axis=1, keepdims=True) / at_least(xp, usable_count, 1.0)

    # Structure has a few large coefficients, and so a smaller mean magnitude than noise of the same power.
    ring_powers = powers @ engine.asarray(bins.rings, dtype)
    sparsity = xp.log((ring_magnitudes**2 + POWER_FLOOR) / (ring_powers + POWER_FLOOR))
    texture = [2 * sparsity + 1, *_cell_features(xp, moments), 2 - 2 * valid]

    histogram = by_knot[:, :1]
    cells_at_knots = histogram * (blocks * prod(bins.block) / prod(bins.cell))
    of_item = [
        flags,
        xp.log(1 + usable_count) / 2 - 2,
        2 - 2 * usable_count / blocks,
        reference / 3 + 2.5,
        xp.log(histogram + 1e-4) / log(20) + 1,
    ]
    return Features(
        spectra=spectra,
        levels=(levels - reference) * usable,
        texture=xp.concat(texture, axis=2),
        at_knots=knot_weights(engine, moments[..., :1], 2),
        usable=usable,
        of_item=xp.concat(of_item, axis=2),
        knot_powers=by_knot[:, 1:] / (histogram + 1e-20) - reference,
        knot_support=cells_at_knots / (cells_at_knots + _HALF_SUPPORT),
        reference=reference,
    )


def _cell_features(xp: Namespace, moments: Array) -> list[Array]:
    """How a block's cells vary, as 11 arrays of (items, blocks, 1). Noise is alike in all cells; structure is not.

    `moments` are the means of the cells' brightness b, their fine and coarse log powers f and c, and their products.
    """
    b, f, c, bb, ff, cc, fff, fc, bf, bc = (moments[..., i : i + 1] for i in range(MOMENTS - 1))

    def deviation(mean_square: Array, mean: Array) -> Array:
        return xp.sqrt(xp.abs(mean_square - mean * mean) + 1e-4)

    brightness_spread = deviation(bb, b)
    fine_spread = deviation(ff, f)
    coarse_spread = deviation(cc, c)
    fine_skewness = (fff - f * (3 * ff - 2 * f * f)) / (fine_spread + 0.3) ** 3
    correlations = [
        2 * (fc - f * c) / (fine_spread * coarse_spread + 0.1),
        2 * (bf - b * f) / (brightness_spread * (fine_spread + 0.1)),
        2 * (bc - b * c) / (brightness_spread * (coarse_spread + 0.1)),
    ]
    of_powers = [f / 2 + 0.5, c + 0.2, fine_spread - 0.7, coarse_spread - 0.6, fine_skewness]
    of_brightness = [3 * xp.sqrt(b + 1e-20) - 1.5, xp.log(brightness_spread) + 3.5]
    return [*of_powers, *correlations, *of_brightness]
