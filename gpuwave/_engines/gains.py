"""The default denoiser's step: split into bands, give each coefficient a gain by its context, and merge.

With y a coefficient of band b, and p 1 over its noise variance::

    evidence[b] = lg(1 + p * y**2)
    hidden = entry @ evidence
    hidden += mix @ max(0, around * hidden)      for each dilation; * filters each channel in its plane
    odds[b] = max(exit @ hidden + slope[b] * evidence[b], 2 * (evidence[b] - 7))
    removed = y / (1 + ex(odds[b]))

`lg` and `ex` are the binary logarithm and power, made linear between whole powers of two: kernels read those off a
float's bits. The second term of the odds sees to it that no coefficient loses more than about six times its noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from math import prod
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuwave._engines.limits import at_least, at_most
from gpuwave._engines.stencil import Stencil, cosines, fold
from gpuwave._types import Array, Namespace

if TYPE_CHECKING:
    from gpuwave._engines.portable import Engine

MOST_ENERGY, SURE, MOST_ODDS = 1e12, 7.0, 60.0

Bank = tuple[int, int]  # (channels, dilation) of cosine filters; one channel leaves the axis alone


@dataclass(frozen=True)
class Design:
    """The filter banks, by level and along (planes, rows, columns); and the hidden layers' width and dilations."""

    levels: tuple[tuple[Bank, Bank, Bank], ...]
    width: int
    dilations: tuple[int, ...]

    @cached_property
    def sizes(self) -> list[int]:
        """How many bands each level has. The first of them is the next level's input, and gets no gain."""
        return [prod(channels for channels, _ in level) for level in self.levels]

    @property
    def bands(self) -> int:
        return sum(self.sizes) - len(self.sizes)

    @property
    def context_rows(self) -> int:
        return 3 if self.levels[0][1][0] > 1 else 1

    def span(self, axis: int) -> int:
        """How far the coarsest filters reach to each side."""
        return sum(level[axis][0] // 2 * level[axis][1] for level in self.levels)

    def reach(self, axis: int) -> int:
        """How far a sample's influence travels."""
        return 2 * self.span(axis) + sum(self.dilations) * (axis == 2 or (axis == 1 and self.context_rows > 1))

    @lru_cache(maxsize=64)  # noqa: B019
    def filters(self, level: int, axis: int) -> np.ndarray:
        """(channels, 2 * span + 1): a level's filters along an axis, with the low-pass ones before them."""
        filters = np.eye(1, 2 * self.span(axis) + 1, self.span(axis))
        for banks in self.levels[: level + 1]:
            channels, dilation = banks[axis]
            spaced = np.zeros((channels, (channels - 1) * dilation + 1))
            spaced[:, ::dilation] = cosines(channels)
            filters = np.array([np.convolve(filters[0], taps, "same") for taps in spaced])
        return filters

    def redundancy(self, level: int, axis: int) -> int:
        """What merging divides those filters by."""
        return prod(banks[axis][0] for banks in self.levels[: level + 1])


@dataclass(frozen=True, eq=False)
class Network:
    """Weights for each item, on the host. Each row ends in its bias."""

    entry: np.ndarray  # (items, width, bands + 1)
    around: np.ndarray  # (items, layers, width, context rows * 3 + 1)
    mix: np.ndarray  # (items, layers, width, width + 1)
    exit: np.ndarray  # (items, bands, width + 1)
    slope: np.ndarray  # (items, bands)
    # An engine's own forms of them, which last as long as the network does.
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        return self.entry, self.around, self.mix, self.exit, self.slope

    def repeated(self, count: int) -> "Network":
        return Network(*(table.repeat(count, axis=0) for table in self.tables))


@lru_cache(maxsize=128)
def stencils(bank: Bank, wrap: bool) -> tuple[Stencil, Stencil]:
    """The split and the merge. The filters are all even or odd about a sample, so mirroring their bands is exact."""
    channels, dilation = bank
    taps, offsets = cosines(channels)[:, None], (-(channels // 2) * dilation,)
    signs = tuple((-1.0) ** channel for channel in range(channels))
    return (
        Stencil(taps, offsets, dilation=dilation, wrap=wrap),
        Stencil(taps[..., ::-1] / channels, offsets, dilation=dilation, wrap=wrap, signs=signs),
    )


def removed_by_gains(
    engine: "Engine", x: Array, design: Design, network: Network, precision: np.ndarray, local: Array | None, wrap: bool
) -> Array:
    """What the gains take out of `x`, which is (parts, items, planes, rows, columns).

    The two parts of complex data add their squares. `precision` is (items, planes, bands), and `local`, which is
    (items, planes, rows, columns), scales it.
    """
    xp, shape = engine.xp, x.shape[2:]
    entry, around, mix, exit_, slope, precision = (
        engine.asarray(table, x.dtype)[..., None, None, None] for table in (*network.tables, precision)
    )

    def evidence(y: Array, band: int) -> Array:
        scale = precision[:, :, band, :, :, 0] * (1 if local is None else local)
        return _lg(xp, at_most(xp, 1 + xp.sum(y * y, axis=0) * scale, MOST_ENERGY))

    inputs, hidden, band = [x], entry[:, :, -1, ...], 0
    for banks in design.levels:
        bands = _split(engine, inputs[-1], banks, wrap)
        inputs.append(next(bands))
        for y in bands:
            hidden, band = hidden + entry[:, :, band, ...] * evidence(y, band)[:, None, ...], band + 1

    for layer, dilation in enumerate(design.dilations):
        total, tap = around[:, layer, :, -1, ...], 0
        for down in (-1, 0, 1) if design.context_rows > 1 else (0,):
            lines = engine.take(hidden, fold(np.arange(shape[1]) + down * dilation, shape[1], wrap), 3)
            for along in (-1, 0, 1):
                moved = engine.take(lines, fold(np.arange(shape[2]) + along * dilation, shape[2], wrap), 4)
                total, tap = total + around[:, layer, :, tap, ...] * moved, tap + 1
        total, hidden = at_least(xp, total, 0.0), hidden + mix[:, layer, :, -1, ...]
        for channel in range(total.shape[1]):
            hidden = hidden + mix[:, layer, :, channel, ...] * total[:, channel : channel + 1, ...]

    def removed_from(bands: Iterator[Array], first: int, coarse: Array) -> Iterator[Array]:
        next(bands)
        yield coarse
        for band, y in enumerate(bands, first):
            own = evidence(y, band)
            odds = xp.sum(exit_[:, band, :-1, ...] * hidden, axis=1) + exit_[:, band, -1, ...]
            odds = xp.maximum(odds + slope[:, band, ...] * own, 2 * (own - SURE))
            yield y / (1 + _ex(xp, at_most(xp, odds, MOST_ODDS)))

    removed = xp.zeros_like(inputs.pop())
    for banks, size in zip(design.levels[::-1], design.sizes[::-1], strict=True):
        band -= size - 1
        removed = _merged(engine, removed_from(_split(engine, inputs.pop(), banks, wrap), band, removed), banks, wrap)
    return removed


def _split(engine: "Engine", x: Array, banks: tuple[Bank, ...], wrap: bool) -> Iterator[Array]:
    """The bands along the last axes, one at a time."""
    if not banks:
        yield x
        return
    axis, stencil = x.ndim - len(banks), stencils(banks[0], wrap)[0]
    for channel in range(banks[0][0]):
        band = engine.split(x, axis, stencil.channels(channel), x.shape[axis])[0] if banks[0][0] > 1 else x
        yield from _split(engine, band, banks[1:], wrap)


def _merged(engine: "Engine", bands: Iterator[Array], banks: tuple[Bank, ...], wrap: bool) -> Array:
    if not banks:
        return next(bands)

    def part(channel: int) -> Array:
        band, stencil = _merged(engine, bands, banks[1:], wrap), stencils(banks[0], wrap)[1].channels(channel)
        axis = band.ndim - len(banks)
        return engine.merge([band], axis, stencil, band.shape[axis]) if banks[0][0] > 1 else band

    return reduce(add, map(part, range(banks[0][0])))


def _lg(xp: Namespace, x: Array) -> Array:
    whole = xp.floor(xp.log2(x))
    return whole + x / 2**whole - 1


def _ex(xp: Namespace, x: Array) -> Array:
    whole = xp.floor(x)
    return 2**whole * (1 + (x - whole))
