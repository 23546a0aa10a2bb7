"""Compile `removed_by_gains` to a list of steps on whole rows, for `gain_interpreter` to run.

The interpreter moves down a plane. Each step works as many rows ahead of the result as the later ones look, and leaves
its rows in a ring buffer that is just deep enough for them. So no band ever exists as a plane. docs/architecture.md has
an example.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpuwave._engines.cpu import gain_steps
from gpuwave._engines.cpu.gain_steps import FILTER, INPUT_LAYER, LOAD, OUTPUT_LAYER, POINTWISE, STORE
from gpuwave._engines.gain_network import GainArchitecture, GainWeights, dct_stencils

# the axes of a plane, among (planes, rows, columns)
_ROWS = 1
_COLUMNS = 2


@dataclass(eq=False)
class _Ring:
    """A ring buffer, which holds the latest rows of some channels."""

    channels: int
    newest: int = 0  # how many rows ahead of the result it is written
    oldest: int = 1 << 30  # and the least at which it is read; scheduling lowers this
    start: int = 0  # its first line in scratch memory

    @property
    def slots(self) -> int:
        """How many rows it holds."""
        return max(self.newest - self.oldest + 1, 1)

    @property
    def end(self) -> int:
        """The line after its last."""
        return self.start + self.slots * self.channels


@dataclass(frozen=True)
class _Channels:
    """Some adjacent channels of a ring."""

    ring: _Ring
    first: int
    count: int

    @classmethod
    def new(cls, count: int) -> "_Channels":
        """All the channels of a new ring."""
        return cls(_Ring(count), 0, count)

    def some(self, first: int, count: int) -> "_Channels":
        """`count` of these, from the `first` on."""
        return _Channels(self.ring, self.first + first, count)


@dataclass(eq=False)
class _Step:
    """One step, while the program is being written."""

    kind: int
    target: _Channels | None
    source: _Channels | None = None
    second: _Channels | None = None  # what POINTWISE adds its result to; the bands that OUTPUT_LAYER scales
    taps: np.ndarray | None = None  # fixed ones, flat
    trained: tuple[str, int] | None = None  # or else the name and the layer of the network's weights
    part: int = 0  # of complex data, for LOAD and STORE
    # A filter has `groups`. Each reads `inputs` channels at `rows` x `columns` positions, and writes `outputs`.
    groups: int = 1
    inputs: int = 1
    outputs: int = 1
    rows: int = 1
    columns: int = 1
    dilation: int = 1
    form: str = ""  # as in FILTER_SHAPES
    group_taps: int = 0  # how many taps each group has to itself; 0 if they share them
    margin: int = 0  # samples of border to fill beside the rows that it writes
    ahead: int = 0  # how many rows ahead of the result it works

    @property
    def reads(self) -> list[tuple[_Ring, int]]:
        """Each ring that it reads, and how many rows to each side."""
        added_to = self.target if self.form == "add" else None
        operands = (self.source, self.rows // 2 * self.dilation), (self.second, 0), (added_to, 0)
        return [(channels.ring, radius) for channels, radius in operands if channels]


@dataclass(frozen=True, eq=False)
class Program:
    """The steps for one architecture, and what they need."""

    steps: np.ndarray  # of `gain_steps.STEP`
    taps: np.ndarray  # the fixed ones of all the steps
    trained: tuple[tuple[str, int], ...]  # the name and the layer of the weights that follow them
    channels: np.ndarray  # of one part's bands: those that get a gain, and then the low-pass ones
    lines: int  # in all the rings
    margin: int  # the widest border that a step reads

    def pack(self, weights: GainWeights, dtype: np.dtype) -> np.ndarray:
        """All the taps and weights that the steps read, as (items, n). Matrices are transposed, their biases last."""
        items = len(weights.skip)
        output_layer = np.concatenate([weights.output_projection, weights.skip[..., None]], axis=2)
        by_layer = {
            "input": weights.input_projection[:, None].swapaxes(2, 3),
            "depthwise": weights.depthwise,
            "pointwise": weights.pointwise.swapaxes(2, 3),
            "output": output_layer[:, None].swapaxes(2, 3),
        }
        fixed = np.broadcast_to(self.taps, (items, len(self.taps)))
        trained = [by_layer[name][:, layer].reshape(items, -1) for name, layer in self.trained]
        return np.concatenate([fixed, *trained], axis=1, dtype=dtype)


@lru_cache(maxsize=32)
def program_for(architecture: GainArchitecture, parts: int) -> Program:
    """The program for real data (1 part) or complex (2)."""
    writer = _Writer(architecture)
    channels = sum(architecture.level_sizes)
    bands = _Channels.new(parts * channels)
    for part in range(parts):
        planes = writer.add(LOAD, _Channels.new(2 * architecture.radius(0) + 1), part=part)
        writer.analyse(planes, bands.some(part * channels, channels))
    last_splits = [(step, step.target) for step in writer.steps if step.target and step.target.ring is bands.ring]

    hidden = writer.network(bands)

    # Splitting again costs less than keeping every band until now, in rings that would not fit the cache.
    removed = _Channels.new(parts * channels)
    writer.steps += [replace(step, target=replace(target, ring=removed.ring)) for step, target in last_splits]
    writer.add(OUTPUT_LAYER, removed, hidden, second=removed, trained=("output", 0), inputs=architecture.width)
    for part in range(parts):
        merged = writer.synthesise(removed.some(part * channels, channels))
        writer.steps.append(_Step(STORE, None, merged, part=part))

    _schedule(writer.steps)
    return _assemble(writer.steps, architecture)


class _Writer:
    """A program in the making. Each method adds steps, and most return the channels that hold the result."""

    def __init__(self, architecture: GainArchitecture) -> None:
        self.architecture = architecture
        self.steps: list[_Step] = []

    def add(self, kind: int, target: _Channels, source: _Channels | None = None, **fields: Any) -> _Channels:
        """One `_Step`."""
        self.steps.append(_Step(kind, target, source, **fields))
        return target

    def analyse(self, planes: _Channels, bands: _Channels) -> None:
        """Split a row of the data, given with those of the planes nearby, into the `bands` of all levels."""
        source = planes
        for level in range(len(self.architecture.levels)):
            if self._crosses_planes(level):  # It starts from the planes themselves, so it repeats the finer low-passes.
                source = self._filter(planes, self.architecture.filters(level, 0)[:, None], _COLUMNS)
                for finer in range(level):
                    source = self._in_plane(source, finer, is_merge=False, low_pass=True)
            elif level:
                source = self._in_plane(source.some(0, 1), level - 1, is_merge=False, low_pass=True)
            self._in_plane(source, level, is_merge=False, target=self._of_level(bands, level))

    def network(self, bands: _Channels) -> _Channels:
        """From the bands to the last hidden channels."""
        width = self.architecture.width
        rows = self.architecture.kernel_rows
        hidden = self.add(INPUT_LAYER, _Channels.new(width), bands, trained=("input", 0), outputs=width)
        for layer, dilation in enumerate(self.architecture.dilations):
            self.steps[-1].margin = dilation
            kernel = {"rows": rows, "columns": 3, "dilation": dilation, "group_taps": 3 * rows + 1, "groups": width}
            convolved = _Channels.new(width)
            self.add(FILTER, convolved, hidden, trained=("depthwise", layer), form="relu", **kernel)
            matrix = {"trained": ("pointwise", layer), "inputs": width, "outputs": width}
            hidden = self.add(POINTWISE, _Channels.new(width), convolved, second=hidden, **matrix)
        return hidden

    def synthesise(self, bands: _Channels) -> _Channels:
        """The inverse of `analyse`: from the bands of all levels, what they add to each plane nearby."""
        architecture = self.architecture
        planes = coarser = None
        for level in reversed(range(len(architecture.levels))):
            merged = self._in_plane(self._of_level(bands, level), level, is_merge=True)
            if coarser:
                from_coarser = self._in_plane(coarser, level, is_merge=True, low_pass=True)
                self._filter(from_coarser, np.ones((1, 1, 1)), _COLUMNS, merged, form="add")
            coarser = None if self._crosses_planes(level) else merged
            if self._crosses_planes(level):
                for finer in reversed(range(level)):
                    merged = self._in_plane(merged, finer, is_merge=True, low_pass=True)
                taps = architecture.filters(level, 0).T[:, None] / architecture.redundancy(level, 0)
                planes = self._filter(merged, taps, _COLUMNS, planes, form="add" if planes else "")
        return planes or merged

    def _crosses_planes(self, level: int) -> bool:
        """Whether a level filters across the planes too."""
        return self.architecture.levels[level][0][0] > 1

    def _of_level(self, bands: _Channels, level: int) -> _Channels:
        """One level's among the bands of all."""
        sizes = self.architecture.level_sizes
        return bands.some(sum(sizes[:level]), sizes[level])

    def _in_plane(
        self, source: _Channels, level: int, is_merge: bool, low_pass: bool = False, target: _Channels | None = None
    ) -> _Channels:
        """One level's split or merge down the columns and along the rows, or only its `low_pass` filters."""
        for axis in (_COLUMNS, _ROWS) if is_merge else (_ROWS, _COLUMNS):
            channels, dilation = bank = self.architecture.levels[level][axis]
            if channels == 1:
                continue
            analysis, synthesis = dct_stencils(bank, False)
            chosen = slice(1 if low_pass else None)
            taps = synthesis.taps[chosen].transpose(1, 2, 0) if is_merge else analysis.taps[chosen].swapaxes(1, 2)
            # At the top and the bottom, a merge down the columns flips some signs, so its taps lose their symmetry.
            is_symmetric = not low_pass and not (is_merge and axis == _ROWS)
            form = ("merge" if is_merge else "split") if is_symmetric else ""
            source = self._filter(source, taps, axis, target if axis == _COLUMNS else None, dilation, form)
        return source

    def _filter(
        self,
        source: _Channels,
        taps: np.ndarray,
        axis: int,
        target: _Channels | None = None,
        dilation: int = 1,
        form: str = "",
    ) -> _Channels:
        """A filter with fixed `taps`, which are (outputs, positions along `axis`, inputs), and no bias."""
        outputs, positions, inputs = taps.shape
        groups = source.count // inputs
        rows, columns = (positions, 1) if axis == _ROWS else (1, positions)
        as_read = taps if axis == _ROWS else taps.swapaxes(1, 2)  # by row, then channel, then column
        with_bias = np.pad(as_read.reshape(outputs, -1), ((0, 0), (0, 1))).ravel()
        sizes = {"groups": groups, "inputs": inputs, "outputs": outputs, "rows": rows, "columns": columns}
        target = target or _Channels.new(groups * outputs)
        return self.add(FILTER, target, source, taps=with_bias, dilation=dilation, form=form, **sizes)


