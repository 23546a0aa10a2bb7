"""What a denoiser is to the code that runs it, and what it is shown of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gpuwave._engines import Engine
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Selector, Source
from gpuwave._pieces.tiles import Cutting, Tile
from gpuwave._types import Array, Window


@dataclass(frozen=True)
class Cost:
    """The bytes that a denoiser needs for one item."""

    per_sample: int  # of a tile
    looking: int  # while it looks at a sample of the data, with no tile in hand
    reserved: int = 0  # beside a tile, whatever its size
    shared: int = 0  # once for all the items of a group
    statistics: int = 1  # how many it could gather in one visit to the tiles
    per_statistic: int = 0  # for each one beyond the first


@dataclass(eq=False)
class Piece:
    """One tile of some items, on an engine's device, as (items, ...)."""

    engine: Engine
    tile: Tile
    data: Source
    # The denoiser's own. Items that make one tile get the same piece at every visit, so work can be saved here.
    kept: Any = None


@dataclass(frozen=True, eq=False)
class Items:
    """Some of the data's items, to read from."""

    engine: Engine
    window: Window
    read: Callable[[Sequence[Selector]], Source]


@dataclass(frozen=True, eq=False)
class Group(Items):
    """Items that are denoised together, and a way to visit their tiles."""

    # Calls a function on every piece. It returns a dict of lists of arrays, which may arrive on the host.
    visit: Callable[[Callable[[Piece], dict]], list[dict]]
    whole: bool  # whether they make one tile, which stays in hand until it is denoised
    statistics: int  # how many the budget allows in one visit


class Denoiser(ABC):
    """A denoiser in two halves: `measure` reduces items to a few numbers, and `apply` is local, given those.

    It and its measurements can be pickled, and are bound to no engine.
    """

    layout: Layout

    @property
    def together(self) -> int:
        """How many consecutive items must stay in one group."""
        return 1

    @property
    @abstractmethod
    def changes_nothing(self) -> bool:
        """Whether the result is the data themselves."""

    def suited_to(self, first: Items) -> "Denoiser":
        """The variant to run, judged once, on the first items. Its layout may differ."""
        return self

    @abstractmethod
    def reach(self) -> tuple[Cutting, ...]:
        """How far a sample's influence travels along each axis, and so how that axis may be cut."""

    @abstractmethod
    def cost(self, engine: Engine) -> Cost: ...

    @abstractmethod
    def measure(self, group: Group) -> Any: ...

    @abstractmethod
    def apply(self, measured: Any, piece: Piece, advance: Callable[[float], None]) -> Array:
        """The tile's core, denoised. `advance` is told of each step, as a share of this call's work."""
