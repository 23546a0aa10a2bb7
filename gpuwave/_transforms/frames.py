"""The wavelet frames of the papers' denoiser: undecimated and centred, or decimated as in PyWavelets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpuwave._engines import Stencil, TransformPrimitives
from gpuwave._transforms import filters, steps
from gpuwave._transforms.borders import WRAPPING
from gpuwave._transforms.filters import Bank
from gpuwave._types import Array, Shape

Key = tuple[int, ...]  # the channel along each axis; 0 is the low-pass, or an axis that the level leaves alone
_MARGIN = 4  # samples, in 3-D: wider margins change the result by a small fraction of the noise, and cost memory
_MISALIGNED = 1.5  # taps between the centres of a wavelet's two filters, beyond which they are lined up


@dataclass(frozen=True, eq=False)
class Step:
    """One undecimated level along one axis. Its bands line up with the data."""

    analysis: Stencil
    synthesis: Stencil
    # How far apart the coefficients are whose noise is independent.
    spacing: int

    @property
    def channels(self) -> int:
        """How many bands it makes."""
        return len(self.analysis.taps)

    @property
    def reach(self) -> int:
        """How far a sample's influence travels through the split and the merge."""
        return self.analysis.span

    def length(self, length: int) -> int:
        """The length of the bands that it makes of `length` samples."""
        return length

    def split(self, engine: TransformPrimitives, x: Array, axis: int, first: int, count: int) -> list[Array]:
        """Analysis: `count` of the bands of `x` along `axis`, from channel `first` on."""
        return engine.split(x, axis, self.analysis.channels(first, count), x.shape[axis])

    def merge(self, engine: TransformPrimitives, bands: Sequence[Array], axis: int, first: int, length: int) -> Array:
        """Synthesis: `length` samples, from the `bands` of the channels from `first` on."""
        return engine.merge(bands, axis, self.synthesis.channels(first, len(bands)), length)

    def centre(self, positions: np.ndarray, channel: int) -> np.ndarray:
        """Where in the step's input the coefficients at `positions` are centred."""
        return positions


@dataclass(frozen=True, eq=False)
class DecimatedStep(Step):
    """One decimated level along one axis."""

    bank: Bank
    mode: str
    stride: int  # the input's, in samples of the data

    @property
    def reach(self) -> int:
        """How far a sample's influence travels through the split and the merge, in samples of the data."""
        return self.bank.length * self.stride

    def length(self, length: int) -> int:
        """The length of the bands that it makes of `length` samples: about half."""
        return steps.band_length(length, self.bank, self.mode)

    def split(self, engine: TransformPrimitives, x: Array, axis: int, first: int, count: int) -> list[Array]:
        """Analysis and decimation: `count` of the bands of `x` along `axis`, from channel `first` on."""
        return steps.split(engine, x, steps.decimation(x.shape, axis, self.bank, self.mode))[first : first + count]

    def centre(self, positions: np.ndarray, channel: int) -> np.ndarray:
        """Where in the step's input the coefficients at `positions` are centred."""
        return 2 * positions + self.analysis.offsets[0] + self.bank.length - 1 - self.bank.centres[channel]


