"""How much memory the work may take, and the groups and tiles that fit in it."""

import re
from math import prod
from numbers import Real
from typing import Any

from gpuwave._engines import Engine
from gpuwave._pieces.interface import Denoiser
from gpuwave._pieces.layout import item_count
from gpuwave._pieces.tiles import Tile, best_cores, cut, smallest_size, whole_size
from gpuwave._types import Shape, Window

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}  # powers of 1000, or of 1024
_SHARE_OF_FREE = 0.6  # the default budget, which leaves room for the result and for other programs
_OVERHEAD = 1 << 20  # bytes allowed for small arrays and Python's objects
_SMALL_JOB = 1 << 26  # bytes; a job that needs fewer is over sooner than the system says what is free
_STATISTICS_SHARE = 4  # Further statistics may take one part in this many of the spare memory.
_UNLIMITED = 1 << 62


class BudgetTooSmallError(ValueError):
    """`max_memory` does not hold the smallest tile."""


def as_bytes(max_memory: Any) -> int | None:
    """The `max_memory` argument in bytes: a number, or text such as "2GB" (powers of 1000) or "512MiB" (of 1024)."""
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
    """The bytes to use if the caller names none, for a job that would take `needed` in one piece."""
    free = engine.free_memory() if needed > _SMALL_JOB else None
    return _UNLIMITED if free is None else int(free * _SHARE_OF_FREE)


class Plan:
    """The way that a denoiser's work is cut to fit a budget. Making one refuses a budget that is too small."""

    def __init__(
        self, engine: Engine, denoiser: Denoiser, max_memory: int | None, default: int | None = None, set_aside: int = 0
    ) -> None:
        """The budget is `max_memory` bytes, or else the `default`, or else a share of what the engine has free.

        The bytes `set_aside` are taken off it, as far as the smallest tiles allow.
        """
        self._layout = denoiser.layout
        self._together = denoiser.items_together
        self._groups = denoiser.groups
        self._group_size = _UNLIMITED if denoiser.reads_in_bulk else engine.group_size
        self.tilings = tilings = denoiser.tilings()
        self._cost = cost = denoiser.cost(engine)
        self._whole_item = max(cost.per_sample * whole_size(tilings) + cost.reserved, cost.survey)
        smallest = cost.per_sample * smallest_size(tilings) + cost.reserved
        self._overhead = _OVERHEAD + cost.shared
        self._least_budget = max(self._together * smallest + self._overhead, self._together * cost.survey + _OVERHEAD)
        everything = self._whole_item * item_count(self._layout.all_items)
        self._budget = max_memory or max(default or _default_budget(engine, everything), self._least_budget)
        if self._budget < self._least_budget:
            reason = "" if any(tiling.alignment for tiling in tilings) else ", as this method cannot work in tiles"
            raise BudgetTooSmallError(
                f"max_memory of {self._budget / 1e6:.4g} MB is too small for items of shape {self._layout.extent}"
                f"{reason}; the least that would do is {-(-self._least_budget // 10**6)}MB"
            )
        self._budget = max(self._budget - set_aside, self._least_budget)

    @property
    def spare(self) -> int:
        """The bytes of the budget beyond the least that would do."""
        return self._budget - self._least_budget

    def smaller_budget(self) -> int | None:
        """The budget to try next, after this one proved too much; None if there is none smaller."""
        used = min(self._budget, self._whole_item * item_count(self.groups()[0]) + self._overhead)
        return max(used // 2, self._least_budget) if used > self._least_budget else None

    def groups(self, most_samples: int | None = None) -> list[Window]:
        """Windows over the item axes, each of as many whole items as fit the budget.

        Items that go together, such as the colours of a picture, are never parted.
        """
        most = min(
            (self._budget - self._overhead) // self._whole_item,
            (most_samples or self._group_size) // prod(self._layout.extent),
        )
        return self._groups(most)

    def tiles(self, items: Window, grains: Shape | None = None, most: int = _UNLIMITED) -> tuple[list[Tile], int]:
        """The tiles of a group of `items`, each of at most `most` samples; and how many statistics they leave room for.

        Cuts fall on multiples of `grains`, which are the output's chunks, if they can.
        """
        cost = self._cost
        room = (self._budget - self._overhead) // item_count(items)
        statistics = 1
        if cost.statistics > 1 and (self._whole_item > room or whole_size(self.tilings) > most):
            further = self.spare // (_STATISTICS_SHARE * self._together * cost.per_statistic)
            statistics = min(1 + further, cost.statistics)
        elif cost.statistics > 1:
            statistics = min(1 + (room - self._whole_item) // cost.per_statistic, cost.statistics)
        capacity = (room - cost.reserved - (statistics - 1) * cost.per_statistic) // cost.per_sample
        capacity = max(min(capacity, most), smallest_size(self.tilings))
        return cut(self.tilings, best_cores(self.tilings, capacity, grains)), statistics
