"""The default denoiser: measure the noise, pick filter banks, and keep each coefficient by the energy around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from gpuwave._denoisers.common import Measured, conditioned, in_item, subtracted
from gpuwave._denoisers.design import REFINED, Design, design_for
from gpuwave._denoisers.walk import Walk
from gpuwave._engines import Engine
from gpuwave._noise import region
from gpuwave._noise.field import NoiseField
from gpuwave._noise.model import NoiseModel
from gpuwave._noise.survey import Survey, survey_bytes
from gpuwave._pieces.interface import Cost, Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._pieces.tiles import Cutting
from gpuwave._transforms.band_noise import of_channels
from gpuwave._transforms.frames import Key
from gpuwave._types import Array, Window

# The least `Survey.stack_gain` at which slices are denoised together, and at which they count as thin.
_RELATED, _CLOSE = 0.06, 0.17
# In a shallow stack most slices lie near an end, so it takes more for joining them to pay.
_SHALLOW, _RELATED_IF_SHALLOW = 16, 0.24
_SIGNAL_RINGS, _PLANE_RINGS = 16, 260  # rows that the CPU kernel keeps


@dataclass(frozen=True, eq=False)
class Levels(Measured):
    """The measurements, and from them the noise level in every band."""

    precisions: Sequence[Sequence[np.ndarray]]


@dataclass(frozen=True, eq=False)
class DefaultDenoiser(Denoiser):
    """What ``denoise(x)`` runs."""

    layout: Layout
    storage: Storage
    noise: str | NoiseModel  # "auto", "white" or a model
    strength: float
    mode: str
    thick: bool  # whether neighbouring slices differ far more than neighbouring rows
    keeps_stacks: bool = False
    known: tuple[Window, Levels] | None = None  # what `suited_to` has measured already

    @property
    def mixes_colours(self) -> bool:
        return self.layout.channels in (3, 4)

    @property
    def together(self) -> int:
        return self.layout.channels if self.mixes_colours else 1

    @property
    def changes_nothing(self) -> bool:
        no_noise = isinstance(self.noise, NoiseModel) and self.noise.sigma == 0
        return no_noise or self.strength == 0 or max(self.layout.extent) < 3

    @cached_property
    def _design(self) -> Design:
        return design_for(self.layout.extent, self.thick, self.mode)

    def suited_to(self, first: Items) -> "DefaultDenoiser":
        """Transforming across unrelated slices would spread each one's edges, so those become items."""
        extent = self.layout.extent
        if self.keeps_stacks or len(extent) < 3 or min(extent[1:]) < 3:
            return self
        survey = self._survey(first)
        noise = survey.noise(self.noise)
        gain = survey.stack_gain(noise)
        if gain < (_RELATED_IF_SHALLOW if extent[0] < _SHALLOW else _RELATED):
            return replace(self, layout=replace(self.layout, axes=self.layout.axes[1:]), thick=False)
        suited = replace(self, thick=self.thick or gain < _CLOSE)
        return replace(suited, known=(first.window, suited._levels(survey, noise)))

    def measure(self, group: Group) -> Levels:
        if self.known and self.known[0] == group.window:
            return self.known[1]
        survey = self._survey(group)
        return self._levels(survey, survey.noise(self.noise))

    def _survey(self, items: Items) -> Survey:
        return Survey(items, self.layout, self.mode, finds_padding=True, mixes_colours=self.mixes_colours)

    def _levels(self, survey: Survey, noise: NoiseField) -> Levels:
        precisions = self._design.precisions(noise, survey.spectrum(noise), self.strength)
        return Levels(survey.conditioning, noise.scaled(np.array(self.strength)), self.strength, precisions)

    def apply(self, measured: Levels, piece: Piece, advance: Callable[[float], None]) -> Array:
        engine, xp, passes = piece.engine, piece.engine.xp, self._design.passes
        x, valid = conditioned(measured, piece, self.mode)
        shape, depth = tuple(x.shape[2:]), max(len(piece.tile) - 2, 0)
        planes = (x.shape[1], prod(shape[:-2]), *(1, *shape)[-2:])
        assert measured.noise is not None
        places = in_item(piece.tile, [np.arange(length, dtype=float) for length in shape], passes[0].frame.wrap)
        local = measured.noise.local(engine, places, -1.0, x.dtype)
        local = None if local is None else xp.reshape(local, planes)
        leaves = sum(prod(s.channels if s else 1 for s in steps[:depth]) for p in passes for steps in p.frame.levels)

        def removed_by(turn: int, holder: list[Array]) -> Array:
            def in_planes(level: int, key: Key, band: Array, coarse: Array | None) -> Array:
                precision = of_channels(measured.precisions[turn][level], key)
                precision = engine.asarray(precision.reshape(len(precision), -1, precision.shape[-1]), band.dtype)
                stacked, coarse = (None if a is None else xp.reshape(a, (-1, *planes)) for a in (band, coarse))
                step = passes[turn].steps[level]
                removed = engine.removed_in_planes(stacked, step, precision, local, coarse, not any(key))
                advance(1 / leaves)
                return xp.reshape(removed, (-1, *band.shape[1:]))

            return Walk(engine, passes[turn].frame, holder, keep_parents=False).removed(in_planes, depth)

        holder = [x]
        x = x if len(passes) > 1 else None
        removed = removed_by(0, holder)
        if len(passes) > 1:  # A Wiener filter, guided by the first result.
            holder = [xp.concat([x, engine.pointwise(xp.subtract, x, removed)])]
            del x
            removed = engine.pointwise(lambda first, more: first + REFINED * more, removed, removed_by(1, holder))
        local = None
        return subtracted(measured, piece, removed, valid)

    def reach(self) -> tuple[Cutting, ...]:
        extent, frame = self.layout.extent, self._design.frame
        halos = (halo + gaps for halo, gaps in zip(self._design.halos, region.reach(len(extent)), strict=True))
        return tuple(Cutting(*sizes, 1, frame.wrap) for sizes in zip(extent, halos, frame.margins, strict=True))

    def cost(self, engine: Engine) -> Cost:
        extent, storage = self.layout.extent, self.storage
        arrays: float = len(self._design.frame.levels) + 3 + 3 * max(len(extent) - 2, 0)
        arrays += engine.temporaries if storage.parts == 1 else 12
        arrays += _SIGNAL_RINGS if len(extent) == 1 else _PLANE_RINGS / min(prod(extent[:-1]), 128)
        return Cost(
            per_sample=int((max(arrays, 7) + 1) * storage.width * storage.parts) + 3,
            looking=survey_bytes(extent, storage),
            # A signal is a single row, which must fit the cache.
            largest_tile=engine.group_size >> 5 if len(extent) == 1 else 1 << 62,
        )
