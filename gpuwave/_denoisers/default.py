"""The trained denoiser: measure the noise; then, in each pass, split into DCT bands, scale each coefficient, and merge.

It runs the default and "best". The noise model and the gains both come from small trained networks;
docs/default-method.md describes them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gpuwave._denoisers import preserve
from gpuwave._denoisers.gain_weights import flags_of
from gpuwave._denoisers.measurement import Measurement, extra_arrays, level_reach, warn_of_ambiguity
from gpuwave._denoisers.trained_gains import TrainedGains
from gpuwave._engines import Engine
from gpuwave._noise import valid_region
from gpuwave._noise.given import SigmaMap
from gpuwave._noise.model import NoiseModel, is_by_slice
from gpuwave._noise.rician import AskedNoise, without_floor
from gpuwave._noise.survey import Survey, survey_bytes
from gpuwave._pieces.interface import Cost, Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._pieces.tiles import AxisTiling
from gpuwave._transforms.borders import WRAPPING, is_folded
from gpuwave._types import Array, Window

# Values of `Survey.gain_3d`. The gain networks were trained on the stacks on their own side of each.
UNRELATED = 0.0  # below this, filtering across slices would do harm, so they are denoised one by one
THICK = 0.12  # below this, about 0.5 dB, slices count as thick
_MARGIN = 8  # samples added beyond the ends, in the modes that the engines cannot fold by themselves
# Rough fractions of a tile's time, for the progress bar.
_PREPROCESSING_TIME = 0.05
_GAINS_TIME = 0.9


@dataclass(frozen=True, eq=False)
class DefaultDenoiser(Denoiser):
    """What ``denoise(x)`` and ``denoise(x, "best")`` run. `Denoiser` says what each of its methods is for."""

    method: str  # "auto" or "best"
    layout: Layout
    storage: Storage
    noise: AskedNoise
    strength: float
    preserve: float | None  # None for CT, until `adapted_to` has chosen it
    mode: str
    thick: bool  # whether neighbouring slices differ far more than neighbouring rows
    known: tuple[Window, Measurement] | None = None  # the items that `adapted_to` has measured already
    strength_carrier: Array | None = None  # as in `Measurement`

    def adapted_to(self, first: Items) -> "DefaultDenoiser":
        """Choose `preserve` from the noise's grain, if it is left open, and then how to treat a stack."""
        if len(self.layout.axes) < 3 and self.preserve is not None:
            return self
        if len(self.layout.axes) < 3 and first.with_group:  # One survey then serves this choice and the first group.
            first = first.with_group(replace(self, preserve=preserve.width_for_ct(grain=0.0)))
        survey = self._survey(first)
        width = self.preserve
        if width is None:
            width = preserve.width_for_ct(survey.noise(without_floor(self.noise)).grain[0])
        return replace(self, preserve=width)._adapted_to_stack(survey, first)

    def _adapted_to_stack(self, survey: Survey, first: Items) -> "DefaultDenoiser":
        """Treat a stack as thin slices, as thick ones, or as unrelated pictures, which become items.

        Filtering across unrelated slices would spread each one's edges into the others. The `survey` is of the `first`
        items.
        """
        rank = len(self.layout.axes)
        if rank < 3:
            return replace(self, known=(first.window, self._measurement(survey)))
        by_slice = replace(self, layout=replace(self.layout, axes=self.layout.axes[1:]), thick=False)
        if isinstance(self.noise, NoiseModel) and is_by_slice(self.noise, self.layout):
            return by_slice
        given = without_floor(self.noise)
        if rank == 3 and isinstance(given, SigmaMap) and given.jumps_between_slices(first, self.layout):
            return by_slice
        if isinstance(self.noise, NoiseModel) and self.mode in WRAPPING:
            return self  # The survey's blocks do not move with the data, so a choice by them would depend on the shift.
        measurement = self._measurement(survey)
        is_unrelated = rank == 3 and survey.gain_3d < UNRELATED and not survey.has_repeating_grain
        if is_unrelated and not np.any(measurement.ambiguous):
            return by_slice
        return replace(self, thick=self.thick or survey.gain_3d < THICK, known=(first.window, measurement))

    def measure(self, group: Group) -> Measurement:
        """All that `apply` must know of the group's items. A survey made earlier is not repeated."""
        if self.known and self.known[0] == group.window:
            return self.known[1]
        return self._measurement(self._survey(group))

    def warn_of(self, measurements: Sequence[Measurement]) -> bool:
        """Warn if the noise of any item may be structure."""
        return warn_of_ambiguity([*measurements, self.known[1]] if self.known else measurements)

    def apply(self, measurement: Measurement, piece: Piece, progress: Callable[[float], None]) -> Array:
        """Preprocess the tile, find what the gains remove from it, and subtract that from the data."""
        assert measurement.noise is not None
        x, valid = measurement.preprocess(piece, self.mode)
        relative_precision = measurement.relative_precision(piece, x, valid)
        if self.strength_carrier is not None:
            xp = piece.engine.xp
            relative_precision = xp.ones_like(x[0, ...]) if relative_precision is None else relative_precision
            relative_precision = relative_precision / xp.astype(self.strength_carrier, x.dtype) ** 2
        progress(_PREPROCESSING_TIME)
        planes = np.zeros(1, int)
        if len(self.layout.axes) > 2:
            planes = measurement.positions(piece, x)[-3].clip(0, self.layout.extent[-3] - 1)
        flags = flags_of(measurement.noise, measurement.preprocessing.colours, measurement.given)
        removed = self.gains.removed(
            piece.engine,
            x,
            measurement.noise,
            flags,
            relative_precision,
            planes,
            lambda step: progress(step * _GAINS_TIME),
        )
        del x, relative_precision  # Their memory is needed for the result.
        return measurement.subtract(piece, removed, valid)

    def _survey(self, items: Items) -> Survey:
        """Survey some items, with all the checks."""
        may_narrow = self.strength_carrier is None
        return Survey(items, self.layout, self.mode, finds_padding=True, for_default=True, may_narrow=may_narrow)

    def _measurement(self, survey: Survey) -> Measurement:
        """What `apply` needs from a survey. That is made again if the noise is too fine for single precision."""
        differentiable = survey.differentiable_noise(without_floor(self.noise), may_vary=True)
        width = self.preserve or 0.0
        measurement = Measurement(survey.preprocessing, None, self.strength, width, differentiable=differentiable)
        measurement = measurement.with_noise(survey, self.noise)
        assert measurement.noise is not None
        return measurement if survey.resolves(measurement.noise) else self._measurement(survey.in_double_precision())

    @cached_property
    def gains(self) -> TrainedGains:
        """The filter banks and the gain networks for these items."""
        return TrainedGains(self.method, self.layout.extent, self.thick, self.mode in WRAPPING)

    # What the code that runs it needs to know

    @property
    def items_together(self) -> int:
        """How many consecutive items must stay in one group: all channels of a colour picture, else 1."""
        return self.layout.channels if self.layout.is_colour else 1

    @property
    def changes_nothing(self) -> bool:
        """Whether the result is the data themselves."""
        no_noise = isinstance(self.noise, NoiseModel) and self.noise.sigma == 0
        return no_noise or self.strength == 0 or max(self.layout.extent) < 3

    def tilings(self) -> tuple[AxisTiling, ...]:
        """How each transformed axis may be cut, given how far the filters and the network reach along it."""
        return _tilings(self.gains, self.mode, level_reach(self.noise, len(self.layout.axes)), self.preserve or 0)

    def cost(self, engine: Engine) -> Cost:
        """Upper bounds, which the tests of memory budgets check. Arrays are counted in floats for each sample."""
        extent = self.layout.extent
        storage = self.storage
        in_gains, scratch = self.gains.floats_held(engine, storage.parts, extent[-1] + 2 * _MARGIN)
        while_preprocessing = 8 * storage.parts
        arrays = max(in_gains, while_preprocessing) + extra_arrays(self.noise, self.preserve)
        return Cost(
            per_sample=int(arrays * storage.width) + 3,  # and three masks
            survey=survey_bytes(extent, storage),
            reserved=self.gains.weight_bytes,
            shared=scratch * storage.width,
        )


@lru_cache(maxsize=64)
def _tilings(gains: TrainedGains, mode: str, of_level: tuple[int, ...], width: float) -> tuple[AxisTiling, ...]:
    """How each axis may be cut.

    A halo covers the filling of gaps, the reach `of_level`, that of the `gains`, and means kept over a `width`.
    """
    rank = len(gains.extent)
    margin = 0 if is_folded(mode) else _MARGIN
    halos = map(sum, zip(valid_region.reach(rank), of_level, gains.reach, preserve.reach(width, rank), strict=True))
    return tuple(
        AxisTiling(length, halo, margin, alignment=1, wrap=mode in WRAPPING)
        for length, halo in zip(gains.extent, halos, strict=True)
    )