def _schedule(steps: list[_Step]) -> None:
    """Set how far ahead each step works, and so how deep each ring is.

    Up to the gains, steps run as late as they can; from there on, as early. So only rings of few channels have to wait.
    """
    for step in reversed(steps):
        step.ahead = step.target.ring.newest if step.target else 0
        for ring, radius in step.reads:
            ring.newest = max(ring.newest, step.ahead + radius)
    complete: dict[_Ring, int] = {}  # how far ahead each ring has been written
    is_after_gains = False
    for step in steps:
        if is_after_gains:
            step.ahead = min(complete[ring] - radius for ring, radius in step.reads)
        if step.target:
            ring = step.target.ring
            ring.newest = max(ring.newest, step.ahead)
            complete[ring] = step.ahead
        for ring, radius in step.reads:
            ring.oldest = min(ring.oldest, step.ahead - radius)
        is_after_gains = is_after_gains or step.kind == OUTPUT_LAYER


def _allocate(steps: list[_Step]) -> int:
    """Give each ring its lines, and count them. Rings of one row share lines if they are used at different times."""
    uses: dict[_Ring, list[int]] = {}
    for i, step in enumerate(steps):
        for channels in filter(None, (step.target, step.source, step.second)):
            uses.setdefault(channels.ring, []).append(i)
    placed: list[_Ring] = []
    for ring in sorted(uses, key=lambda ring: (ring.slots, -ring.channels)):
        for other in sorted(placed, key=lambda ring: ring.start):
            may_share = ring.slots == 1 and (uses[ring][-1] < uses[other][0] or uses[other][-1] < uses[ring][0])
            if not may_share and other.start < ring.end:
                ring.start = max(ring.start, other.end)
        placed.append(ring)
    return max(ring.end for ring in placed)


