"""From the blocks of a sample to a `NoiseField`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import prod

import numpy as np

from gpuwave import _weights
from gpuwave._engines import Engine
from gpuwave._engines.portable.noise import BlockStatistics
from gpuwave._engines.stencil import dct_matrix
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise import network
from gpuwave._noise.features import Bins, bins_for, facts_of, features_of, valid_shares
from gpuwave._noise.field import Grid, Law, NoiseField
from gpuwave._noise.mosaic import Mosaic
from gpuwave._types import Array, Shape

MEDIAN_OF_NORMAL = 0.6744897501960817
_LONGEST = 512  # blocks along an axis; the network's work grows with its square
_NEGLIGIBLE = 0.1  # a change in the log of the variance that is not worth a map or a law
_ROOM = 0.2  # of a block's cells
LEAST_FACTOR = 1e-6  # of a map or a law


@dataclass(frozen=True, eq=False)
class Selection:
    """The part of a mosaic that the network reads. Beyond three axes, that is one layer of each block."""

    mosaic: Mosaic

    @property
    def is_readable(self) -> bool:
        """Smaller blocks cannot tell one kind of noise from another."""
        return self.mosaic.block[-2:] in ((64,), (16, 16))

    @cached_property
    def bins(self) -> Bins:
        return bins_for((1, 1, *self.mosaic.block)[-3:])

    @cached_property
    def _steps(self) -> list[slice]:
        return [slice(0, count, -(-count // _LONGEST)) for count in self.mosaic.grid]

    @cached_property
    def centres(self) -> tuple[np.ndarray, ...]:
        return tuple(centres[step] for centres, step in zip(self.mosaic.centres, self._steps, strict=True))

    @cached_property
    def grid(self) -> Shape:
        return tuple(map(len, self.centres))

    def blocks(self, engine: Engine, x: Array) -> Array:
        blocks = self.mosaic.blocks(engine, x)[:, :, : self.bins.block[0], ...]
        if self.grid == self.mosaic.grid:
            return blocks
        chosen = np.arange(blocks.shape[1]).reshape(self.mosaic.grid)[tuple(self._steps)]
        return engine.take(blocks, chosen.ravel(), 1)

    def by_cell(self, values: np.ndarray) -> Grid:
        """From (items, blocks, cells)."""
        rank = len(self.grid)
        sides = (*self.mosaic.block[:-3], 1, *self.bins.cell)[-rank:]
        counts = [block // side for block, side in zip(self.mosaic.block, sides, strict=True)]
        by_block = values.reshape(-1, *self.grid, *counts)
        values = by_block.transpose(0, *(axis + part for axis in range(rank) for part in (1, 1 + rank)))
        values, centres = values.reshape(-1, *np.multiply(self.grid, counts)), []
        for axis, (middles, count, side) in enumerate(zip(self.centres, counts, sides, strict=True), 1):
            places = (middles[:, None] + side * (np.arange(count) - (count - 1) / 2)).ravel()
            places, first = np.unique(places, return_index=True)  # The two blocks of a short axis overlap.
            values = values if middles[-1] - middles[0] >= count * side else values.take(first, axis)
            centres.append(places)
        return Grid(values, tuple(centres))


selection_for = lru_cache(maxsize=64)(Selection)


@dataclass(frozen=True)
class _Judge:
    """The features and the network, for blocks that lie on a `grid` within each plane."""

    bins: Bins
    grid: Shape

    def __call__(self, engine: Engine, blocks: Array, facts: Array) -> list[Array]:
        """The features `usable`, `seen` and `reference`, and then the members of the `Guess`."""
        seen = features_of(engine, blocks, facts, self.bins)
        weights = _weights.load(f"noise_{self.bins.kind}", float) | network.constants_for(self.bins, self.grid, float)
        return [seen.usable, seen.seen, seen.reference, *vars(network.guess(engine.xp, weights, seen, True)).values()]


class Reading:
    """What the network makes of one real array of samples, as (items, ...).

    `ranges` holds each item's darkest value and the distance to its brightest.
    """

    def __init__(
        self,
        engine: Engine,
        selection: Selection,
        x: Array,
        valid: Array | None,
        ranges: np.ndarray,
        colours: int,
    ) -> None:
        self._engine, self.selection, self.ranges, self._colours = engine, selection, ranges, colours
        blocks = selection.blocks(engine, x)
        self._description: BlockStatistics = engine.describe_blocks(
            blocks,
            brightness_of(engine, blocks, colours),
            None if valid is None else selection.blocks(engine, valid),
            ranges,
            selection.bins.plan,
        )

    @cached_property
    def described(self) -> tuple[np.ndarray, np.ndarray]:
        """What `features_of` takes: the blocks' numbers, and the items' facts."""
        blocks = self._engine.to_host(self._description.blocks)
        return blocks, facts_of(len(blocks), self.selection.bins, self._colours)

    @property
    def has_room(self) -> np.ndarray:
        """Which items have a block with enough valid samples side by side to show noise apart from shape."""
        return valid_shares(self.described[0]).max(axis=(1, 2)) > _ROOM

    @cached_property
    def _judged(self) -> Sequence[np.ndarray]:
        judge = _Judge(self.selection.bins, (1, *self.selection.grid)[-2:])
        return cpu_engine().map_items(judge, *self.described)

    @property
    def guess(self) -> network.Guess:
        return network.Guess(*self._judged[3:])

    def field(self, ranges_in_data: np.ndarray) -> NoiseField:
        selection, guess, (usable, seen, reference) = self.selection, self.guess, self._judged[:3]
        noisy = (guess.traits[:, 0, 0] > 0) & usable.any(axis=(1, 2))
        law_level, law = _variation(guess.law[:, 0], seen[:, 0], noisy)
        place_level, place = _variation(guess.place[..., 0], usable[..., 0], noisy)
        rank, level = len(selection.grid), np.exp((guess.level + reference).ravel() + law_level + place_level)
        spectrum = NoiseField.white(noisy * level * self.ranges[:, 1] ** 2, rank).spectrum
        if guess.spectrum[noisy].any():
            shape = np.exp(guess.spectrum[:, 0] @ selection.bins.spreading)
            spectrum = spectrum * shape.reshape(-1, *(*[1] * rank, *selection.bins.block)[-rank:])
        return NoiseField(
            spectrum,
            None if place is None else Grid(place.reshape(-1, *selection.grid), selection.centres),
            None if law is None else Law(ranges_in_data, law, self._brightness()),
        )

    def _brightness(self) -> Grid:
        return self.selection.by_cell(self._engine.to_host(self._description.brightness))


def _variation(logs: np.ndarray, weights: np.ndarray, noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean of each item's logarithms, and the factors around it; None if no item's matter."""
    if not logs.any():
        return np.zeros(len(logs)), None
    logs = logs.astype(float)
    mean = (logs * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-9)
    around = logs - mean[:, None]
    matters = noisy & (np.abs(around * weights).max(axis=1) > _NEGLIGIBLE)
    return mean, np.maximum(np.exp(around * matters[:, None]), LEAST_FACTOR) if matters.any() else None


