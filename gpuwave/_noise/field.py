"""The noise of a group of items, in the form that the denoisers use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuwave._engines import Engine
from gpuwave._types import Array, DType


@dataclass(frozen=True, eq=False)
class NoiseField:
    """The noise's variance, as the product of a spectrum and a smooth map. All of it lives on the host."""

    spectrum: np.ndarray  # (items, *frequencies); a length of 1 means white along that axis
    levels: np.ndarray | None = None  # (items, *grid), relative; None if even
    centres: tuple[np.ndarray, ...] = ()  # where the grid's points lie along each axis

    @classmethod
    def white(cls, variances: np.ndarray, rank: int) -> "NoiseField":
        return cls(variances.reshape(-1, *[1] * rank))

    @property
    def variances(self) -> np.ndarray:
        return self.spectrum.reshape(len(self.spectrum), -1).mean(axis=1)

    @property
    def correlated(self) -> np.ndarray:
        flat = self.spectrum.reshape(len(self.spectrum), -1)
        return flat.max(axis=1) > flat.min(axis=1)

    def scaled(self, factors: np.ndarray) -> "NoiseField":
        """With each item's standard deviation times its factor."""
        return replace(self, spectrum=self.spectrum * np.square(factors).reshape(-1, *[1] * (self.spectrum.ndim - 1)))

    def of_items(self, items: np.ndarray) -> "NoiseField":
        return replace(self, spectrum=self.spectrum[items], levels=None if self.levels is None else self.levels[items])

    def transposed(self, order: Sequence[int]) -> "NoiseField":
        axes = (0, *(axis + 1 for axis in order))
        if self.levels is None:
            return NoiseField(self.spectrum.transpose(axes))
        return NoiseField(
            self.spectrum.transpose(axes), self.levels.transpose(axes), tuple(self.centres[a] for a in order)
        )

    def local(self, engine: Engine, positions: Sequence[np.ndarray], power: float, dtype: DType) -> Array | None:
        """The map raised to `power`, at the product of `positions`; None if the noise is even."""
        if self.levels is None:
            return None
        local = engine.asarray(self.levels**power, dtype)
        for axis in reversed(range(len(positions))):
            centres = self.centres[axis]
            local = engine.resample(local, axis + 1, np.interp(positions[axis], centres, np.arange(len(centres))))
        return local


def joined(fields: Sequence[NoiseField]) -> NoiseField:
    """The items of several fields of one geometry."""
    frequencies = np.broadcast_shapes(*(field.spectrum.shape[1:] for field in fields))
    spectrum = np.concatenate([np.broadcast_to(f.spectrum, (len(f.spectrum), *frequencies)) for f in fields])
    mapped = next((field for field in fields if field.levels is not None), None)
    if mapped is None:
        return NoiseField(spectrum)
    grid = tuple(map(len, mapped.centres))
    levels = [np.ones((len(f.spectrum), *grid)) if f.levels is None else f.levels for f in fields]
    return NoiseField(spectrum, np.concatenate(levels), mapped.centres)
