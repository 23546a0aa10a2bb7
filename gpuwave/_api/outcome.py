"""What a call found and did, for a caller that wants to report it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwave._noise.field import concatenated
from gpuwave._noise.model import NoiseModel, model_of
from gpuwave._pieces.interface import Denoiser
from gpuwave._pieces.runner import Run


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of denoising, and how it came about."""

    result: Any
    asked: Denoiser  # as the arguments described it, before it was adapted to the data
    run: Run

    @property
    def device(self) -> str:
        """Where it ran, as the `device` argument would name it."""
        return self.run.device

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that were transformed."""
        return self.run.denoiser.layout.axes

    @property
    def noise(self) -> NoiseModel | None:
        """The noise that was found, as `noise_found` gives it."""
        return noise_found(self.asked, self.run)


def noise_found(asked: Denoiser, run: Run) -> NoiseModel | None:
    """The noise that a run found, in the data's units and before `strength`.

    It is None if no level was needed, or if it is measured on a cluster.
    """
    fields = [measurement.noise_in_data for measurement in run.measurements]
    if not fields or fields[0] is None:
        return None
    by_group = [measurement.preprocessing for measurement in run.measurements]
    padding = np.concatenate([preprocessing.region.padding.values.ravel() for preprocessing in by_group])
    return model_of(concatenated(fields), run.denoiser.layout, asked.layout.axes, padding, bool(by_group[0].colours))