def brightest_channels(items: int, colours: int) -> np.ndarray:
    """For each item, the one that holds its brightness: in an opponent colour space, the first of three."""
    index = np.arange(items)
    return index - index % colours * (index % colours < 3) if colours else index


def brightness_of(engine: Engine, x: Array, colours: int) -> Array:
    return engine.take(x, brightest_channels(x.shape[0], colours), 0) if colours else x


def as_white(field: NoiseField) -> NoiseField:
    """One level: the typical one, in the upper half of the frequencies."""
    items, rank = len(field.spectrum), field.spectrum.ndim - 1
    upper = field.spectrum[:, *(slice(length // 2, None) for length in field.spectrum.shape[1:])]
    relative = field.as_seen()
    typical = 1 if relative is None else np.median(relative.values.reshape(items, -1), axis=1)
    return NoiseField.white(upper.reshape(items, -1).mean(axis=1) * typical, rank)


def sum_of(real: NoiseField, imaginary: NoiseField) -> NoiseField:
    """The noise of complex data, which have no brightness for a law to follow."""
    spectrum, maps = real.spectrum + imaginary.spectrum, [real.as_seen(), imaginary.as_seen()]
    if not any(maps):
        return NoiseField(spectrum)
    centres = max((one.centres for one in maps if one), key=lambda centres: prod(map(len, centres)))
    column, total = (-1, *[1] * len(centres)), np.zeros(())
    for part in (real, imaginary):
        relative = part.as_seen(centres)
        total = total + (part.variances + 1e-300).reshape(column) * (1 if relative is None else relative.values)
    return NoiseField(spectrum, Grid(total / (NoiseField(spectrum).variances + 2e-300).reshape(column), centres))


def in_small_blocks(engine: Engine, mosaic: Mosaic, x: Array) -> NoiseField:
    """White noise, from the median of the upper half of the frequencies."""
    xp, items = engine.xp, x.shape[0]
    x = xp.reshape(mosaic.blocks(engine, x), (-1, *mosaic.block))
    for axis, side in enumerate(mosaic.block, 1):
        x = engine.apply_matrix(x, dct_matrix(side), axis)
    frequency = reduce(np.add.outer, [np.arange(side) / side for side in mosaic.block]).ravel()
    upper = np.flatnonzero(frequency >= np.median(frequency))
    rows = xp.reshape(engine.take(xp.reshape(x, (x.shape[0], -1)), upper, 1), (items, -1))
    count = engine.asarray(np.full((items, 1), rows.shape[1]), engine.widest_float)
    sigma = engine.to_host(engine.median_magnitude(rows, count)).astype(float) / MEDIAN_OF_NORMAL
    return NoiseField.white(sigma**2 * (len(frequency) > 1), len(mosaic.block))
