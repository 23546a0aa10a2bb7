"""The noise model of a group of items, in the form that the denoisers use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuwave._engines.portable.noise import KNOTS, NoisePrimitives
from gpuwave._engines.tuned import cpu_engine
from gpuwave._types import Array, DType


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a lattice, for each item. Between its points they are linear, and beyond them constant."""

    values: Array  # (items, *lattice); on the host, unless they carry a gradient
    centres: tuple[np.ndarray, ...]  # where in the item the points lie along each axis, in samples

    def at(self, engine: NoisePrimitives, positions: Sequence[np.ndarray], dtype: DType) -> Array:
        """The values at `positions` along the first axes, interpolated on the engine's device."""
        values = engine.asarray(self.values, dtype) if isinstance(self.values, np.ndarray) else self.values
        for axis in reversed(range(len(positions))):
            centres = self.centres[axis]
            values = engine.resample(values, axis + 1, np.interp(positions[axis], centres, np.arange(len(centres))))
        return values

    def reciprocal(self) -> "Grid":
        """1 over each value."""
        return Grid(1 / self.values, self.centres)

    def of_items(self, items: np.ndarray) -> "Grid":
        """That of the items with these indices."""
        return Grid(self.values[items], self.centres)

    def transposed(self, order: Sequence[int]) -> "Grid":
        """With the items' axes in this order."""
        return Grid(self.values.transpose(0, *(axis + 1 for axis in order)), tuple(self.centres[a] for a in order))


