"""Cut an item into tiles whose halos make the seams exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product
from math import lcm, prod

import numpy as np

from gpuwave._pieces.source import Selector
from gpuwave._types import Shape, Window

_SMALLEST_CORE = 32  # samples along an axis
_MOST_COMBINATIONS = 50_000  # of cuts along all axes that are compared; it bounds the time to plan
_MOST_CHOICES = 200  # along one axis
_NEARLY = 1.06  # a smaller tile is worth this much more work
_ROW_COST = 24  # samples' worth of time that starting a row takes, which favours long rows


@dataclass(frozen=True)
class Span:
    """A tile along one axis, in positions of the whole item."""

    core: slice  # what it is responsible for
    start: int  # what it reads; beyond the ends only if the axis wraps
    stop: int
    before: int  # the margins added at the item's own ends
    after: int
    length: int  # of the item

    @property
    def selector(self) -> Selector:
        """What selects the tile's samples from the item."""
        if self.start >= 0 and self.stop <= self.length:
            return slice(self.start, self.stop)
        return np.arange(self.start, self.stop) % self.length

    @property
    def origin(self) -> int:
        """The position of the first sample, margin included."""
        return self.start - self.before

    def core_from(self, origin: int) -> slice:
        """The core, as a slice of an array whose first sample lies at `origin` in the item."""
        return slice(self.core.start - origin, self.core.stop - origin)


Tile = tuple[Span, ...]


def core_of(tile: Tile) -> Window:
    """The part of the item that a tile is responsible for."""
    return tuple(span.core for span in tile)


def core_within(tile: Tile) -> tuple:
    """The index of a tile's core in the samples that it reads, along their last axes."""
    return (..., *(span.core_from(span.start) for span in tile))


@dataclass(frozen=True)
class AxisTiling:
    """How one axis may be cut."""

    length: int
    halo: int  # samples that a tile reads beyond its core, to each side
    margin: int  # samples of border that are added at the item's own ends
    alignment: int  # of the cuts and the halo; 0 if the axis cannot be cut
    wrap: bool

    def span(self, start: int, stop: int) -> Span:
        """The tile whose core runs from `start` to `stop`."""
        first, last = (start, stop) if stop - start == self.length else (start - self.halo, stop + self.halo)
        if not self.wrap:
            first = max(first, 0)
            last = min(last, self.length)
        before = self.margin if first == 0 else 0
        after = self.margin if last == self.length else 0
        return Span(slice(start, stop), first, last, before, after, self.length)

    def spans(self, core: int) -> list[Span]:
        """The tiles that cover the axis, with cores of this length."""
        return [self.span(start, min(start + core, self.length)) for start in range(0, self.length, core)]

    def options(self, grain: int, most: int) -> np.ndarray:
        """Up to `most` ways to cut the axis at multiples of `grain`, the uncut axis first.

        Each is a row of (the core's length, the widest tile, the sum of all tiles' widths).
        """
        whole = self.length + 2 * self.margin
        options = {self.length: (whole, whole)}
        if self.alignment:
            unit = lcm(self.alignment, grain)
            most_tiles = max(self.length / max(self.halo, _SMALLEST_CORE), 1)
            for count in np.unique(np.geomspace(1, most_tiles, most).round().astype(int)).tolist()[1:]:
                core = -(-self.length // (count * unit)) * unit
                count = -(-self.length // core)
                halos = 2 if self.wrap or count > 2 else 1
                widest = core + halos * self.halo + self.margin
                total = whole + 2 * self.halo * (count - (not self.wrap))
                if widest < whole:
                    options[core] = widest, total
        return np.array([(core, *sizes) for core, sizes in options.items()], float)


def whole_size(tilings: Sequence[AxisTiling]) -> int:
    """The samples in an uncut item, with its margins."""
    return prod(tiling.length + 2 * tiling.margin for tiling in tilings)


@lru_cache(maxsize=128)
def smallest_size(tilings: tuple[AxisTiling, ...]) -> int:
    """The samples in the smallest tile that the item can be cut into."""
    return prod(int(tiling.options(1, _choices(tilings))[:, 1].min()) for tiling in tilings)


def _choices(tilings: Sequence[AxisTiling]) -> int:
    """How many ways to cut each axis are compared."""
    return max(min(int(_MOST_COMBINATIONS ** (1 / len(tilings))), _MOST_CHOICES), 3)


def best_cores(tilings: Sequence[AxisTiling], capacity: int, grains: Shape | None = None) -> Shape:
    """The smallest cores of nearly least work whose tiles hold at most `capacity` samples.

    They are multiples of `grains`, if that is possible.
    """
    if whole_size(tilings) <= capacity:
        return tuple(tiling.length for tiling in tilings)
    options = [
        tiling.options(grain, _choices(tilings))
        for tiling, grain in zip(tilings, grains or [1] * len(tilings), strict=True)
    ]
    sizes, work = (reduce(np.multiply.outer, [rows[:, column] for rows in options]) for column in (1, 2))
    if grains and sizes.min() > capacity:
        return best_cores(tilings, capacity)
    work = np.where(sizes <= capacity, work * (1 + _ROW_COST / options[-1][:, 1]), np.inf)
    best = np.unravel_index(np.where(work <= _NEARLY * work.min(), sizes, np.inf).argmin(), work.shape)
    return tuple(int(rows[i, 0]) for rows, i in zip(options, best, strict=True))


def cut(tilings: Sequence[AxisTiling], cores: Shape) -> list[Tile]:
    """All the tiles of an item, with cores of this shape."""
    return list(product(*(tiling.spans(core) for tiling, core in zip(tilings, cores, strict=True))))


def item_groups(counts: Shape, most: int, unit: int) -> list[Window]:
    """Windows over the item axes of at most `most` items each. The last axis is cut in multiples of `unit`."""
    steps: list[int] = []
    for count in reversed(counts):
        step = min(count, max(most, 1 if steps else unit))
        steps.insert(0, step)
        most //= step
    by_axis = ([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(counts, steps, strict=True))
    return list(product(*by_axis))
