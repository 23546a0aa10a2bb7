"""Compile `removed_by_gains` to a list of steps on whole rows, for `gain_interpreter` to run.

The interpreter moves down a plane. Each step works as many rows ahead of the result as the later ones look, and leaves
its rows in a ring buffer that is just deep enough for them. So no band ever exists as a plane. docs/architecture.md has
an example.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from gpuwave._engines.cpu import gain_steps
from gpuwave._engines.cpu.gain_steps import FILTER, HIDDEN_LAYER, INPUT_LAYER, LOAD, OUTPUT_LAYER, STORE
from gpuwave._engines.gain_network import MAX_LOGIT, WIDTH, GainArchitecture, GainWeights, dct_stencils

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
    # For INPUT_LAYER and OUTPUT_LAYER, whose `source` is a level's lines:
    other_part: _Channels | None = None  # of complex data, that one's bands
    hidden: _Channels | None = None  # what OUTPUT_LAYER projects
    shares: _Channels | None = None  # its room for merging two lines
    band: int = 0  # the level's first
    taps: np.ndarray | None = None  # of a FILTER, flat
    part: int = 0  # of complex data, for LOAD and STORE
    # A filter has `groups`. Each reads `inputs` channels at `rows` x `columns` positions, and writes `outputs`.
    groups: int = 1
    inputs: int = 1
    outputs: int = 1
    rows: int = 1
    columns: int = 1
    dilation: int = 1
    form: str = ""  # as in FILTER_SHAPES
    margin: int = 0  # samples of border to fill beside the rows that it writes
    ahead: int = 0  # how many rows ahead of the result it works

    @property
    def reads(self) -> list[tuple[_Ring, int]]:
        """Each ring that it reads, and how many rows to each side."""
        added_to = self.target if self.form == "add" else None
        in_row = self.other_part, self.hidden, added_to
        operands = (self.source, self.rows // 2 * self.dilation), *((channels, 0) for channels in in_row)
        return [(channels.ring, radius) for channels, radius in operands if channels]


@dataclass(frozen=True, eq=False)
class Program:
    """The steps for one architecture, and what they need."""

    architecture: GainArchitecture
    steps: np.ndarray  # of `gain_steps.STEP`
    taps: np.ndarray  # of all the filters
    lines: int  # in all the rings
    margin: int  # the widest border that a step reads
    units: np.ndarray  # of each channel's coefficients, which `gain_steps.first_taps` sets

    def pack(self, weights: GainWeights, dtype: np.dtype) -> np.ndarray:
        """The taps and then the layers' weights, as (items, n), in the layouts that `gain_layers` describes."""
        items, layers = weights.depthwise.shape[:2]
        octave = gain_steps.octave_in_bits(dtype)
        hidden_layers = [matrices.reshape(items, layers, -1) for matrices in (weights.depthwise, weights.pointwise)]
        output_rows = np.concatenate([weights.output_projection * octave, weights.skip[..., None]], axis=2)
        output_rows = self.architecture.by_channel(output_rows, axis=1)
        output_rows[:, self.architecture.low_pass_channels, WIDTH] = MAX_LOGIT * octave  # So they stay whole.
        tables = (
            np.broadcast_to(self.taps, (items, len(self.taps))),
            weights.input_projection[..., -1],
            self.architecture.by_channel(weights.input_projection[..., :-1].swapaxes(1, 2) / octave, axis=1),
            np.concatenate(hidden_layers, axis=2),
            output_rows,
        )
        return np.concatenate([table.reshape(items, -1) for table in tables], axis=1, dtype=dtype)


