"""Check the noise that was measured in a picture against its plainest blocks: those with the least structure.

Fine texture that fills a picture resembles noise. But real noise mostly shows by itself somewhere, and there it
accounts for nearly all of the spectrum. The limits here come from `training.checks`: below them, trusting the network
does about as much harm as good.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from gpuwave._engines import ArrayPrimitives
from gpuwave._noise.bins import FrequencyBins
from gpuwave._noise.described import DescribedBlocks
from gpuwave._noise.field import NoiseField
from gpuwave._types import Array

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


def lowered_if_hidden(field: NoiseField, parts: Sequence[DescribedBlocks]) -> NoiseField:
    """The noise of some pictures, with less of it where texture hides it; `field` itself if that is nowhere."""
    if not parts:
        return field
    if field.noise_map is None:
        shares = share_where_plainest(field, parts)
    else:
        field, shares = _without_unconfirmed_map(field, parts)
    if shares.min() >= _HIDDEN_SHARES[-1]:
        return field
    return field.scaled(np.interp(shares, _HIDDEN_SHARES, _HIDDEN_FACTORS))


def _without_unconfirmed_map(field: NoiseField, parts: Sequence[DescribedBlocks]) -> tuple[NoiseField, np.ndarray]:
    """The noise, with its map at its quietest level throughout, in items whose louder blocks do not confirm it.

    Its `share_where_plainest` comes with it.
    """
    assert field.noise_map is not None
    centres = parts[0].selection.centres
    factors = field.noise_map.values.reshape(len(field.spectrum), -1)
    quietest = factors.min(axis=1, keepdims=True)
    by_block = replace(field, level_function=None).relative_variance_by_item(centres)  # Complex data's map is finer.
    by_brightness = replace(field, noise_map=None).relative_variance_by_item(centres)
    with_map, without_map = _shares(field, parts, [by_block * by_brightness, quietest * by_brightness])

    weights = _weights(parts)
    least_loud = ceil((1 - _LOUD) * (by_block.shape[1] - 1))
    is_loud = by_block >= np.partition(by_block, least_loud, axis=1)[:, least_loud, None]
    is_confirmed = (~field.has_map | (_among_plainest(with_map, weights * is_loud) > _CONFIRMS))[:, None]
    if not is_confirmed.all():
        values = np.where(is_confirmed, factors, quietest).reshape(field.noise_map.values.shape)
        field = replace(field, noise_map=replace(field.noise_map, values=values))
    return field, _among_plainest(np.where(is_confirmed, with_map, without_map), weights)


def share_where_plainest(field: NoiseField, parts: Sequence[DescribedBlocks]) -> np.ndarray:
    """For each item, the fraction of the plainest blocks' power that the noise accounts for; 1 if no block is valid.

    The plainest blocks are the `_PLAINEST` in which that fraction, a mean over frequency, is highest. The least of
    theirs is returned. It waits for the device.
    """
    (shares,) = _shares(field, parts, [field.relative_variance_by_item(parts[0].selection.centres)])
    return _among_plainest(shares, _weights(parts))


def _shares(field: NoiseField, parts: Sequence[DescribedBlocks], relative: list[np.ndarray]) -> list[np.ndarray]:
    """The fraction of each block's power that the spectrum of `field` accounts for, as (items, blocks).

    There is one result for each of some `relative` variances, which broadcast to that shape.
    """
    first = parts[0]
    bins = first.selection.bins
    items = len(field.spectrum)
    by_bin = field.spectrum.reshape(items, -1) / first.ranges[:, 1:] ** 2
    if by_bin.shape[1] > 1:  # White noise is the same in every bin.
        by_bin = by_bin @ bins.means.T
    by_block = np.stack(np.broadcast_arrays(*relative), axis=1)
    return first.engine.map_items(_Shares(bins), *(part.statistics for part in parts), by_bin[:, None], by_block)


@dataclass(frozen=True)
class _Shares:
    """The function that works out `_shares` where the statistics are."""

    bins: FrequencyBins

    def __call__(self, engine: ArrayPrimitives, *arrays: Array) -> list[Array]:
        """From each part's statistics, the spectrum as (items, 1, bins), and (items, variants, blocks) factors."""
        *statistics, by_bin, by_block = arrays
        weights = self.bins.weights
        mean = engine.asarray(weights[:, None] / weights.sum(), by_bin.dtype)
        shares = []
        for variant in range(by_block.shape[1]):
            # Summed anew for each, so that a GPU keeps them in registers.
            powers = sum((part[..., : len(weights)] for part in statistics), _TINY)
            ratios = by_bin / powers * by_block[:, variant, :, None]
            shares.append((engine.xp.minimum(ratios, 1) @ mean)[..., 0])
        return shares


def _weights(parts: Sequence[DescribedBlocks]) -> np.ndarray:
    """How much each block counts, as (items, blocks): as far as it is valid, and not at all if it is all zeros."""
    return parts[0].summary.valid * np.any([part.summary.has_power for part in parts], axis=0)


def _among_plainest(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each item, the least of the `shares` among the plainest blocks; 1 if none has any weight."""
    return np.where(weights.any(axis=1), _upper_quantile(shares, weights, _PLAINEST), 1)


def _upper_quantile(values: np.ndarray, weights: np.ndarray, fraction: float) -> np.ndarray:
    """For each row, the value that the highest `fraction` of its weight reaches.

    Unlike ``np.quantile``, it accepts a row whose weights are all 0. The values must not be negative.
    """
    # Such floats are ordered as their bits are. Sorting them with their weights attached is faster than `argsort`.
    pairs = np.stack([weights, values], axis=2, dtype="<f4")
    pairs.view("<u8").sort(axis=1)
    descending = pairs[:, ::-1]
    cumulative = descending[..., 0].cumsum(axis=1)
    position = (cumulative >= fraction * cumulative[:, -1:]).argmax(axis=1)
    return descending[np.arange(len(values)), position, 1]