def _trained_size(step: _Step, bands: int) -> int:
    """How many of the network's weights a step reads, the biases included."""
    if step.kind == INPUT_LAYER:
        return (bands + 1) * step.outputs
    if step.kind == OUTPUT_LAYER:
        return (step.inputs + 2) * bands  # with the skip weights
    return step.groups * step.group_taps if step.kind == FILTER else (step.inputs + 1) * step.outputs


def _assemble(steps: list[_Step], architecture: GainArchitecture) -> Program:
    """Turn scheduled steps into the table that the interpreter reads."""
    lines = _allocate(steps)
    table = np.zeros(len(steps), gain_steps.STEP)
    taps = np.concatenate([step.taps for step in steps if step.taps is not None])
    next_tap = 0
    next_weight = len(taps)
    for step, entry in zip(steps, table, strict=True):
        for name in gain_steps.NUMBERS:
            entry[name] = getattr(step, name)
        for name in gain_steps.OPERANDS:
            channels = getattr(step, name) or _Channels.new(0)
            ring = channels.ring
            entry[name] = ring.start + channels.first, ring.slots, 2**32 // ring.slots, ring.channels
        if step.kind == FILTER:
            shape = step.outputs, step.inputs * step.rows * step.columns, step.form
            entry["shape"] = gain_steps.FILTER_SHAPES.index(shape)
        if step.taps is not None:
            entry["weights"] = next_tap
            next_tap += len(step.taps)
        elif step.trained:
            entry["weights"] = next_weight
            next_weight += _trained_size(step, architecture.bands)
    low_pass = np.cumsum([0, *architecture.level_sizes[:-1]])
    detail = np.setdiff1d(np.arange(sum(architecture.level_sizes)), low_pass)
    return Program(
        steps=table,
        taps=taps,
        trained=tuple(step.trained for step in steps if step.trained),
        channels=np.concatenate([detail, low_pass]),
        lines=lines,
        margin=max(step.columns // 2 * step.dilation for step in steps),
    )