@lru_cache(maxsize=32)
def program_for(architecture: GainArchitecture, parts: int) -> Program:
    """The program for real data (1 part) or complex (2)."""
    writer = _Writer(architecture)
    by_part = []
    for part in range(parts):
        planes = writer.add(LOAD, _Channels.new(2 * architecture.radius(0) + 1), part=part)
        by_part.append(writer.analyse(planes))
    hidden = writer.network(*by_part)
    for part in range(parts):
        merged = writer.synthesise(hidden, *by_part[part:], *by_part[:part])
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

    def analyse(self, planes: _Channels) -> list[_Channels]:
        """From a row of the data, given with those of the planes nearby, the lines of each level."""
        by_level = []
        source = planes
        for level in range(len(self.architecture.levels)):
            if self._crosses_planes(level):  # It starts from the planes themselves, so it repeats the finer low-passes.
                source = self._filter(planes, self.architecture.filters(level, 0)[:, None], _COLUMNS)
                for finer in range(level):
                    source = self._low_pass(source, finer, is_merge=False)
            elif level:
                source = self._low_pass(source.some(0, 1), level - 1, is_merge=False)
            by_level.append(self._split(source, level, _ROWS))
        return by_level

    def network(self, lines: list[_Channels], of_other_part: list[_Channels] | None = None) -> _Channels:
        """From the `lines` of each level to the last hidden channels."""
        hidden = _Channels.new(WIDTH)
        for level, source in enumerate(lines):
            fields = self._of_end_layer(level, source, of_other_part)
            self.add(INPUT_LAYER, hidden, source, outputs=WIDTH, form="add" if level else "", **fields)
        for dilation in self.architecture.dilations:
            self.steps[-1].margin = dilation
            kernel = {"rows": self.architecture.kernel_rows, "columns": 3, "dilation": dilation}
            hidden = self.add(HIDDEN_LAYER, _Channels.new(WIDTH), hidden, outputs=WIDTH, **kernel)
        return hidden

    def synthesise(
        self, hidden: _Channels, lines: list[_Channels], of_other_part: list[_Channels] | None = None
    ) -> _Channels:
        """From the last `hidden` channels and the `lines` of each level, what is removed from each plane nearby."""
        architecture = self.architecture
        planes = coarser = None
        for level, source in reversed(list(enumerate(lines))):
            fields = self._of_end_layer(level, source, of_other_part)
            shares = _Channels.new(2 * fields["columns"])
            removed = self.add(
                OUTPUT_LAYER, _Channels.new(source.count), source, hidden=hidden, shares=shares, **fields
            )
            merged = self._merge_rows(removed, level)
            if coarser:
                from_coarser = self._low_pass(coarser, level, is_merge=True)
                self._filter(from_coarser, np.ones((1, 1, 1)), _COLUMNS, merged, form="add")
            coarser = None if self._crosses_planes(level) else merged
            if self._crosses_planes(level):
                for finer in reversed(range(level)):
                    merged = self._low_pass(merged, finer, is_merge=True)
                taps = architecture.filters(level, 0).T[:, None] / architecture.redundancy(level, 0)
                planes = self._filter(merged, taps, _COLUMNS, planes, form="add" if planes else "")
        return planes or merged

    def _crosses_planes(self, level: int) -> bool:
        """Whether a level filters across the planes too."""
        return self.architecture.levels[level][0][0] > 1

    def _of_end_layer(self, level: int, lines: _Channels, of_other_part: list[_Channels] | None) -> dict[str, Any]:
        """The fields of a level's INPUT_LAYER or OUTPUT_LAYER. For complex data, this splits the other part's lines."""
        size, dilation = self.architecture.levels[level][_COLUMNS]
        return {
            "groups": lines.count,
            "columns": size,
            "dilation": dilation,
            "band": self.architecture.low_pass_channels[level],
            "other_part": of_other_part and self._split(of_other_part[level], level, _COLUMNS),
        }

    def _split(self, source: _Channels, level: int, axis: int) -> _Channels:
        """A level's analysis along an `axis` of the plane."""
        channels, dilation = bank = self.architecture.levels[level][axis]
        analysis, _ = dct_stencils(bank, False)
        taps = analysis.taps.swapaxes(1, 2)
        return source if channels == 1 else self._filter(source, taps, axis, dilation=dilation, form="split")

    def _merge_rows(self, source: _Channels, level: int) -> _Channels:
        """A level's synthesis down the columns."""
        channels, dilation = bank = self.architecture.levels[level][_ROWS]
        _, synthesis = dct_stencils(bank, False)
        taps = synthesis.taps.transpose(1, 2, 0)
        return source if channels == 1 else self._filter(source, taps, _ROWS, dilation=dilation)

    def _low_pass(self, source: _Channels, level: int, is_merge: bool) -> _Channels:
        """A level's low-pass filters in the plane, for analysis or for synthesis."""
        for axis in (_COLUMNS, _ROWS) if is_merge else (_ROWS, _COLUMNS):
            channels, dilation = bank = self.architecture.levels[level][axis]
            if channels > 1:
                stencil = dct_stencils(bank, False)[is_merge]
                source = self._filter(source, stencil.taps[:1].swapaxes(1, 2), axis, dilation=dilation)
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
        """A filter with fixed `taps`, which are (outputs, positions along `axis`, inputs)."""
        outputs, positions, inputs = taps.shape
        groups = source.count // inputs
        rows, columns = (positions, 1) if axis == _ROWS else (1, positions)
        as_read = taps if axis == _ROWS else taps.swapaxes(1, 2)  # by row, then channel, then column
        sizes = {"groups": groups, "inputs": inputs, "outputs": outputs, "rows": rows, "columns": columns}
        target = target or _Channels.new(groups * outputs)
        return self.add(FILTER, target, source, taps=as_read.ravel(), dilation=dilation, form=form, **sizes)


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
        for channels in filter(None, (getattr(step, name) for name in gain_steps.OPERANDS)):
            uses.setdefault(channels.ring, []).append(i)
    placed: list[_Ring] = []
    for ring in sorted(uses, key=lambda ring: (ring.slots, -ring.channels)):
        for other in sorted(placed, key=lambda ring: ring.start):
            may_share = ring.slots == 1 and (uses[ring][-1] < uses[other][0] or uses[other][-1] < uses[ring][0])
            if not may_share and other.start < ring.end:
                ring.start = max(ring.start, other.end)
        placed.append(ring)
    return max(ring.end for ring in placed)


