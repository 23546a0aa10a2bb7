"""All that it takes to shrink any tile's bands by itself, on any engine."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuwave._denoisers.common import Measured
from gpuwave._denoisers.methods.base import Method
from gpuwave._noise.field import NoiseField
from gpuwave._transforms.band_noise import band_variances, of_channels
from gpuwave._transforms.frames import Frame, Key
from gpuwave._types import Shape

BandName = tuple[int, Key]


@dataclass(frozen=True, eq=False)
class Recipe(Measured):
    """The measurements, with the method and the frame that they were taken for."""

    method: Method
    rule: str
    frame: Frame
    extent: Shape
    # What the method measured. Bands that are missing are measured as they come.
    by_band: dict[BandName, Any] = field(default_factory=dict)

    def band_sigma(self, level: int, key: Key) -> np.ndarray:
        """Per item; that of unit white noise where no noise level is known."""
        noise = self.noise or NoiseField.white(np.ones(len(self.conditioning.fill_level)), len(key))
        return np.sqrt(of_channels(band_variances(self.frame, level, noise.spectrum), key))
