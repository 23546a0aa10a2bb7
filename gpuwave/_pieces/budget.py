"""How much memory the work may take, and the groups and tiles that fit in it."""

import re
from math import prod
from numbers import Real
from typing import Any

from gpuwave._engines import Engine
from gpuwave._pieces.interface import Denoiser
from gpuwave._pieces.layout import item_count, lengths
from gpuwave._pieces.tiles import Tile, best_cores, cut, item_groups, smallest_size, whole_size
from gpuwave._types import Shape, Window

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SHARE_OF_FREE = 0.6
_OVERHEAD = 1 << 20


def as_bytes(max_memory: Any) -> int | None:
    """A number of bytes, or text such as "2GB" (powers of 1000) or "512MiB" (powers of 1024)."""
    size = max_memory
    if isinstance(max_memory, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", max_memory.lower())
        size = match and float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""]
    elif max_memory is None:
        return None
    if isinstance(size, bool) or not isinstance(size, Real) or not 1 <= float(size) < float("inf"):
        raise ValueError(f"max_memory must be a positive number of bytes, or text such as '2GB', not {max_memory!r}")
    return int(float(size))


def _default_budget(engine: Engine, needed: int) -> int:
    """A share of what is free. Small jobs do not ask, which takes longer than they do."""
    free = engine.free_memory() if needed > 1 << 26 else None
    return 1 << 62 if free is None else int(free * _SHARE_OF_FREE)


class Plan:
    """The way that a denoiser's work is cut to fit a budget. Making one refuses a budget that is too small."""

    def __init__(self, engine: Engine, denoiser: Denoiser, max_memory: int | None, default: int | None = None) -> None:
        self._layout, self._together, self._group_size = denoiser.layout, denoiser.together, engine.group_size
        self.cuttings, self._cost = cuttings, cost = denoiser.reach(), denoiser.cost(engine)
        self._whole = max(cost.per_sample * whole_size(cuttings) + cost.reserved, cost.looking)
        smallest = cost.per_sample * smallest_size(cuttings) + cost.reserved
        self._overhead = _OVERHEAD + cost.shared
        self._least = max(self._together * smallest + self._overhead, self._together * cost.looking + _OVERHEAD)
        everything = self._whole * item_count(self._layout.all_items)
        self._budget = max_memory or max(default or _default_budget(engine, everything), self._least)
        if self._budget < self._least:
            reason = "" if any(c.alignment for c in cuttings) else ", as this method cannot work in tiles"
            raise ValueError(
                f"max_memory of {self._budget / 1e6:.4g} MB is too small for items of shape {self._layout.extent}"
                f"{reason}; the least that would do is {-(-self._least // 10**6)}MB"
            )

    def smaller_budget(self) -> int | None:
        """The budget to try next, after this one proved too much; None if there is none smaller."""
        used = min(self._budget, self._whole * item_count(self.groups()[0]) + self._overhead)
        return max(used // 2, self._least) if used > self._least else None

    def groups(self, most_samples: int | None = None) -> list[Window]:
        most = min(
            (self._budget - self._overhead) // self._whole,
            (most_samples or self._group_size) // prod(self._layout.extent),
        )
        return item_groups(lengths(self._layout.all_items), most, self._together)

    def tiles(self, items: Window, grains: Shape | None = None, most: int = 1 << 62) -> tuple[list[Tile], int]:
        """Tiles of at most `most` samples, and how many statistics they leave room for.

        Cuts fall on multiples of `grains` if they can.
        """
        cost, room = self._cost, (self._budget - self._overhead) // item_count(items)
        statistics = 1
        if cost.statistics > 1 and (self._whole > room or whole_size(self.cuttings) > most):
            spare = (self._budget - self._least) // (4 * self._together * cost.per_statistic)
            statistics = min(1 + spare, cost.statistics)
        capacity = (room - cost.reserved - (statistics - 1) * cost.per_statistic) // cost.per_sample
        capacity = max(min(capacity, most), smallest_size(self.cuttings))
        return cut(self.cuttings, best_cores(self.cuttings, capacity, grains)), statistics
