"""Look at a sample of the data before any transform: their range, their padding and, if asked, their noise."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpuwave._engines.dtypes import real_type
from gpuwave._noise import estimator, gradients, region
from gpuwave._noise.conditioning import Conditioning, real_parts
from gpuwave._noise.field import NoiseField
from gpuwave._noise.model import NoiseModel, field_of
from gpuwave._noise.mosaic import mosaic_for
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._transforms.borders import WRAPPING
from gpuwave._types import Array, Shape

_COMFORTABLE = 2.0**-8, 2.0**17  # ranges whose fourth powers, and those of their noise, fit float32
_ARRAYS = 17  # of the size of the sample
_OFFSET = 16  # times the range: a larger offset is subtracted
_FENCE = 2  # times the range: a lone sample that lies further out is a defect


def survey_bytes(extent: Shape, storage: Storage) -> int:
    """What surveying one item holds at once."""
    return mosaic_for(extent).size * storage.width * storage.parts * storage.arrays * _ARRAYS


class Survey:
    """What a sample of some items shows: how to condition them, and their noise.

    Nothing in it depends on the other items of the group, or on the memory budget. The default method is
    `thorough`: it also decorrelates colours, and sets outliers aside.
    """

    def __init__(self, items: Items, layout: Layout, mode: str, finds_padding: bool, thorough: bool) -> None:
        self._engine = engine = items.engine
        self._layout, self._window, self._mosaic = layout, items.window, mosaic_for(layout.extent)
        sample = items.read(self._mosaic.indices)
        dtype, count = real_type(engine, sample.data.dtype, short_integers_single=True), sample.data.shape[0]
        parts = real_parts(engine, sample.data, dtype)

        padding, found = region.no_padding(count), []
        if finds_padding and not engine.hides_values and (index := region.corner_index(tuple(parts[0].shape))):
            ranges, corners = engine.ranges_and_gather(parts[0], index)
            padding, found = region.find_padding(engine, parts[0], corners, self._mosaic), [ranges]
        colours = layout.channels if thorough and layout.is_colour else 0
        conditioning = Conditioning(None, None, padding, None, np.zeros(count), colours, mode in WRAPPING)
        if engine.hides_values:  # Nothing can be looked at, so the data are taken as they are.
            self.valid = conditioning.valid(engine, sample, parts)
            self.conditioning, self._parts, self._inner = conditioning, parts, np.zeros((len(parts), 2, count))
            return

        found += [engine.ranges(x, None) for x in parts[len(found) :]]
        may_have_gaps = sample.mask is not None or padding.values.size or not np.isfinite(found).all()
        self.valid = conditioning.valid(engine, sample, parts) if may_have_gaps else None
        if self.valid is not None:
            found = [engine.ranges(x, self.valid) for x in parts]
        # Each is (parts, 2, items). The inner ones leave out samples that stand alone, unless that leaves no range.
        both = np.array(found, float)
        extremes, inner = np.where(np.isfinite(both), both, 0.0).transpose(2, 0, 1, 3)
        self._inner = np.where((inner[:, :1] < inner[:, 1:]).any(axis=0), inner, extremes)
        if thorough:
            conditioning = replace(conditioning, fence=(fence := _fence(self._inner)))
            beyond = (extremes[:, 0].min(axis=0) < fence[0]) | (extremes[:, 1].max(axis=0) > fence[1])
            if beyond.any():
                self.valid, extremes = (
                    conditioning.valid(engine, sample, parts),
                    np.where(beyond, self._inner, extremes),
                )
        low, high = extremes[0]
        imaginary = np.abs(extremes[1:]).max(axis=(0, 1), initial=0)
        conditioning = _with_scale(conditioning, low, high, imaginary, mode not in ("zero", "antisymmetric"))
        self._parts = conditioning.scaled(engine, parts)

        level = ((low + high) / 2 - conditioning.centres) / conditioning.units
        if self.valid is not None:
            if engine.records_gradients:
                gradients.held_constant("the level that stands in for missing samples and padding")
            rim = region.rim_level(engine, *(self._mosaic.blocks(engine, x) for x in (self._parts[0], self.valid)))
            level = np.where(np.isnan(rim), level, rim)
        self.conditioning = replace(conditioning, fill_level=level)
        # Noise no stronger than the rounding of the largest value is none.
        self._floor = float(engine.xp.finfo(dtype).eps) / 2 * np.maximum(abs(low), abs(high)) / conditioning.units

    @cached_property
    def filled(self) -> list[Array]:
        return replace(self.conditioning, wrap=False).filled(self._engine, self._parts, self.valid)

    @cached_property
    def _brightness_in_data(self) -> np.ndarray:
        """(items, 2): the darkest value, and the distance to the brightest."""
        low, high = (
            self.conditioning.brightness(ends) for ends in (self._inner[:, 0].min(0), self._inner[:, 1].max(0))
        )
        return np.stack([low, np.where(high > low, high - low, 1)], axis=1)

    @cached_property
    def readings(self) -> list[estimator.Reading]:
        """One for each part; none if the items are too small to read."""
        selection, conditioning = estimator.selection_for(self._mosaic), self.conditioning
        ranges = conditioning.conditioned_ranges(self._brightness_in_data)
        return [
            estimator.Reading(self._engine, selection, x, self.valid, ranges, conditioning.colours)
            for x in (self.filled if selection.is_readable else ())
        ]

    @property
    def kinship(self) -> float:
        """What the first item gains if the transform also crosses its slices, as the log of a ratio of errors."""
        return (
            float(self.readings[0].guess.kinship[0, 0, 0])
            if not self._engine.hides_values and self.readings
            else np.inf
        )

    def noise(self, asked: str | NoiseModel) -> NoiseField:
        """In the conditioned data's units. `asked` is "auto", "white" or a model to follow."""
        if isinstance(asked, NoiseModel):
            field = field_of(asked, self._layout, self._window, bool(self.conditioning.colours))
            return field.scaled(1 / self.conditioning.units)
        fields = [reading.field(self._brightness_in_data) for reading in self.readings]
        fields = fields or [estimator.in_small_blocks(self._engine, self._mosaic, x) for x in self.filled]
        field = fields[0] if len(fields) == 1 else estimator.sum_of(*fields)
        if self.readings and self.conditioning.padding.values.size:  # Thin objects on a zeroed ground are all edge.
            field = field.scaled(self.readings[0].has_room | np.isnan(self.conditioning.padding.values[:, 0]))
        field = estimator.as_white(field) if asked == "white" else field
        return field.scaled(field.variances > self._floor**2)

    def followed(self, asked: str | NoiseModel, may_vary: bool) -> gradients.Followed | None:
        """The `noise` again, so that gradients pass through its measurement; None if they need not, or cannot."""
        if isinstance(asked, NoiseModel) or not self._engine.records_gradients:
            return None
        if len(self.readings) == 1 and self.valid is None and not self.conditioning.colours:
            field = self.noise("auto")
            if not field.correlated.any() and (not (field.place or field.law) or (may_vary and asked == "auto")):
                return gradients.followed(self._engine, self.readings[0].selection, self.filled[0], field)
        gradients.held_constant("the measured noise")
        return None


def _fence(inner: np.ndarray) -> np.ndarray:
    low, high = inner[:, 0].min(axis=0), inner[:, 1].max(axis=0)
    room = np.where(high > low, _FENCE * np.minimum(high / 2 - low / 2, 1e300) * 2, np.inf)
    return np.array([low - room, high + room])


def _with_scale(
    conditioning: Conditioning, low: np.ndarray, high: np.ndarray, imaginary: np.ndarray, may_centre: bool
) -> Conditioning:
    middle = low / 2 + high / 2
    offset = may_centre & (abs(middle) > _OFFSET * (high / 2 - low / 2))
    centre = np.where(offset, high, 0.0)  # A value of the data, which their type holds exactly.
    size = np.maximum.reduce([abs(low - centre), abs(high - centre), imaginary])
    if conditioning.colours:
        size = size.reshape(-1, conditioning.colours).max(axis=1).repeat(conditioning.colours)
    extreme = (size > 0) & ((size < _COMFORTABLE[0]) | (size > _COMFORTABLE[1]))
    unit = np.where(extreme, np.ldexp(1.0, np.frexp(size)[1] - 1), 1.0)
    return replace(conditioning, centre=centre if offset.any() else None, unit=unit if extreme.any() else None)
