"""What an instrument gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from gpuwave._types import Shape
from training.sources import Sources


@dataclass(frozen=True, eq=False)
class Recording:
    """Two takes of one scene, their expected value, and the truth about their noise."""

    takes: np.ndarray  # (2, ...); colour has its channels next
    clean: np.ndarray
    correlated: bool = False
    uneven: bool = False
    follows_brightness: bool = False
    thick: bool = False
    colour: bool = False

    def through(self, step: Callable[[np.ndarray], np.ndarray]) -> "Recording":
        return replace(self, takes=np.array([step(take) for take in self.takes]), clean=step(self.clean))


Instrument = Callable[[Sources, Generator, Shape], Recording]
