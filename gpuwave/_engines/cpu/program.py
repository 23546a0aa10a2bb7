"""`removed_by_gains` as a list of steps on whole rows, for the kernel in `streaming` to run.

The kernel moves down a plane. Each step works as many rows ahead of the result as the later ones look, and leaves its
rows in a ring that is just deep enough for them. So no band ever exists as a plane.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpuwave._engines.gains import Design, Network, stencils

LOAD, FILTER, ENTER, MIX, EXIT, STORE = range(6)
BLOCK = 5  # the outputs of a layer that are computed together
# The filters that are compiled, as (outputs, inputs, form). A "split" or a "merge" has taps that are even and odd in
# turn, which saves half the products. Results may be added to the target's, or kept "positive".
SHAPES = (
    *((1, inputs, "") for inputs in (3, 7, 9, 49)),
    *((outputs, inputs, "") for outputs, inputs in ((3, 3), (3, 7), (7, 3))),
    *(shape for n in (3, 7) for shape in ((n, n, "split"), (1, n * n, "merge"))),
    *((outputs, inputs, "add") for outputs, inputs in ((1, 1), (7, 3))),
    *((1, inputs, "positive") for inputs in (3, 9)),
)
_RING = np.dtype([(name, np.int64) for name in ("start", "slots", "inverse", "channels")])  # 2**32 // slots
_NUMBERS = "kind", "ahead", "part", "groups", "inputs", "outputs", "rows", "columns", "dilation", "margin", "own_taps"
_STEP = np.dtype(
    [(name, _RING) for name in ("target", "source", "second")]
    + [(name, np.int64) for name in (*_NUMBERS, "shape", "weights")]
)


@dataclass(eq=False)
class _Ring:
    """The latest rows of some channels."""

    channels: int
    newest: int = 0  # how many rows ahead of the result it is written
    oldest: int = 1 << 30  # and the least at which it is used
    start: int = 0

    @property
    def slots(self) -> int:
        return max(self.newest - self.oldest + 1, 1)


@dataclass(frozen=True)
class _Rows:
    """Some adjacent channels of a ring."""

    ring: _Ring
    first: int
    count: int

    def part(self, first: int, count: int) -> "_Rows":
        return _Rows(self.ring, self.first + first, count)


@dataclass(eq=False)
class _Step:
    """One step. A filter has `groups`; each reads `inputs` channels at `rows` x `columns` places."""

    kind: int
    target: _Rows | None
    source: _Rows | None = None
    second: _Rows | None = None
    weights: Any = ()  # its taps, or the name and the layer of the network's weights
    part: int = 0
    groups: int = 1
    inputs: int = 1
    outputs: int = 1
    rows: int = 1
    columns: int = 1
    dilation: int = 1
    form: str = ""
    own_taps: int = 0  # how many each group has to itself
    margin: int = 0  # to fill beside the rows that it writes
    ahead: int = 0

    @property
    def reads(self) -> list[tuple[_Ring, int]]:
        """Each ring, and how many rows to each side."""
        found = (self.source, self.rows // 2 * self.dilation), (self.second, 0), (self.form == "add" and self.target, 0)
        return [(rows.ring, reach) for rows, reach in found if rows]


@dataclass(frozen=True, eq=False)
class Program:
    """The steps, and what they need."""

    steps: np.ndarray
    sources: tuple[Any, ...]  # of the weights, in their order
    channels: np.ndarray  # of one part: those that get a gain, and then the low-pass ones
    lines: int  # in all rings
    margin: int

    def weights(self, network: Network, dtype: np.dtype) -> np.ndarray:
        """All that the steps read, as (items, n)."""
        items = len(network.slope)
        exit_ = np.concatenate([network.exit, network.slope[..., None]], axis=2)
        tables = {"entry": network.entry[:, None], "mix": network.mix, "exit": exit_[:, None]}
        tables = {name: table.swapaxes(2, 3) for name, table in tables.items()} | {"around": network.around}
        found = [tables[name][:, layer].reshape(items, -1) for name, layer in self.sources[1:]]
        return np.concatenate(
            [np.broadcast_to(self.sources[0], (items, len(self.sources[0]))), *found], axis=1, dtype=dtype
        )


def _new(channels: int) -> _Rows:
    return _Rows(_Ring(channels), 0, channels)


class _Writer:
    """A program in the making."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.steps: list[_Step] = []

    def add(self, kind: int, target: _Rows, *rest: Any, **numbers: Any) -> _Rows:
        self.steps.append(_Step(kind, target, *rest, **numbers))
        return target

    def filter(self, source: _Rows, taps: np.ndarray, axis: int, target: _Rows | None = None, **more: Any) -> _Rows:
        """`taps` is (outputs, places along `axis`, inputs)."""
        outputs, places, inputs = taps.shape
        groups, taps = source.count // inputs, taps if axis == 1 else taps.swapaxes(1, 2)
        more |= {"groups": groups, "inputs": inputs, "outputs": outputs, ("rows" if axis == 1 else "columns"): places}
        weights = np.pad(taps.reshape(outputs, -1), ((0, 0), (0, 1))).ravel()
        return self.add(FILTER, target or _new(groups * outputs), source, weights=weights, **more)

    def banked(self, rows: _Rows, level: int, merging: bool, low: bool = False, target: _Rows | None = None) -> _Rows:
        """One level's split or merge in the plane, or only its low-pass filters."""
        for axis in (2, 1) if merging else (1, 2):
            bank = self.design.levels[level][axis]
            if bank[0] > 1:
                taps = stencils(bank, False)[merging].taps[: 1 if low else None]
                taps = taps.transpose(1, 2, 0) if merging else taps.swapaxes(1, 2)
                form = "" if low or (merging and axis == 1) else "merge" if merging else "split"
                rows = self.filter(rows, taps, axis, target if axis == 2 else None, dilation=bank[1], form=form)
        return rows

    def crosses(self, level: int) -> bool:
        """Whether a level starts from the planes themselves. If not, it goes on from the level before."""
        return self.design.levels[level][0][0] > 1

    def split(self, source: _Rows, bands: _Rows) -> None:
        design, planes = self.design, source
        for level, size in enumerate(design.sizes):
            if self.crosses(level):
                source = self.filter(planes, design.filters(level, 0)[:, None], 2)
            for finer in range(level) if self.crosses(level) else range(level)[-1:]:
                source = self.banked(source if self.crosses(level) else source.part(0, 1), finer, False, low=True)
            self.banked(source, level, False, target=bands.part(sum(design.sizes[:level]), size))

    def merge(self, removed: _Rows) -> _Rows:
        design, planes, coarse = self.design, None, None
        for level, size in reversed(list(enumerate(design.sizes))):
            merged = self.banked(removed.part(sum(design.sizes[:level]), size), level, True)
            if coarse:
                self.filter(self.banked(coarse, level, True, low=True), np.ones((1, 1, 1)), 2, merged, form="add")
            coarse = None if self.crosses(level) else merged
            if self.crosses(level):
                for finer in reversed(range(level)):
                    merged = self.banked(merged, finer, True, low=True)
                taps = design.filters(level, 0).T[:, None] / design.redundancy(level, 0)
                planes = self.filter(merged, taps, 2, planes, form="add" if planes else "")
        return planes or merged


