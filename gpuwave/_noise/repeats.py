"""Find samples or slices that were repeated, by nearest-neighbour resampling or by a logger that holds its reading."""

from dataclasses import dataclass

import numpy as np

from gpuwave._noise.probe import Probe
from gpuwave._pieces.interface import Items
from gpuwave._pieces.tiles import Span

_LEAST_REPEATED = 0.15  # of the neighbours along an axis: resampling by 1.2 repeats one in six
_REGULAR = 0.9  # of the runs of equal samples last a whole number of periods, give or take less than a sample
_SHORTEST = 0.1  # the quantile of the runs' lengths that is taken for one period, rounded down
_LONGEST_PERIOD = {1: 128, 2: 16}  # samples, in signals and in all else; larger blocks are drawn, not resampled
# Fewer distinct samples along an axis, or fewer distinct values, make a drawing and not a measurement.
_FEWEST_IN_PLANE = 32
_FEWEST_IN_STACK = 3
_FEWEST_VALUES = 8
_LINES = 12  # positions along each other axis, at which an axis is read from end to end


@dataclass(frozen=True, eq=False)
class Repeats:
    """Which of the distinct samples each position along an axis holds."""

    originals: np.ndarray  # (length,): rising from 0, in steps of 0 or 1

    @property
    def firsts(self) -> np.ndarray:
        """The position of each distinct sample's first copy."""
        return np.flatnonzero(np.diff(self.originals, prepend=-1))

    @property
    def count(self) -> int:
        """How many distinct samples there are."""
        return int(self.originals[-1]) + 1

    @property
    def period(self) -> float:
        """How often a sample occurs, on average."""
        return len(self.originals) / self.count

    def distinct_span(self, span: Span) -> Span:
        """A tile's span, in positions of the distinct samples."""
        core = slice(int(self.originals[span.core.start]), int(self.originals[span.core.stop - 1]) + 1)
        start = int(self.originals[span.start])
        stop = int(self.originals[span.stop - 1]) + 1
        return Span(core, start, stop, span.before, span.after, self.count)


def find_repeats(first: Items, probe: Probe) -> dict[int, Repeats]:
    """The repeats along each axis that has any, in the `first` items. The probe says which to read whole."""
    layout = probe.layout
    found = {}
    for position, axis in enumerate(layout.axes):
        if not _shows_repeats(probe, position):
            continue
        lines = _whole_lines(first, probe, position)
        fewest = _FEWEST_IN_PLANE if axis in layout.axes[-2:] else _FEWEST_IN_STACK
        repeats = _regular_repeats(lines, len(layout.axes))
        if repeats and repeats.count >= fewest and len(np.unique(lines)) >= _FEWEST_VALUES:
            found[axis] = repeats
    return found


def _shows_repeats(probe: Probe, position: int) -> bool:
    """Whether many of the probe's neighbours, along the transformed axis at that `position`, are equal throughout."""
    positions = probe.positions[position]
    is_repeated = _equals_the_last(probe.values.swapaxes(0, position + 1).reshape(len(positions), -1))
    if not is_repeated.any():
        return False
    is_adjacent = np.diff(positions) == 1
    return bool(np.count_nonzero(is_repeated & is_adjacent) > _LEAST_REPEATED * np.count_nonzero(is_adjacent))


def _equals_the_last(lines: np.ndarray) -> np.ndarray:
    """For each row of (positions, lines) but the first, whether it equals the one before. NaN equals anything."""
    differs = (lines[1:] < lines[:-1]) | (lines[1:] > lines[:-1])
    return np.logical_not(differs.any(axis=1))


def _whole_lines(first: Items, probe: Probe, position: int) -> np.ndarray:
    """Some lines along the transformed axis at that `position`, from end to end, as (positions, lines)."""
    length = probe.layout.extent[position]
    within = [positions[:: -(-len(positions) // _LINES)] for positions in probe.positions]
    within[position] = np.arange(length)
    return np.moveaxis(np.asarray(first.peek(within)), position + 1, 0).reshape(length, -1)


def _regular_repeats(lines: np.ndarray, rank: int) -> Repeats | None:
    """The repeats in (positions, lines); None unless they have a period, which chance and flat parts do not give.

    A run of several periods holds several samples that happen to be equal, or padding.
    """
    starts = np.flatnonzero(np.r_[True, ~_equals_the_last(lines)])
    runs = np.diff(starts, append=len(lines))
    inner = runs[1:-1]  # The ends may have been cropped.
    if not len(inner):
        return None
    shortest = np.quantile(inner, _SHORTEST, method="lower")
    period = inner[(inner >= shortest) & (inner <= shortest + 1)].mean()
    samples = np.maximum(np.rint(runs / period), 1).astype(int)
    samples[runs <= shortest + 1] = 1
    is_regular = np.abs(inner - samples[1:-1] * period) < 1
    least_period = 2 if rank == 1 else 1 / (1 - _LEAST_REPEATED)  # In one line, single repeats come by chance.
    if not least_period <= period <= _LONGEST_PERIOD[min(rank, 2)] or is_regular.mean() < _REGULAR:
        return None
    run = np.repeat(np.arange(len(runs)), runs)
    within_run = (np.arange(len(lines)) - starts[run]) * samples[run] // runs[run]
    return Repeats((np.cumsum(samples) - samples)[run] + within_run)