@dataclass(frozen=True, eq=False)
class NoiseLevelFunction:
    """The relative noise variance at each brightness: linear between the `KNOTS`, and constant beyond them."""

    ranges: np.ndarray  # (items, 2): the lowest knot and the distance to the highest, in the data's units
    factors: np.ndarray  # (items, knots)
    brightness: Grid  # that of the data that were measured, from 0 to 1

    def of_items(self, items: np.ndarray) -> "NoiseLevelFunction":
        """That of the items with these indices."""
        return NoiseLevelFunction(self.ranges[items], self.factors[items], self.brightness.of_items(items))

    def in_measured_data(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Its factors at `positions` along each axis of the data that were measured, as (items, ...)."""
        brightness = self.brightness.at(cpu_engine(), positions, np.float64)
        return np.array([np.interp(b, KNOTS, factors) for b, factors in zip(brightness, self.factors, strict=True)])


@dataclass(frozen=True, eq=False)
class NoiseField:
    """The noise's variance, as the product of a noise power spectrum, a noise map and a noise level function.

    All of it lives on the host.
    """

    spectrum: np.ndarray  # (items, *frequencies): the variance of DCT coefficients; a length of 1 means white
    noise_map: Grid | None = None  # relative; None if the variance is the same everywhere
    level_function: NoiseLevelFunction | None = None  # None if it is the same at any brightness

    @classmethod
    def white(cls, variances: np.ndarray, rank: int) -> "NoiseField":
        """White, even noise, with one variance for each item of `rank` axes."""
        return cls(variances.reshape(-1, *[1] * rank))

    @cached_property
    def variances(self) -> np.ndarray:
        """Each item's variance where the map and the level function are 1: the mean of its spectrum."""
        return self.spectrum.reshape(len(self.spectrum), -1).sum(axis=1) / self.spectrum[0].size

    @property
    def is_correlated(self) -> np.ndarray:
        """For each item, whether its spectrum is not flat."""
        return _varies(self.spectrum)

    @property
    def grain(self) -> np.ndarray:
        """For each item, the sigma in samples of the Gaussian blur that correlates neighbours as its noise does.

        It is measured in the plane, and is 0 for white noise.
        """
        in_plane = range(1, self.spectrum.ndim)[-2:]
        covariance = np.zeros(len(self.spectrum))
        for axis in in_plane:
            along = np.moveaxis(self.spectrum, axis, -1)
            frequencies = np.pi * (np.arange(along.shape[-1]) + 0.5) / along.shape[-1]
            covariance += (along * np.cos(frequencies)).reshape(len(along), -1).mean(axis=1) / len(in_plane)
        is_positive = self.is_correlated & (covariance > 0)
        correlation = np.where(is_positive, covariance, 1) / np.where(is_positive, self.variances, 2)
        return is_positive * np.sqrt(-0.25 / np.log(correlation))

    @property
    def has_map(self) -> np.ndarray:
        """For each item, whether its noise map is not flat."""
        return _varies(self.noise_map.values) if self.noise_map else np.zeros(len(self.spectrum), bool)

    @property
    def is_signal_dependent(self) -> np.ndarray:
        """For each item, whether its noise level function is not flat."""
        return _varies(self.level_function.factors) if self.level_function else np.zeros(len(self.spectrum), bool)

    def scaled(self, factors: np.ndarray) -> "NoiseField":
        """With each item's standard deviation times its factor."""
        column = np.square(factors).reshape(-1, *[1] * (self.spectrum.ndim - 1))
        return NoiseField(self.spectrum * column, self.noise_map, self.level_function)

    def of_items(self, items: np.ndarray) -> "NoiseField":
        """That of the items with these indices."""
        noise_map = self.noise_map and self.noise_map.of_items(items)
        level_function = self.level_function and self.level_function.of_items(items)
        return NoiseField(self.spectrum[items], noise_map, level_function)

    def transposed(self, order: Sequence[int]) -> "NoiseField":
        """With the items' axes in this order."""
        function = self.level_function
        return NoiseField(
            self.spectrum.transpose(0, *(axis + 1 for axis in order)),
            self.noise_map and self.noise_map.transposed(order),
            function and replace(function, brightness=function.brightness.transposed(order)),
        )

    def relative_variance(self, positions: Sequence[np.ndarray] | None = None) -> Grid | None:
        """The map times the level function, in the data that were measured; None if the noise is even.

        It is given at `positions` along each axis, or else as finely as it is known.
        """
        if self.level_function is None:
            if positions is None or self.noise_map is None:
                return self.noise_map
            return Grid(self._map_at(positions), tuple(positions))
        if positions is None:
            positions = self.level_function.brightness.centres
        return Grid(self.level_function.in_measured_data(positions) * self._map_at(positions), tuple(positions))

    def relative_variance_by_item(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """`relative_variance` at `positions`, as (items, points); or ones, as (items, 1), if the noise is even."""
        relative = self.relative_variance(positions)
        items = len(self.spectrum)
        return np.ones((items, 1)) if relative is None else relative.values.reshape(items, -1)

    def _map_at(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The noise map at `positions` along each axis, or 1 if there is none."""
        if self.noise_map is None:
            return np.ones(())
        if positions is self.noise_map.centres:
            return self.noise_map.values
        return self.noise_map.at(cpu_engine(), positions, np.float64)


def _varies(values: np.ndarray) -> np.ndarray:
    """For each item of (items, ...) values, whether any two differ."""
    flat = values.reshape(len(values), -1)
    return (flat != flat[:, :1]).any(axis=1) if flat.shape[1] > 1 else np.zeros(len(flat), bool)


def concatenated(fields: Sequence[NoiseField]) -> NoiseField:
    """One field with the items of several that were measured on the same lattice. Ones stand in for what some lack."""
    counts = [len(field.spectrum) for field in fields]

    def rows(parts: list[np.ndarray | None]) -> np.ndarray:
        shape = next(part.shape[1:] for part in parts if part is not None)
        return np.concatenate([np.ones((n, *shape)) if p is None else p for p, n in zip(parts, counts, strict=True)])

    def grids(parts: list[Grid | None]) -> Grid:
        return Grid(rows([part.values if part else None for part in parts]), next(filter(None, parts)).centres)

    frequencies = np.broadcast_shapes(*(field.spectrum.shape[1:] for field in fields))
    spectrum = np.concatenate([np.broadcast_to(f.spectrum, (len(f.spectrum), *frequencies)) for f in fields])
    maps = [field.noise_map for field in fields]
    functions = [field.level_function for field in fields]
    level_function = None
    if any(functions):
        level_function = NoiseLevelFunction(
            ranges=rows([function.ranges if function else None for function in functions]),
            factors=rows([function.factors if function else None for function in functions]),
            brightness=grids([function.brightness if function else None for function in functions]),
        )
    return NoiseField(spectrum, grids(maps) if any(maps) else None, level_function)
