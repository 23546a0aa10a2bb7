"""Hold the noise that was measured in a stack to what the differences between its slices allow.

Fine grain can look like noise in every slice, and still be the same in all of them, as a diffuser's is in tomographic
projections. The DCT across a block's four slices tells: its first coefficient is their mean, the second their gradient,
and the last two their finest differences. Independent noise is equally strong in all four.

Thin CT slices share noise with their neighbours, which weakens the differences. But then the gradient is stronger than
they are, and the limit on the mean rises with the square of that ratio: more than smoothing across slices can need.
"""

from collections.abc import Sequence

import numpy as np

from gpuwave._noise.blocks import BlockSelection
from gpuwave._noise.described import LEAST_LAYERS, DescribedBlocks
from gpuwave._noise.field import Grid, NoiseField, concatenated

_CLEARLY_MORE = 1.25  # times the variance that the differences allow; measured noise up to this is left as it is
_NEARLY_WHITE = 1.5  # A spectrum whose bins lie within this factor of its mean is taken for flat.
_LEAST_WHITE = 0.1  # of its mean. A spectrum with less at the highest frequencies is that of blurred noise.
_NEARLY_EVEN = 2.0  # A map within this factor of its median is taken for flat: it has the error of single blocks.
_LEAST_FACTOR = 1e-3  # of a map, so that dividing by it is safe
_BY_CHANCE = 1.2  # The gradient may exceed the differences by this factor, though the noise is independent.
_SHARED = 3.0  # times the power of the differences: where the slices' mean has more fine detail, that is grain
_STEEPEST = 1e6  # rise from the differences to the gradient; it keeps the square finite
_TINY = 1e-300


def held_to_differences(field: NoiseField, parts: Sequence[DescribedBlocks]) -> NoiseField:
    """The noise of some stacks, with no more of it than their slices differ by; `field` itself if it has no more.

    `parts` are the blocks that it was measured in.
    """
    if not _are_deep_enough(parts):
        return field
    bins = parts[0].selection.bins
    items = len(field.spectrum)
    weights = parts[0].summary.valid
    relative = field.relative_variance_by_item(parts[0].selection.centres)

    # Powers where the model's map is 1, as (items, bins across the slices, bins in the plane).
    powers = _powers(parts)
    totals = (weights * relative).sum(axis=1, dtype=float) + _TINY
    seen = np.einsum("ib,ibzk->izk", weights, powers) / totals[:, None, None]
    mean, gradient, differences = seen.transpose(1, 0, 2)
    rise = np.clip(gradient / (_BY_CHANCE * differences + _TINY), 1, _STEEPEST)
    allowed = np.stack([np.minimum(mean, gradient * rise**2), gradient, differences], axis=1)
    spectrum = np.broadcast_to(field.spectrum, (items, *field.spectrum.shape[1:-3], *bins.block))
    modelled = (spectrum.reshape(items, -1) @ bins.means.T).reshape(allowed.shape)

    # What counts is power that is there, that repeats, and that the model takes for noise.
    shares = bins.weights.reshape(allowed.shape[1:])
    of_model = (modelled * shares).sum(axis=1)
    taken, most = (np.minimum(of_model, (each * shares).sum(axis=1)).sum(axis=1) for each in (seen, allowed))
    is_held = taken > _CLEARLY_MORE * most
    if not is_held.any():
        return field
    by_item = [field.of_items(np.array([item])) for item in range(items)]
    for item in np.flatnonzero(is_held):
        limits = modelled[item, -1] * relative[item].mean()
        by_item[item] = _noise_in_differences(parts[0].selection, powers[item], weights[item], limits)
    return concatenated(by_item)


def _noise_in_differences(
    selection: BlockSelection, powers: np.ndarray, weights: np.ndarray, limits: np.ndarray
) -> NoiseField:
    """The noise of one stack, taken to be independent from slice to slice. No bin in the plane exceeds its `limits`.

    `powers` are (blocks, bins across the slices, bins in the plane), and `weights` say how valid each block is.
    """
    bins = selection.bins
    in_plane = bins.weights.reshape(powers.shape[1:])[-1]
    in_plane = in_plane / in_plane.sum()

    # The map comes from the finest detail, which moving shapes have least of. They have some, so it only lowers.
    is_measured = weights >= weights.max() / 2
    fine = powers[:, -1, -1] + _TINY
    factors = np.where(is_measured, np.clip(fine / np.median(fine[is_measured]), _LEAST_FACTOR, 1), 1.0)
    is_even = (np.abs(np.log(factors)) < np.log(_NEARLY_EVEN)).all()
    factors = np.ones(len(factors)) if is_even else factors

    # The spectrum is a median, which leaves out the blocks in which things move.
    medians = bins.median_powers(powers.reshape(len(powers), -1) / factors[:, None], weights * is_measured, 1)
    by_bin = np.minimum(medians.reshape(powers.shape[1:])[-1], limits)
    if by_bin[-1] > _LEAST_WHITE * (by_bin @ in_plane):  # What lies on top of white noise may be changing structure.
        by_bin = np.minimum(by_bin, _NEARLY_WHITE * by_bin[-1])
    typical = by_bin @ in_plane
    is_white = (np.abs(np.log(by_bin / (typical + _TINY) + _TINY)) < np.log(_NEARLY_WHITE)).all()
    rank = len(selection.grid)
    spectrum = np.array(typical) if is_white else np.tile(by_bin, powers.shape[1]) @ bins.interpolation
    spectrum = spectrum.reshape(1, *(*[1] * rank, *([] if is_white else bins.block))[-rank:])
    return NoiseField(spectrum, None if is_even else Grid(factors.reshape(1, *selection.grid), selection.centres))


def shares_grain(parts: Sequence[DescribedBlocks]) -> bool:
    """Whether, in most blocks of the first stack, the slices' mean has far more fine detail than their differences."""
    if not _are_deep_enough(parts):
        return False
    powers = _powers(parts)[0, parts[0].summary.valid[0] > 0.5, :, -1]
    return bool(2 * np.count_nonzero(powers[:, 0] > _SHARED * powers[:, -1]) > len(powers))


def _are_deep_enough(parts: Sequence[DescribedBlocks]) -> bool:
    """Whether there are blocks, and they have enough slices."""
    return bool(parts) and parts[0].selection.bins.block[0] >= LEAST_LAYERS


def _powers(parts: Sequence[DescribedBlocks]) -> np.ndarray:
    """The power of all `parts` in preprocessed units, as (items, blocks, bins across the slices, bins in the plane)."""
    bins = parts[0].selection.bins
    by_part = [part.summary.powers * part.ranges[:, 1, None, None] ** 2 for part in parts]
    powers = np.sum(by_part, axis=0)
    return powers.reshape(*powers.shape[:2], bins.counts[0], -1)
