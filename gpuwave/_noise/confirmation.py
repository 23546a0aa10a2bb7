"""Check the noise that was measured in a picture against its plainest blocks: those with the least structure.

Fine texture that fills a picture resembles noise. But real noise mostly shows by itself somewhere, and there it
accounts for nearly all of the spectrum. The limits here come from `training.checks`: below them, trusting the network
does about as much harm as good.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuwave._noise.blocks import DescribedBlocks
from gpuwave._noise.features import valid_weights
from gpuwave._noise.field import NoiseField

_PLAINEST = 0.02  # of the valid blocks
_CONFIRMS = 0.65  # the share of their spectrum that correlated or uneven noise must account for
_LOUD = 0.3  # of the blocks: those where a map is highest, which must confirm it
# Noise with a smaller share is hidden by texture. Its sigma is scaled by these factors, linearly between the shares.
_HIDDEN_SHARES = 0.3, 0.5
_HIDDEN_FACTORS = 0.5, 1.0
_TINY = 1e-30  # keeps quotients finite


def without_unconfirmed_correlation(field: NoiseField, parts: Sequence[DescribedBlocks]) -> NoiseField:
    """The noise of some pictures. Where its correlation is not confirmed, it is white, at its spectrum's lowest level.

    `parts` are the blocks that it was measured in.
    """
    if not parts or not field.is_correlated.any():
        return field
    is_confirmed = share_where_plainest(field, parts) > _CONFIRMS
    if is_confirmed.all():
        return field
    lowest = field.spectrum.min(axis=(1, 2), keepdims=True)
    return replace(field, spectrum=np.where(is_confirmed[:, None, None], field.spectrum, lowest))


def _without_unconfirmed_map(field: NoiseField, parts: Sequence[DescribedBlocks]) -> NoiseField:
    """The noise, with its map at its quietest level throughout, in items whose louder blocks do not confirm it."""
    if field.noise_map is None:
        return field
    factors = field.noise_map.values.reshape(len(field.spectrum), -1)
    # The map of complex data can be finer than the blocks.
    by_block = replace(field, level_function=None).relative_variance_by_item(parts[0].selection.centres)
    is_loud = by_block >= np.quantile(by_block, 1 - _LOUD, axis=1, keepdims=True)
    is_confirmed = ~field.has_map | (share_where_plainest(field, parts, is_loud) > _CONFIRMS)
    if is_confirmed.all():
        return field
    values = np.where(is_confirmed[:, None], factors, factors.min(axis=1, keepdims=True))
    return replace(field, noise_map=replace(field.noise_map, values=values.reshape(field.noise_map.values.shape)))


def lowered_if_hidden(field: NoiseField, parts: Sequence[DescribedBlocks]) -> NoiseField:
    """The noise of some pictures, with less of it where texture hides it; `field` itself if that is nowhere."""
    if not parts:
        return field
    field = _without_unconfirmed_map(field, parts)
    shares = share_where_plainest(field, parts)
    if shares.min() >= _HIDDEN_SHARES[-1]:
        return field
    return field.scaled(np.interp(shares, _HIDDEN_SHARES, _HIDDEN_FACTORS))


def share_where_plainest(
    field: NoiseField, parts: Sequence[DescribedBlocks], among: np.ndarray | bool = True
) -> np.ndarray:
    """For each item, the fraction of the plainest blocks' power that the noise accounts for; 1 if no block is valid.

    The plainest blocks are the `_PLAINEST` in which that fraction, a mean over frequency, is highest. The least of
    theirs is returned. Only the blocks that `among` marks, as (items, blocks), are looked at.
    """
    first = parts[0]
    bins = first.selection.bins
    items = len(field.spectrum)
    powers = sum(part.statistics[..., : len(bins.weights)] * part.ranges[:, 1, None, None] ** 2 for part in parts)
    by_bin = field.spectrum.reshape(items, -1)
    if by_bin.shape[1] > 1:  # White noise is the same in every bin.
        by_bin = np.broadcast_to(field.spectrum, (items, *bins.block[-2:])).reshape(items, -1) @ bins.means.T
    noise = field.relative_variance_by_item(first.selection.centres)[..., None] * by_bin[:, None]
    shares = np.minimum(noise / (powers + _TINY), 1) @ bins.weights / bins.weights.sum()
    weights = valid_weights(first.statistics)[..., 0] * np.any(powers, axis=2) * among
    return np.where(weights.any(axis=1), _upper_quantile(shares, weights, _PLAINEST), 1)


def _upper_quantile(values: np.ndarray, weights: np.ndarray, fraction: float) -> np.ndarray:
    """For each row, the value that the highest `fraction` of its weight reaches.

    Unlike ``np.quantile``, it accepts a row whose weights are all 0.
    """
    descending = (-values).argsort(axis=1)
    rows = np.arange(len(values))
    cumulative = weights[rows[:, None], descending].cumsum(axis=1)
    position = (cumulative >= fraction * cumulative[:, -1:]).argmax(axis=1)
    return values[rows, descending[rows, position]]
