"""A simulated example: what an instrument gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from gpuwave._types import Shape
from training.sources import Sources


@dataclass(frozen=True, eq=False)
class Example:
    """Two noisy realisations of one scene, their expected value, and the truth about their noise."""

    noisy: np.ndarray  # (2, ...); colour has its channels next
    clean: np.ndarray
    correlated: bool = False
    uneven: bool = False  # whether the noise has a map
    signal_dependent: bool = False
    thick: bool = False  # whether slices lie much further apart than rows
    colour: bool = False

    def through(self, step: Callable[[np.ndarray], np.ndarray]) -> "Example":
        """The example after a processing `step`, which each realisation and the clean scene go through alike."""
        return replace(self, noisy=np.array([step(realisation) for realisation in self.noisy]), clean=step(self.clean))


# Simulates an example of the given shape.
Instrument = Callable[[Sources, Generator, Shape], Example]
