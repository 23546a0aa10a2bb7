"""Cut an item into tiles whose halos make the seams exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product
from math import lcm, prod

import numpy as np

from gpuwave._pieces.source import Selector
from gpuwave._types import Shape, Window

_SMALLEST_CORE = 32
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
        if self.start >= 0 and self.stop <= self.length:
            return slice(self.start, self.stop)
        return np.arange(self.start, self.stop) % self.length

    @property
    def origin(self) -> int:
        """The position of the first sample, margin included."""
        return self.start - self.before

    def within(self, origin: int) -> slice:
        return slice(self.core.start - origin, self.core.stop - origin)


Tile = tuple[Span, ...]


def core_of(tile: Tile) -> Window:
    return tuple(span.core for span in tile)


@dataclass(frozen=True)
class Cutting:
    """How one axis may be cut."""

    length: int
    halo: int
    margin: int
    alignment: int  # of the cuts and the halo; 0 if the axis cannot be cut
    wrap: bool

    def span(self, start: int, stop: int) -> Span:
        first, last = (start, stop) if stop - start == self.length else (start - self.halo, stop + self.halo)
        if not self.wrap:
            first, last = max(first, 0), min(last, self.length)
        before, after = (self.margin if at_end else 0 for at_end in (first == 0, last == self.length))
        return Span(slice(start, stop), first, last, before, after, self.length)

    def spans(self, core: int) -> list[Span]:
        return [self.span(start, min(start + core, self.length)) for start in range(0, self.length, core)]

    def options(self, grain: int, most: int) -> np.ndarray:
        """Rows of (core, the widest tile, the sum of all tiles' widths), the uncut axis first."""
        whole = self.length + 2 * self.margin
        options = {self.length: (whole, whole)}
        if self.alignment:
            unit = lcm(self.alignment, grain)
            pieces = max(self.length / max(self.halo, _SMALLEST_CORE), 1)
            for count in np.unique(np.geomspace(1, pieces, most).round().astype(int)).tolist()[1:]:
                core = -(-self.length // (count * unit)) * unit
                count = -(-self.length // core)
                halos = 2 if self.wrap or count > 2 else 1
                widest, total = (
                    core + halos * self.halo + self.margin,
                    whole + 2 * self.halo * (count - (not self.wrap)),
                )
                if widest < whole:
                    options[core] = widest, total
        return np.array([(core, *sizes) for core, sizes in options.items()], float)


def whole_size(cuttings: Sequence[Cutting]) -> int:
    return prod(cutting.length + 2 * cutting.margin for cutting in cuttings)


@lru_cache(maxsize=128)
def smallest_size(cuttings: tuple[Cutting, ...]) -> int:
    return prod(int(cutting.options(1, _choices(cuttings))[:, 1].min()) for cutting in cuttings)


def _choices(cuttings: Sequence[Cutting]) -> int:
    return max(min(int(50_000 ** (1 / len(cuttings))), 200), 3)


def best_cores(cuttings: Sequence[Cutting], capacity: int, grains: Shape | None = None) -> Shape:
    """The smallest cores of nearly least work whose tiles fit `capacity`; multiples of `grains` if possible."""
    if whole_size(cuttings) <= capacity:
        return tuple(cutting.length for cutting in cuttings)
    options = [
        c.options(grain, _choices(cuttings)) for c, grain in zip(cuttings, grains or [1] * len(cuttings), strict=True)
    ]
    sizes, work = (reduce(np.multiply.outer, [rows[:, column] for rows in options]) for column in (1, 2))
    if grains and sizes.min() > capacity:
        return best_cores(cuttings, capacity)
    work = np.where(sizes <= capacity, work * (1 + _ROW_COST / options[-1][:, 1]), np.inf)
    best = np.unravel_index(np.where(work <= _NEARLY * work.min(), sizes, np.inf).argmin(), work.shape)
    return tuple(int(rows[i, 0]) for rows, i in zip(options, best, strict=True))


def cut(cuttings: Sequence[Cutting], cores: Shape) -> list[Tile]:
    return list(product(*(cutting.spans(core) for cutting, core in zip(cuttings, cores, strict=True))))


def item_groups(counts: Shape, most: int, unit: int) -> list[Window]:
    """Windows over the item axes of at most `most` items each. The last axis is cut in multiples of `unit`."""
    steps: list[int] = []
    for count in reversed(counts):
        step = min(count, max(most, 1 if steps else unit))
        steps.insert(0, step)
        most //= step
    return list(
        product(
            *([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(counts, steps, strict=True))
        )
    )