@dataclass(frozen=True, eq=False)
class Frame:
    """The steps of each level (finest first) along each axis; None where a level leaves an axis alone."""

    levels: tuple[tuple[Step | None, ...], ...]
    mode: str
    decimated: bool
    # Samples added beyond each end of each axis, in which the errors of folding the bands die out.
    margins: tuple[int, ...]

    @property
    def wrap(self) -> bool:
        """Whether the borders are periodic."""
        return self.mode in WRAPPING

    def steps(self, axis: int, depth: int | None = None) -> list[Step]:
        """The steps along an axis in the first `depth` levels."""
        return [step for level in self.levels[:depth] if (step := level[axis]) is not None]

    @lru_cache(maxsize=1024)  # noqa: B019
    def keys(self, level: int) -> list[Key]:
        """The detail bands of a level."""
        return list(np.ndindex(*(step.channels if step else 1 for step in self.levels[level])))[1:]

    @cached_property
    def bands(self) -> list[tuple[int, Key]]:
        """The level and the key of every detail band."""
        return [(level, key) for level in range(len(self.levels)) for key in self.keys(level)]

    @lru_cache(maxsize=1024)  # noqa: B019
    def spacings(self, level: int) -> tuple[int, ...]:
        """How far apart the level's coefficients are whose noise is independent, along each axis."""
        return tuple(([1] + [s.spacing for s in self.steps(axis, level + 1)])[-1] for axis in range(len(self.margins)))

    @lru_cache(maxsize=1024)  # noqa: B019
    def strides(self, level: int) -> tuple[int, ...]:
        """How many samples of the data one coefficient of the level stands for, along each axis."""
        return tuple(
            2 ** len(self.steps(axis, level + 1)) if self.decimated else 1 for axis in range(len(self.margins))
        )

    def band_shape(self, shape: Shape, level: int) -> Shape:
        """The shape of a level's bands, for data of `shape`."""
        for steps_of_level in self.levels[: level + 1]:
            shape = tuple(step.length(n) if step else n for step, n in zip(steps_of_level, shape, strict=True))
        return shape

    def centres(self, level: int, key: Key, axis: int, count: int) -> np.ndarray:
        """Where in the data each of a band's `count` coefficients along `axis` is centred."""
        positions = np.arange(count, dtype=float)
        for depth in reversed(range(level + 1)):
            if step := self.levels[depth][axis]:
                positions = step.centre(positions, key[axis] if depth == level else 0)
        return positions

    @cached_property
    def reaches(self) -> tuple[int, ...]:
        """How many samples away, along each axis, a sample can change the result through all the levels."""
        return tuple(sum(step.reach for step in self.steps(axis)) for axis in range(len(self.margins)))


def _centring(bank: Bank, level: int) -> tuple[tuple[tuple[int, int], ...], int]:
    """The zeros before and after each analysis filter, and the offset of the first, that centre an undecimated level.

    Filters are padded only if their centres lie far apart.
    """
    low, high = (bank.length - 1 - centre for centre in bank.centres)
    gap = round(high - low) if abs(high - low) > _MISALIGNED else 0
    pads = (max(gap, 0), max(-gap, 0)), (max(-gap, 0), max(gap, 0))
    return pads, -round((low + pads[0][0]) * 2**level)


def stationary_shift(bank: Bank, level: int, channel: int) -> int:
    """Where in a band of `swt` the coefficient lies that comes first in the same band of an undecimated frame."""
    shift = 0
    for depth in range(level + 1):
        pads, offset = _centring(bank, depth)
        first_tap = offset + pads[channel if depth == level else 0][0] * 2**depth
        shift += first_tap - filters.stationary(bank, depth, 1.0)[0].offsets[0]
    return shift


@lru_cache(maxsize=512)
def wavelet_step(bank: Bank, level: int, wrap: bool) -> Step:
    """The undecimated step at `level`, 0 being the finest."""
    dilation = 2**level
    pads, offset = _centring(bank, level)
    analysis = np.array([[np.pad(taps[::-1], pad)] for taps, pad in zip(bank.analysis, pads, strict=True)])
    synthesis = np.array([[np.pad(taps, pad)[::-1]] for taps, pad in zip(bank.synthesis, pads, strict=True)]) / 2
    span = (analysis.shape[2] - 1) * dilation
    return Step(
        Stencil(analysis, (offset,), dilation=dilation, wrap=wrap),
        Stencil(synthesis, (-span - offset,), dilation=dilation, wrap=wrap),
        2 * dilation,
    )


@lru_cache(maxsize=512)
def _decimated_step(bank: Bank, level: int, mode: str) -> Step:
    """The step of PyWavelets' `dwt` at `level`, 0 being the finest."""
    periodization = mode == "periodization"
    analysis = filters.decimating(bank, periodization, mode in WRAPPING)
    return DecimatedStep(analysis, filters.interpolating(bank, periodization), 1, bank, mode, 2**level)


@lru_cache(maxsize=128)
def wavelet_frame(banks: tuple[Bank, ...], depths: tuple[int, ...], mode: str, decimated: bool) -> Frame:
    """The dyadic frame with `depths` levels along the axes."""

    def step(bank: Bank, level: int) -> Step:
        return _decimated_step(bank, level, mode) if decimated else wavelet_step(bank, level, mode in WRAPPING)

    levels = tuple(
        tuple(step(bank, level) if level < depth else None for bank, depth in zip(banks, depths, strict=True))
        for level in range(max(depths))
    )
    transformed = sum(depth > 0 for depth in depths)

    def margin(depth: int) -> int:
        if decimated or mode in WRAPPING or not depth:
            return 0
        return _MARGIN if transformed > 2 else 2 ** (depth + 1)

    return Frame(levels, mode, decimated, tuple(map(margin, depths)))
