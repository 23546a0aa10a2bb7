"""The noise of a group of items, in the form that the denoisers use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.portable.noise import KNOTS
from gpuwave._engines.tuned import cpu_engine
from gpuwave._types import Array, DType


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a lattice, for each item. Between its points they are linear, and beyond them constant."""

    values: Array  # (items, *lattice); on the host, unless they carry a gradient
    centres: tuple[np.ndarray, ...]  # where the points lie along each axis

    def at(self, engine: Engine, positions: Sequence[np.ndarray], dtype: DType) -> Array:
        values = engine.asarray(self.values, dtype) if isinstance(self.values, np.ndarray) else self.values
        for axis in reversed(range(len(positions))):
            centres = self.centres[axis]
            values = engine.resample(values, axis + 1, np.interp(positions[axis], centres, np.arange(len(centres))))
        return values

    def of_items(self, items: np.ndarray) -> "Grid":
        return Grid(self.values[items], self.centres)

    def transposed(self, order: Sequence[int]) -> "Grid":
        return Grid(self.values.transpose(0, *(axis + 1 for axis in order)), tuple(self.centres[a] for a in order))


@dataclass(frozen=True, eq=False)
class Law:
    """The relative variance at each brightness: linear between the knots, and constant beyond them."""

    ranges: np.ndarray  # (items, 2): the lowest knot and the distance to the highest, in the data's units
    factors: np.ndarray  # (items, knots)
    seen: Grid  # the brightness of the data that were measured, from 0 to 1

    def of_items(self, items: np.ndarray) -> "Law":
        return Law(self.ranges[items], self.factors[items], self.seen.of_items(items))

    def as_seen(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        brightness = self.seen.at(cpu_engine(), positions, np.float64)
        return np.array([np.interp(u, KNOTS, factors) for u, factors in zip(brightness, self.factors, strict=True)])


@dataclass(frozen=True, eq=False)
class NoiseField:
    """The noise's variance, as the product of a spectrum, a smooth map and a law. All of it lives on the host."""

    spectrum: np.ndarray  # (items, *frequencies); a length of 1 means white along that axis
    place: Grid | None = None  # relative; None if the variance is the same everywhere
    law: Law | None = None  # None if it is the same at any brightness

    @classmethod
    def white(cls, variances: np.ndarray, rank: int) -> "NoiseField":
        return cls(variances.reshape(-1, *[1] * rank))

    @cached_property
    def variances(self) -> np.ndarray:
        return self.spectrum.reshape(len(self.spectrum), -1).sum(axis=1) / self.spectrum[0].size

    @property
    def correlated(self) -> np.ndarray:
        return _varies(self.spectrum)

    @property
    def has_map(self) -> np.ndarray:
        return _varies(self.place.values) if self.place else np.zeros(len(self.spectrum), bool)

    @property
    def has_law(self) -> np.ndarray:
        return _varies(self.law.factors) if self.law else np.zeros(len(self.spectrum), bool)

    def scaled(self, factors: np.ndarray) -> "NoiseField":
        """With each item's standard deviation times its factor."""
        return replace(self, spectrum=self.spectrum * np.square(factors).reshape(-1, *[1] * (self.spectrum.ndim - 1)))

    def of_items(self, items: np.ndarray) -> "NoiseField":
        place, law = (part and part.of_items(items) for part in (self.place, self.law))
        return NoiseField(self.spectrum[items], place, law)  # type: ignore[arg-type]

    def transposed(self, order: Sequence[int]) -> "NoiseField":
        return NoiseField(
            self.spectrum.transpose(0, *(axis + 1 for axis in order)),
            self.place and self.place.transposed(order),
            self.law and replace(self.law, seen=self.law.seen.transposed(order)),
        )

    def as_seen(self, positions: Sequence[np.ndarray] | None = None) -> Grid | None:
        """The map times the law in the data that were measured: at `positions`, or as finely as it is known."""
        if self.law is None:
            return self.place if positions is None else self.place and Grid(self._place_at(positions), (*positions,))
        positions = self.law.seen.centres if positions is None else positions
        return Grid(self.law.as_seen(positions) * self._place_at(positions), tuple(positions))

    def _place_at(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        return np.ones(()) if self.place is None else self.place.at(cpu_engine(), positions, np.float64)


def _varies(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    return (flat != flat[:, :1]).any(axis=1)


def joined(fields: Sequence[NoiseField]) -> NoiseField:
    """The items of several fields of one geometry."""
    frequencies = np.broadcast_shapes(*(field.spectrum.shape[1:] for field in fields))
    counts = [len(field.spectrum) for field in fields]

    def rows(parts: list[np.ndarray | None]) -> np.ndarray:
        shape = next(part.shape[1:] for part in parts if part is not None)
        return np.concatenate([np.ones((n, *shape)) if p is None else p for p, n in zip(parts, counts, strict=True)])

    def grids(parts: list[Grid | None]) -> Grid:
        return Grid(rows([part.values if part else None for part in parts]), next(filter(None, parts)).centres)

    spectrum = np.concatenate([np.broadcast_to(f.spectrum, (len(f.spectrum), *frequencies)) for f in fields])
    places, laws = [field.place for field in fields], [field.law for field in fields]
    law = None
    if any(laws):
        ranges, factors = (rows([getattr(one, name, None) for one in laws]) for name in ("ranges", "factors"))
        law = Law(ranges, factors, grids([one.seen if one else None for one in laws]))
    return NoiseField(spectrum, grids(places) if any(places) else None, law)