@lru_cache(maxsize=32)
def program_for(design: Design, parts: int) -> Program:
    width = design.width
    writer, channels, depth = _Writer(design), sum(design.sizes), 2 * design.span(0) + 1
    bands, removed = _new(parts * channels), _new(parts * channels)
    for part in range(parts):
        writer.split(writer.add(LOAD, _new(depth), part=part), bands.part(part * channels, channels))
    last_splits = [(step, to) for step in writer.steps if (to := step.target) and to.ring is bands.ring]
    hidden = writer.add(ENTER, _new(width), bands, weights=("entry", 0), outputs=width)
    for layer, dilation in enumerate(design.dilations):
        writer.steps[-1].margin, rows = dilation, design.context_rows
        window = {"rows": rows, "columns": 3, "dilation": dilation, "own_taps": 3 * rows + 1, "groups": width}
        around = writer.add(FILTER, _new(width), hidden, weights=("around", layer), form="positive", **window)
        hidden = writer.add(MIX, _new(width), around, hidden, ("mix", layer), inputs=width, outputs=width)
    # Splitting again costs less than keeping every band until now, in rings that would not fit the cache.
    writer.steps += [replace(step, target=replace(to, ring=removed.ring)) for step, to in last_splits]
    writer.add(EXIT, removed, hidden, removed, ("exit", 0), inputs=width)
    for part in range(parts):
        merged = writer.merge(removed.part(part * channels, channels))
        writer.steps.append(_Step(STORE, None, merged, part=part))
    _schedule(writer.steps)
    lows = np.cumsum([0, *design.sizes[:-1]])
    return _tabled(writer.steps, np.r_[np.setdiff1d(np.arange(channels), lows), lows], design.bands)


