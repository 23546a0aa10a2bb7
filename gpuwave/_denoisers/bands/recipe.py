"""The recipe of the papers' denoiser: all that it takes to shrink any tile's bands by itself, on any engine."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuwave._denoisers.measurement import Measurement
from gpuwave._denoisers.methods.base import Method
from gpuwave._noise.field import NoiseField
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.frames import Frame, Key
from gpuwave._types import Array, Shape

BandName = tuple[int, Key]  # its level, 0 being the finest, and its channel along each axis


@dataclass(frozen=True, eq=False)
class Recipe(Measurement):
    """The measurements, with the method and the frame that they were taken for."""

    method: Method
    rule: str
    frame: Frame
    extent: Shape
    # What the method measured. Bands that are missing are measured as they come.
    by_band: dict[BandName, Any] = field(default_factory=dict)

    def band_sigma(self, level: int, key: Key) -> np.ndarray:
        """The noise's standard deviation in a band, for each item; that of unit white noise if no level is known."""
        noise = self.noise or NoiseField.white(np.ones(self.preprocessing.items), len(key))
        variances: Array = band_variances(self.frame, level, noise.spectrum)
        return np.sqrt(variances[:, *key])
