"""The trained denoiser: measure the noise; then, in each pass, split into DCT bands, scale each coefficient, and merge.

It runs the default and "best". The noise model and the gains both come from small trained networks;
docs/default-method.md describes them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from gpuwave._denoisers import gain_weights, preserve
from gpuwave._denoisers.architectures import PASSES
from gpuwave._denoisers.measurement import Measurement, extra_arrays, level_reach, warn_of_ambiguity
from gpuwave._denoisers.passes import LATER_ARRAYS, Pass, removed_by_passes
from gpuwave._engines import Engine
from gpuwave._engines.gain_network import WIDTH, GainArchitecture, dct_stencils
from gpuwave._noise import valid_region
from gpuwave._noise.given import SigmaMap
from gpuwave._noise.model import NoiseModel, is_by_slice
from gpuwave._noise.rician import AskedNoise, without_floor
from gpuwave._noise.survey import Survey, survey_bytes
from gpuwave._pieces.interface import Cost, Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._pieces.tiles import AxisTiling
from gpuwave._transforms.band_noise import gains_by_frequency
from gpuwave._transforms.borders import WRAPPING, is_folded
from gpuwave._types import Array, Shape, Window

# Values of `Survey.gain_3d`. The gain networks were trained on the stacks on their own side of each.
UNRELATED = 0.0  # below this, filtering across slices would do harm, so they are denoised one by one
THICK = 0.12  # below this, about 0.5 dB, slices count as thick
_MARGIN = 8  # samples added beyond the ends, in the modes that the engines cannot fold by themselves
# By the number of parts. The squares of complex noise vary less, and this gives them the mean log SNR of real noise.
_VARIANCE_FACTOR = {1: 1.0, 2: 1.16}
# A factor on the sigma of correlated noise in pictures and volumes. What is left of such noise comes in blotches,
# which hide faint objects more than the squared error shows. In `training.checks`, 1.1 costs 0.05 dB and 1.2 costs 0.2.
CORRELATED_STRENGTH = 1.1
_FURTHER_BANK = (3, 1)  # the DCT along each axis before the last three: 3 channels, not dilated
_RESPONSE_POINTS = 256  # at which that bank's frequency response is evaluated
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
        if rank == 3 and survey.gain_3d < UNRELATED and not np.any(measurement.ambiguous):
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
        in_volumes = partial(self._removed_in_volumes, piece.engine, measurement, relative_precision, planes, progress)
        removed = _removed_in_any_rank(piece.engine, in_volumes, x, measurement.noise.spectrum, _GAINS_TIME, self._wrap)
        del x, relative_precision, in_volumes  # Their memory is needed for the result.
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

    def _removed_in_volumes(
        self,
        engine: Engine,
        measurement: Measurement,
        relative_precision: Array | None,
        planes: np.ndarray,
        progress: Callable[[float], None],
        x: Array,
        spectrum: np.ndarray,
        time: float,
    ) -> Array:
        """What the gains remove from `x`, which is (parts, items, ...), along its last three axes.

        `spectrum` is the noise power spectrum along those axes. `planes` says where in the item the tile's planes lie.
        `time` is this call's fraction of the tile's work.
        """
        xp = engine.xp
        parts, items = x.shape[:2]
        passes = self._passes(measurement, spectrum.reshape(items, *_as_volume(spectrum.shape[1:])), planes, parts)

        # Beyond three axes, each volume goes to the engine as an item of its own.
        shape = _as_volume(x.shape[2:])
        volumes = xp.reshape(x, (parts, -1, *shape))
        volumes_per_item = volumes.shape[1] // items
        if volumes_per_item > 1:
            passes = [each.repeated(volumes_per_item) for each in passes]
        if relative_precision is not None:
            relative_precision = xp.reshape(relative_precision, (-1, *shape))
        removed = removed_by_passes(
            engine, volumes, passes, relative_precision, self._wrap, lambda step: progress(step * time)
        )
        return xp.reshape(removed, x.shape)

    def _passes(self, measurement: Measurement, spectrum: np.ndarray, planes: np.ndarray, parts: int) -> list[Pass]:
        """The passes for some `planes` of data of so many `parts`, whose noise has that 3-D power `spectrum`."""
        noise = measurement.noise
        assert noise is not None
        is_correlated = noise.is_correlated
        variances = [gain_weights.band_variances(architecture, spectrum) for architecture in self._architectures]
        flags = gain_weights.flags_of(noise, measurement.preprocessing.colours, measurement.given)
        trained = gain_weights.weights_for(self.method, self._kind, variances, flags, is_correlated)
        strengths = np.where(is_correlated & (self._kind != "signal"), CORRELATED_STRENGTH, 1)
        factors = _VARIANCE_FACTOR[parts] * strengths[:, None] ** 2
        extent = _as_volume(self.layout.extent)

        passes = []
        for architecture, of_bands, this in zip(self._architectures, variances, trained, strict=True):
            expected = of_bands * factors
            if this.precision_factors is not None:
                expected = expected / this.precision_factors
            precision = gain_weights.precisions(architecture, expected, planes, extent, self._wrap)
            passes.append(Pass(architecture, this.weights, precision, this.carry))
        return passes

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
        extent = self.layout.extent
        return _tilings(
            self._architectures, extent, self.mode, level_reach(self.noise, len(extent)), self.preserve or 0
        )

    def cost(self, engine: Engine) -> Cost:
        """Upper bounds, which the tests of memory budgets check. Arrays are counted in floats for each sample."""
        extent = self.layout.extent
        storage = self.storage
        architectures = self._architectures
        held = [engine.gains_memory(each, storage.parts, extent[-1] + 2 * _MARGIN) for each in architectures]
        in_engine, scratch = map(max, zip(*held, strict=True))
        in_engine += LATER_ARRAYS * storage.parts
        spill = 1 + 2 * max(each.radius(0) for each in architectures) / _as_volume(extent)[0]  # beyond the outer planes
        inputs = storage.parts * (1 + 3 * max(len(extent) - 3, 0)) + 2  # the tile, its further bands, and the precision
        while_preprocessing = 8 * storage.parts
        arrays = max(in_engine * spill + inputs, while_preprocessing) + extra_arrays(self.noise, self.preserve)
        return Cost(
            per_sample=int(arrays * storage.width) + 3,  # and three masks
            survey=survey_bytes(extent, storage),
            reserved=32 * 3 * WIDTH * sum(each.bands + 3 * WIDTH for each in architectures),  # weights, in a few forms
            shared=scratch * storage.width,
        )

    @property
    def _wrap(self) -> bool:
        """Whether the data continue periodically past their ends."""
        return self.mode in WRAPPING

    @cached_property
    def _kind(self) -> str:
        """Which filter bank and gain network suit the items."""
        return {1: "signal", 2: "image"}.get(len(self.layout.axes), "stack" if self.thick else "volume")

    @cached_property
    def _architectures(self) -> tuple[GainArchitecture, ...]:
        """The shape of the filter bank and of the gain network in each pass, for this kind of data."""
        return PASSES[self.method][self._kind]


def _as_volume(shape: Shape) -> Shape:
    """The last three lengths of `shape`, as (planes, rows, columns), with ones for those that it lacks."""
    return (1, 1, *shape)[-3:]


@lru_cache(maxsize=64)
def _tilings(
    passes: tuple[GainArchitecture, ...], extent: Shape, mode: str, of_level: tuple[int, ...], width: float
) -> tuple[AxisTiling, ...]:
    """How each axis may be cut.

    A halo covers the filling of gaps, the reach `of_level`, all the `passes`, and preserving means over that `width`.
    """
    rank = len(extent)
    margin = 0 if is_folded(mode) else _MARGIN
    of_passes = [sum(architecture.reach(axis) for architecture in passes) for axis in range(3)]
    of_gains = (*[_FURTHER_BANK[0] - 1] * rank, *of_passes)[-rank:]
    halos = map(sum, zip(valid_region.reach(rank), of_level, of_gains, preserve.reach(width, rank), strict=True))
    return tuple(
        AxisTiling(length, halo, margin, alignment=1, wrap=mode in WRAPPING)
        for length, halo in zip(extent, halos, strict=True)
    )


def _removed_in_any_rank(
    engine: Engine,
    in_volumes: Callable[[Array, np.ndarray, float], Array],
    x: Array,
    spectrum: np.ndarray,
    time: float,
    wrap: bool,
) -> Array:
    """What is removed from `x`, whose noise has that power `spectrum`, by ``in_volumes(x, spectrum, time)``.

    Each axis before the last three is split once, and its bands are denoised as volumes.
    """
    if spectrum.ndim <= 4:
        return in_volumes(x, spectrum, time)
    analysis, synthesis = dct_stencils(_FURTHER_BANK, wrap)
    axis = x.ndim - spectrum.ndim + 1
    response = np.abs(np.fft.fft(analysis.taps[:, 0], _RESPONSE_POINTS)) ** 2
    gains = gains_by_frequency(response, spectrum.shape[1]).T
    total = None
    for channel, gain in enumerate(gains):
        (band,) = engine.split(x, axis, analysis.channels(channel), x.shape[axis])
        band_spectrum = np.tensordot(spectrum, gain, (1, 0))
        band = _removed_in_any_rank(engine, in_volumes, band, band_spectrum, time / len(gains), wrap)
        band = engine.merge([band], axis, synthesis.channels(channel), x.shape[axis])
        total = band if total is None else engine.pointwise(engine.xp.add, total, band)
    return total
