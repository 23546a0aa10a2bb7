"""All that was measured, and so all that it takes to denoise any tile by itself, on any engine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuwave._noise import region
from gpuwave._noise.field import NoiseField
from gpuwave._pipeline.conditioning import Conditioning
from gpuwave._pipeline.settings import Settings
from gpuwave._pipeline.tiles import Cutting
from gpuwave._transforms.frames import Frame, Key
from gpuwave._transforms.gains import band_variances, of_channels
from gpuwave.methods._design import Design

BandName = tuple[int, Key]


@dataclass(frozen=True, eq=False)
class Recipe:
    settings: Settings
    conditioning: Conditioning
    frame: Frame
    design: Design | None  # of the default method's own banks
    noise: NoiseField | None  # in the conditioned data's units, `strength` included; None until it is known
    precisions: Sequence[Sequence[np.ndarray]] = ()  # from `Design.precisions`
    # What the method measured. Bands that are missing are measured as they come.
    measured: dict[BandName, Any] = field(default_factory=dict)

    @property
    def bands(self) -> list[BandName]:
        return [(level, key) for level in range(len(self.frame.levels)) for key in self.frame.keys(level)]

    def band_sigma(self, level: int, key: Key) -> np.ndarray:
        """Per item; that of unit white noise where no noise level is known."""
        noise = self.noise or NoiseField.white(np.ones(len(self.conditioning.fill_level)), len(key))
        return np.sqrt(of_channels(band_variances(self.frame, level, noise.spectrum), key))

    @property
    def active(self) -> np.ndarray:
        """Which items have any noise to remove."""
        if self.noise is None:
            return np.ones(len(self.conditioning.fill_level), bool)
        active, colours = self.noise.variances > 0, self.conditioning.colours
        return active.reshape(-1, colours).any(axis=1).repeat(colours) if colours else active


def cuttings(settings: Settings, frame: Frame, design: Design | None, has_gaps: bool) -> list[Cutting]:
    """How each axis may be cut. `has_gaps` is whether any sample may be invalid."""
    extent, last = settings.layout.extent, len(frame.levels) - 1
    gaps = region.reach(len(extent)) if has_gaps else (0,) * len(extent)
    found, spacings, halos = [], frame.spacings(last), design.halos if design else None
    for axis, (length, stride) in enumerate(zip(extent, frame.strides(last), strict=True)):
        # A parent's filters lie within the reach of the next level; neighbours are looked at once.
        halo = frame.reaches[axis] + settings.method.neighbours * spacings[axis] * stride
        if settings.method._uses_parent:
            halo += 2 * spacings[axis] * stride
        halo = (halo if halos is None else halos[axis]) + gaps[axis]
        # A decimated band that wraps lines up with its tiles only if every level halves it exactly.
        misaligned = frame.decimated and frame.wrap and (frame.mode == "periodic" or length % stride != 0)
        alignment = 0 if settings.method._whole or misaligned else stride
        found.append(Cutting(length, -(-halo // stride) * stride, frame.margins[axis], alignment, frame.wrap))
    return found