def _weight_starts(architecture: GainArchitecture) -> Iterator[int]:
    """Where `Program.pack` puts the input projection, each hidden layer and the output layer, after the taps."""
    hidden_size = (3 * architecture.kernel_rows + 1 + WIDTH + 1) * WIDTH
    return accumulate([WIDTH, architecture.channels * WIDTH, *[hidden_size] * len(architecture.dilations)])


def _assemble(steps: list[_Step], architecture: GainArchitecture) -> Program:
    """Turn scheduled steps into the table that the interpreter reads."""
    lines = _allocate(steps)
    table = np.zeros(len(steps), gain_steps.STEP)
    taps = np.concatenate([step.taps for step in steps if step.taps is not None])
    next_tap = 0
    input_start, *hidden_starts, output_start = (len(taps) + start for start in _weight_starts(architecture))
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
        elif step.kind == INPUT_LAYER:
            entry["weights"] = input_start + step.band * WIDTH
        elif step.kind == HIDDEN_LAYER:
            entry["weights"] = hidden_starts.pop(0)
        elif step.kind == OUTPUT_LAYER:
            entry["weights"] = output_start + step.band * (WIDTH + 2)
    by_level = zip(architecture.levels, architecture.level_sizes, strict=True)
    units = [np.resize(gain_steps.first_taps(banks[_COLUMNS][0]), size) for banks, size in by_level]
    return Program(
        architecture=architecture,
        steps=table,
        taps=taps,
        lines=lines,
        margin=max(step.columns // 2 * step.dilation for step in steps),
        units=np.concatenate(units),
    )
