"""The papers' denoiser: estimate the noise, transform, let a method shrink each band, and invert."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import log, prod, sqrt

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.bands.samples import Columns, Share, lattice_size, make_sample, median_of
from gpuwave._denoisers.bands.view import TileBands
from gpuwave._denoisers.common import subtracted
from gpuwave._denoisers.methods.auto import Auto
from gpuwave._denoisers.methods.base import Method, Sample
from gpuwave._engines import Engine
from gpuwave._noise import local, region
from gpuwave._noise.estimator import MEDIAN_OF_NORMAL
from gpuwave._noise.field import NoiseField
from gpuwave._noise.gradients import drift_of
from gpuwave._noise.model import NoiseModel
from gpuwave._noise.survey import Survey, survey_bytes
from gpuwave._pieces.interface import Cost, Denoiser, Group, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._pieces.tiles import Cutting
from gpuwave._transforms.frames import Frame
from gpuwave._types import Array

_MEDIAN_BY_PARTS = {1: MEDIAN_OF_NORMAL, 2: sqrt(log(2))}  # of the magnitude of real and of complex noise


@dataclass(frozen=True, eq=False)
class PapersDenoiser(Denoiser):
    """Band-by-band shrinkage in a dyadic wavelet frame, by any `Method`."""

    layout: Layout
    storage: Storage
    noise: str | NoiseModel | None  # "median", "auto", "white", a model, or None if the method needs no level
    strength: float
    method: Method
    rule: str
    frame: Frame

    @property
    def together(self) -> int:
        return self.layout.channels if isinstance(self.method, Auto) and self.layout.is_colour else 1

    @property
    def changes_nothing(self) -> bool:
        no_noise = isinstance(self.noise, NoiseModel) and self.noise.sigma == 0
        return no_noise or self.strength == 0 or not self.frame.levels

    def measure(self, group: Group) -> Recipe:
        method, bands = self.method, self.frame.bands
        survey = Survey(group, self.layout, self.frame.mode, method._finds_padding, isinstance(method, Auto))
        recipe = Recipe(survey.conditioning, None, self.strength, method, self.rule, self.frame, self.layout.extent)

        # The noise: by the median of the finest diagonal band, unless a model is asked for.
        noise = drift = None
        if self.noise is not None and self.noise != "median":
            noise = survey.noise(self.noise).scaled(np.array(self.strength))
            followed = survey.followed(self.noise, may_vary=False)
            drift = followed.drift if followed else None
        del survey
        if self.noise == "median":
            finest = 0, self.frame.keys(0)[-1]
            median = median_of(group.engine, *_shares_of(group, recipe, [finest], for_noise=True))[:, 0]
            of_unit_noise = recipe.band_sigma(*finest) * _MEDIAN_BY_PARTS[self.storage.parts]
            sigma = group.engine.to_host(median) / of_unit_noise * self.strength
            drift = drift_of(group.engine, median) if group.engine.records_gradients else None
            noise = NoiseField.white(sigma**2, len(self.layout.axes))
        recipe = replace(recipe, noise=noise, drift=drift)

        # The method's own statistics. In a lone tile, each band can be measured as it comes.
        if not method._measures or (group.whole and not method._joint):
            return recipe
        found, batch = [], len(bands) if method._joint else group.statistics
        for first in range(0, len(bands), batch):
            found += method._measure_all(_samples(group, recipe, bands[first : first + batch]))
        return replace(recipe, by_band=dict(zip(bands, found, strict=True)))

    def apply(self, measured: Recipe, piece: Piece, advance: Callable[[float], None]) -> Array:
        bands = TileBands.of(measured, piece)
        return subtracted(measured, piece, bands.removed(advance), bands.valid)

    def reach(self) -> tuple[Cutting, ...]:
        frame, method, extent, last = self.frame, self.method, self.layout.extent, len(self.frame.levels) - 1
        gaps = region.reach(len(extent)) if method._finds_padding or self.storage.has_gaps else (0,) * len(extent)
        if self.noise not in (None, "median"):  # The level may follow the brightness nearby.
            gaps = tuple(gap + more + 1 for gap, more in zip(gaps, local.reach(len(extent)), strict=True))
        # A parent's filters lie within the reach of the next level; neighbours are looked at once.
        neighbours, cuttings = method.neighbours + 2 * method._uses_parent, []
        for axis, (length, stride) in enumerate(zip(extent, frame.strides(last), strict=True)):
            halo = frame.reaches[axis] + neighbours * frame.spacings(last)[axis] * stride + gaps[axis]
            # A decimated band that wraps lines up with its tiles only if every level halves it exactly.
            misaligned = frame.decimated and frame.wrap and (frame.mode == "periodic" or length % stride != 0)
            alignment = 0 if method._whole or misaligned else stride
            cuttings.append(Cutting(length, -(-halo // stride) * stride, frame.margins[axis], alignment, frame.wrap))
        return tuple(cuttings)

    def cost(self, engine: Engine) -> Cost:
        frame, method, extent, storage = self.frame, self.method, self.layout.extent, self.storage
        # Decimated bands shrink, but a short axis grows by the filter's length.
        growth = max(prod(frame.band_shape(extent, 0)) * 2 ** len(extent) / prod(extent), 1) if frame.decimated else 1
        arrays = growth * (len(frame.levels) + 2 * len(extent) + 2 + method._temporaries + engine.temporaries)
        sampled = lattice_size(frame.band_shape(extent, 0)) if method._measures or self.noise == "median" else 0
        per_band = sampled * storage.width * 2 * (2 + method._features)
        return Cost(
            per_sample=int((max(arrays, 7) + 1) * storage.width * storage.parts * storage.arrays) + 3,
            looking=survey_bytes(extent, storage),
            reserved=(len(frame.bands) if method._joint else 1) * (per_band + sampled * method._measuring_bytes),
            statistics=len(frame.bands) if method._measures and not method._joint else 1,
            per_statistic=per_band,
        )


def _samples(group: Group, recipe: Recipe, names: Sequence[BandName]) -> list[Sample]:
    columns, found = Columns(group.engine, recipe), _shares_of(group, recipe, names, for_noise=False)
    return [make_sample(columns, name, next(found)) for name in names]


def _shares_of(group: Group, recipe: Recipe, names: Sequence[BandName], for_noise: bool) -> Iterator[list[Share]]:
    """For each band, those of all tiles, from one visit."""
    tiles = group.visit(partial(_shares, recipe, names, for_noise))
    for name in names:
        yield [[x if x is None else group.engine.adopt(x) for x in tile.pop(name)] for tile in tiles if name in tile]


def _shares(recipe: Recipe, names: Sequence[BandName], for_noise: bool, piece: Piece) -> dict:
    return TileBands.of(recipe, piece).shares(names, for_noise)
