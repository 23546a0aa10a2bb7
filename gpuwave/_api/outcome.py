"""What a call found and did, for a caller that wants to report it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwave._noise.field import joined
from gpuwave._noise.model import NoiseModel, model_of
from gpuwave._pieces.interface import Denoiser
from gpuwave._pieces.running import Run


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of denoising, and how it came about."""

    result: Any
    asked: Denoiser
    run: Run

    @property
    def device(self) -> str:
        return self.run.place

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that were transformed."""
        return self.run.denoiser.layout.axes

    @property
    def noise(self) -> NoiseModel | None:
        return noise_found(self.asked, self.run)


def noise_found(asked: Denoiser, run: Run) -> NoiseModel | None:
    """In the data's units, before `strength`; None if no level was needed, or if it is measured on a cluster."""
    fields = [measured.noise_in_data for measured in run.measurements]
    if not fields or fields[0] is None:
        return None
    padding = np.concatenate([measured.conditioning.padding.values.ravel() for measured in run.measurements])
    return model_of(
        joined(fields), run.denoiser.layout, asked.layout.axes, padding, bool(run.measurements[0].conditioning.colours)
    )
