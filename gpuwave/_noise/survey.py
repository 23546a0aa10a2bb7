"""Look at a sample of the data before any transform: their range, their padding and, if asked, their noise."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuwave._engines.dtypes import real_type
from gpuwave._engines.select import cpu_engine
from gpuwave._noise import region
from gpuwave._noise.conditioning import Conditioning, real_parts
from gpuwave._noise.field import NoiseField
from gpuwave._noise.fit import fit_noise
from gpuwave._noise.model import NoiseModel, field_of
from gpuwave._noise.mosaic import mosaic_for
from gpuwave._noise.spectra import Spectra, Summary
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._transforms.borders import WRAPPING
from gpuwave._types import Array, Shape

_COMFORTABLE = 2.0**-8, 2.0**17  # ranges whose fourth powers, and those of their noise, fit float32
_ARRAYS = 17  # of the size of the sample
_OFFSET = 16  # times the range: a larger offset is subtracted


def survey_bytes(extent: Shape, storage: Storage) -> int:
    """What surveying one item holds at once."""
    return mosaic_for(extent).size * storage.width * storage.parts * storage.arrays * _ARRAYS


class Survey:
    """What a sample of some items shows: how to condition them, and their noise.

    Nothing in it depends on the other items of the group, or on the memory budget.
    """

    def __init__(self, items: Items, layout: Layout, mode: str, finds_padding: bool, mixes_colours: bool) -> None:
        self._engine = engine = items.engine
        self._layout, self._window, self._mosaic = layout, items.window, mosaic_for(layout.extent)
        sample = items.read(self._mosaic.indices)
        dtype = real_type(engine, sample.data.dtype, short_integers_single=True)
        parts = real_parts(engine, sample.data, dtype)
        self.count = count = sample.data.shape[0]

        padding = region.no_padding(count)
        if finds_padding:
            padding = region.find_padding(engine, parts[0], self._mosaic)
        colours = layout.channels if mixes_colours else 0
        conditioning = Conditioning(None, None, padding, np.zeros(count), colours, mode in WRAPPING)
        self._valid = conditioning.valid(engine, sample, parts)

        low, high, imaginary = self._range(parts, self._valid)
        conditioning = _with_scale(conditioning, low, high, imaginary, mode not in ("zero", "antisymmetric"))
        self._parts = conditioning.scaled(engine, parts)
        level = ((low + high) / 2 - (0 if conditioning.centre is None else conditioning.centre)) / conditioning.units
        if self._valid is not None:
            blocks = (self._mosaic.blocks(engine, x) for x in (self._parts[0], self._valid))
            rim = region.rim_level(engine, *blocks)
            level = np.where(np.isnan(rim), level, rim)
        self.conditioning = replace(conditioning, fill_level=level)
        self.unit = conditioning.units
        # Noise no stronger than the rounding of the largest value is none.
        self._floor = float(engine.xp.finfo(dtype).eps) / 2 * np.maximum(abs(low), abs(high)) / self.unit

    def _range(self, parts: list[Array], valid: Array | None) -> np.ndarray:
        """Each item's least and greatest valid value, and its largest imaginary part."""
        xp, axes = self._engine.xp, tuple(range(1, parts[0].ndim))

        def extreme(reduction: Any, x: Array, ignored: float) -> Array:
            return reduction(x if valid is None else xp.where(valid, x, ignored), axis=axes)

        rows = [extreme(xp.min, parts[0], xp.inf), extreme(xp.max, parts[0], -xp.inf)]
        rows.append(extreme(xp.max, xp.abs(parts[1]), 0.0) if len(parts) > 1 else xp.zeros_like(rows[0]))
        found = self._engine.to_host(xp.stack(rows)).astype(np.float64)
        return np.where(np.isfinite(found), found, 0.0)

    @cached_property
    def _spectra(self) -> Spectra:
        engine, mosaic = self._engine, self._mosaic
        parts = replace(self.conditioning, wrap=False).filled(engine, self._parts, self._valid)
        valid = None if self._valid is None else mosaic.blocks(engine, self._valid)
        return Spectra(engine, [mosaic.blocks(engine, part) for part in parts], valid, mosaic.block)

    @cached_property
    def _summary(self) -> Summary:
        return self._spectra.summary()

    def noise(self, asked: str | NoiseModel) -> NoiseField:
        """In the conditioned data's units. `asked` is "auto", "white" or a model to follow."""
        if isinstance(asked, NoiseModel):
            return field_of(asked, self._layout, self._window, bool(self.conditioning.colours)).scaled(1 / self.unit)
        fit = fit_noise(self._spectra, self._summary, self._mosaic, only_white=asked == "white")
        field = NoiseField(fit.spectrum, fit.levels, self._mosaic.centres if fit.levels is not None else ())
        return field.scaled(field.variances > self._floor**2)

    def spectrum(self, noise: NoiseField) -> np.ndarray:
        """That of the data themselves, comparable with the noise's."""
        return self._spectra.typical(self._levels(noise), self._summary.usable).reshape(-1, *self._mosaic.block)

    def _levels(self, noise: NoiseField) -> np.ndarray:
        local = noise.local(cpu_engine(), self._mosaic.centres, 1.0, np.float32)
        return np.ones((self.count, 1)) if local is None else local.reshape(self.count, -1)

    def stack_gain(self, noise: NoiseField) -> float:
        """How much sparser the first item's signal gets when the transform also crosses the slices."""
        low = noise.spectrum[..., : -(-noise.spectrum.shape[-2] // 3), : -(-noise.spectrum.shape[-1] // 3)]
        variance = low.reshape(self.count, -1).mean(axis=1, keepdims=True)
        return float(self._spectra.stack_gain(variance * self._levels(noise), self._summary.usable)[0])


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
