"""The default denoiser: measure the noise, split into undecimated bands, scale each coefficient, and merge.

The noise and the gains both come from small fitted networks; docs/default-method.md describes them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from gpuwave._denoisers import fitted
from gpuwave._denoisers.common import Measured, conditioned, local_precision, places_in_item, subtracted
from gpuwave._engines import Engine
from gpuwave._engines.gain_network import GainArchitecture, dct_stencils
from gpuwave._noise import local, region
from gpuwave._noise.model import NoiseModel, layout_of
from gpuwave._noise.survey import Survey, survey_bytes
from gpuwave._pieces.interface import Cost, Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._pieces.tiles import Cutting
from gpuwave._transforms.band_noise import by_frequency
from gpuwave._transforms.borders import WRAPPING
from gpuwave._types import Array, Shape, Window

# The `Survey.kinship` below which slices are denoised one by one, and below which they count as thick.
UNRELATED, THICK = 0.0, 0.12
_MARGIN = 8  # samples beyond the ends, in the modes that the engines cannot fold by themselves
# By parts. The squares of complex noise vary less, and this gives them the same mean evidence as those of real noise.
_ENERGY = {1: 1.0, 2: 1.16}
_BEYOND_THREE = (3, 1)  # the bank along further axes


@dataclass(frozen=True, eq=False)
class DefaultDenoiser(Denoiser):
    """What ``denoise(x)`` runs."""

    layout: Layout
    storage: Storage
    noise: str | NoiseModel  # "auto", "white" or a model
    strength: float
    mode: str
    thick: bool  # whether neighbouring slices differ far more than neighbouring rows
    known: tuple[Window, Measured] | None = None  # what `suited_to` has measured already

    def suited_to(self, first: Items) -> "DefaultDenoiser":
        """Transforming across unrelated slices would spread each one's edges, so those become items."""
        if len(self.layout.axes) < 3:
            return self
        by_slice = replace(self, layout=replace(self.layout, axes=self.layout.axes[1:]), thick=False)
        if isinstance(self.noise, NoiseModel) and layout_of(self.noise) == by_slice.layout:
            return by_slice
        if isinstance(self.noise, NoiseModel) and self.mode in WRAPPING:
            return self  # The survey's blocks do not move with the data, so a choice by them would depend on the shift.
        survey = self._survey(first)
        if len(self.layout.axes) == 3 and survey.kinship < UNRELATED:
            return by_slice
        return replace(self, thick=self.thick or survey.kinship < THICK, known=(first.window, self._measured(survey)))

    def measure(self, group: Group) -> Measured:
        return self.known[1] if self.known and self.known[0] == group.window else self._measured(self._survey(group))

    def _survey(self, items: Items) -> Survey:
        return Survey(items, self.layout, self.mode, finds_padding=True, thorough=True)

    def _measured(self, survey: Survey) -> Measured:
        noise = survey.noise(self.noise).scaled(np.array(self.strength))
        return Measured(survey.conditioning, noise, self.strength, followed=survey.followed(self.noise, may_vary=True))

    def apply(self, measured: Measured, piece: Piece, advance: Callable[[float], None]) -> Array:
        engine, xp, noise, wrap = piece.engine, piece.engine.xp, measured.noise, self.mode in WRAPPING
        assert noise is not None
        x, valid = conditioned(measured, piece, self.mode)
        relative = local_precision(measured, piece, x)
        advance(0.05)

        def in_volumes(x: Array, spectrum: np.ndarray, share: float) -> Array:
            """What the gains remove along the last three axes."""
            (parts, items), shape = x.shape[:2], (1, 1, *x.shape[2:])[-3:]
            variances = fitted.band_variances(self._design, spectrum.reshape(items, *(1, 1, *spectrum.shape[1:])[-3:]))
            flags = fitted.flags_of(noise, measured.conditioning.colours)
            network = fitted.network_suiting(self._kind, variances, flags, noise.correlated)
            extent, planes = (1, 1, *self.layout.extent)[-3:], np.zeros(1, int)
            if x.ndim > 4:
                planes = places_in_item(piece, x, wrap)[-3].clip(0, extent[0] - 1)
            precision = fitted.precisions(self._design, variances * _ENERGY[parts], planes, extent, wrap)
            volumes = xp.reshape(x, (parts, -1, *shape))
            if (count := volumes.shape[1] // items) > 1:
                network, precision = network.repeated(count), precision.repeat(count, axis=0)
            scale = relative if relative is None else xp.reshape(relative, (-1, *shape))
            removed = engine.removed_by_gains(
                volumes, self._design, network, precision, scale, wrap, lambda done: advance(done * share)
            )
            return xp.reshape(removed, x.shape)

        removed = _band_by_band(engine, in_volumes, x, noise.spectrum, 0.9, wrap)
        x = relative = None
        return subtracted(measured, piece, removed, valid)

    # What the code that runs it needs to know

    @property
    def together(self) -> int:
        return self.layout.channels if self.layout.is_colour else 1

    @property
    def changes_nothing(self) -> bool:
        no_noise = isinstance(self.noise, NoiseModel) and self.noise.sigma == 0
        return no_noise or self.strength == 0 or max(self.layout.extent) < 3

    def reach(self) -> tuple[Cutting, ...]:
        return _cuttings(self._kind, self.layout.extent, self.mode)

    def cost(self, engine: Engine) -> Cost:
        extent, storage, design = self.layout.extent, self.storage, self._design
        held, scratch = engine.gains_memory(design, storage.parts, extent[-1] + 2 * _MARGIN)
        deeper = 1 + 2 * design.radius(0) / (1, 1, *extent)[-3]  # Results spill over the first and the last plane.
        arrays = max(held * deeper + storage.parts * (1 + 3 * max(len(extent) - 3, 0)) + 2, 8 * storage.parts)
        return Cost(
            per_sample=int(arrays * storage.width) + 3,
            looking=survey_bytes(extent, storage),
            reserved=32 * 3 * design.width * design.bands,  # its weights, in a few forms
            shared=scratch * storage.width,
        )

    @cached_property
    def _kind(self) -> str:
        return {1: "signal", 2: "image"}.get(len(self.layout.axes), "stack" if self.thick else "volume")

    @cached_property
    def _design(self) -> GainArchitecture:
        return fitted.DESIGNS[self._kind]


@lru_cache(maxsize=64)
def _cuttings(kind: str, extent: Shape, mode: str) -> tuple[Cutting, ...]:
    rank, wrap = len(extent), mode in WRAPPING
    margin = 0 if wrap or mode == "symmetric" else _MARGIN
    own = (*[_BEYOND_THREE[0] - 1] * rank, *map(fitted.DESIGNS[kind].reach, range(3)))[-rank:]
    halos = map(sum, zip(own, region.reach(rank), local.reach(rank), strict=True))
    return tuple(Cutting(length, halo, margin, 1, wrap) for length, halo in zip(extent, halos, strict=True))


def _band_by_band(
    engine: Engine, in_volumes: Callable[..., Array], x: Array, spectrum: np.ndarray, share: float, wrap: bool
) -> Array:
    """Each axis before the last three is split once, and its bands are denoised as volumes."""
    if spectrum.ndim <= 4:
        return in_volumes(x, spectrum, share)
    (split, merge), axis, total = dct_stencils(_BEYOND_THREE, wrap), x.ndim - spectrum.ndim + 1, None
    gains = by_frequency(np.abs(np.fft.fft(split.taps[:, 0], 256)) ** 2, spectrum.shape[1])
    for channel, gain in enumerate(gains.T):
        (band,) = engine.split(x, axis, split.channels(channel), x.shape[axis])
        band = _band_by_band(engine, in_volumes, band, np.tensordot(spectrum, gain, (1, 0)), share / len(gains.T), wrap)
        band = engine.merge([band], axis, merge.channels(channel), x.shape[axis])
        total = band if total is None else engine.pointwise(engine.xp.add, total, band)
    return total
