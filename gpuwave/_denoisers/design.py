"""The default method's filter banks and constants. docs/default-method.md says how they were chosen."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpuwave._engines.planes import EnergyRule, PlaneStep
from gpuwave._noise.field import NoiseField
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.frames import Frame, symmetric_frame, symmetric_step
from gpuwave._types import Shape

REFINED = 0.6  # the weight of a second pass against the first
_REFINED_CHANNELS = 3  # refining higher frequencies too costs several times more, and gains next to nothing
_SMALL = 64  # in an image no larger, long filters are mostly border, and a second pass mostly overhead
_FULLEST = 2.4  # a band's power over its noise's counts up to this
_LEAST_VARIANCE = 1e-24
_NONE = (1, 1)


@dataclass(frozen=True)
class Stage:
    """One level: banks as (channels, dilation), windows as (radius, spacing), and `EnergyRule`'s weights."""

    stack: tuple[int, int]
    plane: tuple[int, int]
    near: tuple[int, int] = (0, 1)
    far: tuple[int, int] = (0, 1)
    weights: tuple[float, float, float, float] | None = None  # None for a Wiener filter
    # Scales the variance of correlated noise, whose streaks come in bursts at fine scales.
    caution: float = 1.0


_IN_PLANE = Stage(_NONE, (3, 5), (1, 3), (1, 6), (0.2, 0.07, 0.02, 0.03))
_FINE, _COARSE = (0.003, 0.05, 0.17, 2.2), (0.004, 0.024, 0.035, 0.03)
_STAGES = {
    "signal": (
        Stage(_NONE, (3, 1), (1, 1), (2, 2), (0.02, 0.009, 0.0, 0.85)),
        *(Stage(_NONE, (3, d), (1, d), (2, min(2 * d, 32)), (0.012, 0.02, 0.0, 0.3)) for d in (2, 4, 8, 16, 32, 64)),
    ),
    "image": (
        Stage(_NONE, (7, 1), (1, 1), (2, 3), (0.05, 0.033, 0.001, 0.45), 1.5),
        *(Stage(_NONE, (3, d), (1, d), (1, 8), (0.08, 0.03, 0.01, 0.08)) for d in (4, 8)),
    ),
    "patch": (
        Stage(_NONE, (5, 1), (1, 1), (2, 3), (0.05, 0.04, 0.005, 0.4), 1.5),
        Stage(_NONE, (3, 4), (1, 4), (1, 8), (0.08, 0.03, 0.01, 0.08)),
    ),
    "stack": (
        Stage((3, 1), (2, 1), (1, 1), (2, 2), _FINE, 1.2),
        Stage((3, 1), (3, 2), (1, 1), (2, 2), _COARSE),
        _IN_PLANE,
    ),
    "volume": (
        Stage((2, 1), (2, 1), (1, 1), (2, 2), _FINE, 1.2),
        Stage((3, 2), (3, 2), (1, 1), (2, 2), _COARSE),
        _IN_PLANE,
    ),
    "refinement": (Stage((5, 1), (5, 1)),),
}


@dataclass(frozen=True, eq=False)
class Pass:
    """A frame, and for each level the step that handles its last two axes."""

    stages: tuple[Stage, ...]
    frame: Frame
    steps: tuple[PlaneStep, ...]

    @cached_property
    def halos(self) -> list[int]:
        window = max(radius * spacing for stage in self.stages for radius, spacing in (stage.near, stage.far))
        reaches = self.frame.reaches
        return [reach + (window if axis >= len(reaches) - 2 else 0) for axis, reach in enumerate(reaches)]

    def precision(self, level: int, noise: NoiseField, spectrum: np.ndarray, strength: float) -> np.ndarray:
        """A band that is full of signal gets the benefit of the doubt."""
        stage, variance = self.stages[level], band_variances(self.frame, level, noise.spectrum)
        if stage.weights:
            fullness = band_variances(self.frame, level, spectrum) / np.maximum(variance, _LEAST_VARIANCE)
            variance = variance / np.sqrt(fullness.clip(1, _FULLEST))
        caution = np.where(noise.correlated, stage.caution, 1.0).reshape(-1, *[1] * (variance.ndim - 1))
        return 1 / np.maximum(variance * caution * strength**2, _LEAST_VARIANCE)


@dataclass(frozen=True, eq=False)
class Design:
    """One pass; or two, the second a Wiener filter that the first guides."""

    passes: tuple[Pass, ...]

    @property
    def frame(self) -> Frame:
        return self.passes[0].frame

    @property
    def halos(self) -> list[int]:
        return [sum(halos) for halos in zip(*(one.halos for one in self.passes), strict=True)]

    def precisions(self, noise: NoiseField, spectrum: np.ndarray, strength: float) -> list[list[np.ndarray]]:
        """1 / variance, as (items, *channels), by pass and level. `spectrum` is that of the data."""
        return [
            [one.precision(level, noise, spectrum, strength) for level in range(len(one.stages))] for one in self.passes
        ]


def design_for(shape: Shape, thick: bool, mode: str) -> Design:
    """For items of `shape`, whose axes before the last two are stack axes."""
    thin = len(shape) == 3 and not thick and min(shape) >= 5
    kind = {1: "signal", 2: "image"}.get(len(shape), "volume" if thin else "stack")
    if kind == "image" and max(shape) <= _SMALL:
        kind = "patch"
    refined = thin or kind == "image"
    return Design(tuple(_build(shape, _STAGES[name], mode) for name in [kind, *["refinement"] * refined]))


@lru_cache(maxsize=128)
def _build(shape: Shape, stages: tuple[Stage, ...], mode: str) -> Pass:
    stacks = max(len(shape) - 2, 0)
    stages = (
        stages[0],
        *(s for s in stages[1:] if (3 + 2 * stacks) * s.plane[0] * s.plane[1] <= max(shape[stacks:])),
    )
    banks = [[stage.stack] * stacks + [stage.plane] * (len(shape) - stacks) for stage in stages]
    frame = symmetric_frame(
        tuple(tuple(map(_fitted, level, shape)) for level in banks),
        mode,
        None if stages[0].weights else _REFINED_CHANNELS,
    )
    return Pass(stages, frame, tuple(_plane_step(frame, level, stage) for level, stage in enumerate(stages)))


def _fitted(bank: tuple[int, int], length: int) -> tuple[int, int]:
    """Fewer channels where the axis is too short for them."""
    channels, dilation = bank
    while channels > 1 and channels * dilation > length:
        channels -= 2
    return (channels, dilation) if channels > 1 else _NONE


def _plane_step(frame: Frame, level: int, stage: Stage) -> PlaneStep:
    steps = (None, *frame.levels[level])[-2:]
    rows, columns = (step or symmetric_step(*_NONE, frame.wrap) for step in steps)
    near, far = (tuple(window if step else (0, 1) for step in steps) for window in (stage.near, stage.far))
    rule = stage.weights and EnergyRule(*stage.weights, (near[0], near[1]), (far[0], far[1]))
    return PlaneStep((rows.analysis, columns.analysis), (rows.synthesis, columns.synthesis), rule or None)