def _schedule(steps: list[_Step]) -> None:
    """Up to the gains, steps run as late as they can; from there on, as early. So only thin rings have to wait."""
    for step in reversed(steps):
        step.ahead = step.target.ring.newest if step.target else 0
        for ring, reach in step.reads:
            ring.newest = max(ring.newest, step.ahead + reach)
    written: dict[_Ring, int] = {}  # how far ahead each ring is complete
    for i, step in enumerate(steps):
        if any(earlier.kind == EXIT for earlier in steps[:i]):
            step.ahead = min(written[ring] - reach for ring, reach in step.reads)
        if step.target:
            ring = step.target.ring
            ring.newest, written[ring] = max(ring.newest, step.ahead), step.ahead
        for ring, reach in step.reads:
            ring.oldest = min(ring.oldest, step.ahead - reach)


def _place(steps: list[_Step]) -> int:
    """Give each ring its lines, and count them. Rings of one row share lines if they are used at different times."""
    uses: dict[_Ring, list[int]] = {}
    for i, step in enumerate(steps):
        for rows in filter(None, (step.target, step.source, step.second)):
            uses.setdefault(rows.ring, []).append(i)
    placed: list[_Ring] = []
    for ring in sorted(uses, key=lambda ring: (ring.slots, -ring.channels)):
        for other in sorted(placed, key=lambda ring: ring.start):
            apart = ring.slots == 1 and (uses[ring][-1] < uses[other][0] or uses[other][-1] < uses[ring][0])
            if not apart and other.start < ring.start + ring.slots * ring.channels:
                ring.start = max(ring.start, other.start + other.slots * other.channels)
        placed.append(ring)
    return max(ring.start + ring.slots * ring.channels for ring in placed)


def _tabled(steps: list[_Step], channels: np.ndarray, bands: int) -> Program:
    lines, table = _place(steps), np.zeros(len(steps), _STEP)
    fixed = np.concatenate([step.weights for step in steps if isinstance(step.weights, np.ndarray)])
    taken, fitted, named = 0, len(fixed), []
    for step, row in zip(steps, table, strict=True):
        for name in _NUMBERS:
            row[name] = getattr(step, name)
        for name in ("target", "source", "second"):
            rows = getattr(step, name) or _new(0)
            row[name] = rows.ring.start + rows.first, rows.ring.slots, 2**32 // rows.ring.slots, rows.ring.channels
        if step.kind == FILTER:
            row["shape"] = SHAPES.index((step.outputs, step.inputs * step.rows * step.columns, step.form))
        if isinstance(step.weights, np.ndarray):
            row["weights"], taken = taken, taken + len(step.weights)
        elif step.weights:
            sizes = {ENTER: (bands + 1) * step.outputs, EXIT: (step.inputs + 2) * bands}
            size = sizes.get(step.kind) or step.groups * step.own_taps or (step.inputs + 1) * step.outputs
            row["weights"], fitted = fitted, fitted + size
            named.append(step.weights)
    margin = max(step.columns // 2 * step.dilation for step in steps)
    return Program(table, (fixed, *named), channels, lines, margin)
