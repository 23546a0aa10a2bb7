"""Turn stored samples into the clean real floats that the engines take, and back."""

from dataclasses import dataclass
from functools import reduce
from operator import and_

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.dtypes import is_complex, is_exact, real_type, result_type
from gpuwave._engines.stencil import cosines
from gpuwave._noise import region
from gpuwave._noise.region import Padding, as_column
from gpuwave._pieces.source import Source
from gpuwave._transforms.steps import to_complex
from gpuwave._types import Array, DType


def real_parts(engine: Engine, x: Array, dtype: DType) -> list[Array]:
    xp = engine.xp
    parts = [xp.real(x), xp.imag(x)] if is_complex(engine, x.dtype) else [x]
    return [part if part.dtype == dtype else engine.pointwise(lambda v: xp.astype(v, dtype), part) for part in parts]


def present(engine: Engine, tile: Source, parts: list[Array], fence: np.ndarray | None) -> Array | None:
    """Where the data are finite, within the fence and not masked out; None if that is known to be everywhere."""
    xp = engine.xp
    tests = [] if tile.mask is None else [xp.astype(tile.mask, xp.bool, copy=False)]
    if fence is not None:
        largest = float(xp.finfo(parts[0].dtype).max)
        low, high = (as_column(engine, limit, parts[0]) for limit in fence.clip(-largest, largest))
        tests += [engine.pointwise(lambda x, low, high: (x >= low) & (x <= high), x, low, high) for x in parts]
    elif not is_exact(engine, tile.data.dtype):
        tests.append(engine.pointwise(xp.isfinite, tile.data))
    return reduce(and_, tests) if tests else None


@dataclass(frozen=True, eq=False)
class Conditioning:
    """What is done to each item's samples. The arrays are on the host, one entry per item."""

    centre: np.ndarray | None  # subtracted, where an offset would swamp the variation in rounding
    unit: np.ndarray | None  # a power of two to divide by, where powers of the values would leave float32
    padding: Padding
    fence: np.ndarray | None  # (2, items): samples beyond these limits are set aside, as missing ones are
    fill_level: np.ndarray
    colours: int  # the channels of each pixel if they are to be decorrelated, else 0
    wrap: bool

    @property
    def units(self) -> np.ndarray:
        return np.ones(len(self.fill_level)) if self.unit is None else self.unit

    @property
    def centres(self) -> np.ndarray:
        return np.zeros(len(self.fill_level)) if self.centre is None else self.centre

    def brightness(self, values: np.ndarray) -> np.ndarray:
        """For one value in each item, the brightness that each item's noise follows."""
        if not self.colours:
            return values
        pixels = values.reshape(-1, self.colours)
        return np.concatenate(
            [(pixels[:, :3] @ cosines(3)[0])[:, None].repeat(3, axis=1), pixels[:, 3:]], axis=1
        ).ravel()

    def conditioned_ranges(self, ranges: np.ndarray) -> np.ndarray:
        """(low, span) of brightness, from the data's units to the conditioned ones."""
        return (ranges - self.brightness(self.centres)[:, None] * [1, 0]) / self.units[:, None]

    def valid(self, engine: Engine, tile: Source, parts: list[Array]) -> Array | None:
        """None if every sample is valid. Finding that out waits for the device."""
        valid = present(engine, tile, parts, self.fence)
        covered = self.padding.covers(engine, parts[0], self.wrap)
        if covered is not None:
            covered = covered if len(parts) == 1 else covered & (parts[1] == 0)
            valid = ~covered if valid is None else engine.pointwise(lambda ok, pad: ok & ~pad, valid, covered)
        return None if valid is None or (not engine.opaque and bool(engine.xp.all(valid))) else valid

    def scaled(self, engine: Engine, parts: list[Array]) -> list[Array]:
        if self.centre is not None:
            parts = [
                engine.pointwise(engine.xp.subtract, parts[0], as_column(engine, self.centre, parts[0])),
                *parts[1:],
            ]
        if self.unit is not None:
            parts = [engine.pointwise(engine.xp.divide, x, as_column(engine, self.unit, x)) for x in parts]
        return parts

    def filled(self, engine: Engine, parts: list[Array], valid: Array | None) -> list[Array]:
        if valid is not None:
            levels = [as_column(engine, level, parts[0]) for level in (self.fill_level, 0 * self.fill_level)]
            if engine.opaque:
                levels[0] = region.mean_level(engine, parts[0], valid)
            parts = [region.fill(engine, x, valid, level, self.wrap) for x, level in zip(parts, levels, strict=False)]
        return [self._mixed(engine, x, inverse=False) for x in parts]

    def prepare(self, engine: Engine, tile: Source) -> tuple[Array, Array | None]:
        """The tile as (parts, items, ...), the reference's parts after the data's; and its valid region."""
        xp, dtype = engine.xp, real_type(engine, tile.data.dtype, short_integers_single=True)
        parts = real_parts(engine, tile.data, dtype)
        valid = self.valid(engine, tile, parts)
        parts = self.filled(engine, self.scaled(engine, parts), valid)
        if tile.reference is not None:
            clean = [*real_parts(engine, tile.reference, dtype), xp.zeros_like(parts[0])][: len(parts)]
            parts += self.filled(engine, self.scaled(engine, clean), valid)
        return (parts[0][None, ...] if len(parts) == 1 else xp.stack(parts)), valid

    def restore(self, engine: Engine, data: Array, removed: Array, valid: Array | None, active: np.ndarray) -> Array:
        """Subtract what was removed from the data as they were stored. Items that are not `active` stay."""
        xp, dtype = engine.xp, result_type(engine, data.dtype)
        parts = [self._mixed(engine, removed[i, ...], inverse=True) for i in range(removed.shape[0])]
        if self.unit is not None or not active.all():
            factor = as_column(engine, active * self.units, parts[0])
            parts = [engine.pointwise(xp.multiply, part, factor) for part in parts]
        change, zero = parts[0] if len(parts) == 1 else to_complex(engine, *parts), engine.asarray(0, dtype)
        if valid is None:
            return engine.pointwise(lambda x, r: xp.astype(x, dtype, copy=False) - r, data, change)
        return engine.pointwise(
            lambda x, r, ok: xp.astype(x, dtype, copy=False) - xp.where(ok, r, zero), data, change, valid
        )

    def _mixed(self, engine: Engine, x: Array, inverse: bool) -> Array:
        """To or from an orthonormal opponent colour space. A fourth channel is left alone."""
        if not self.colours:
            return x
        matrix = np.eye(self.colours)
        matrix[:3, :3] = cosines(3).T if inverse else cosines(3)
        pixels = engine.xp.reshape(x, (x.shape[0] // self.colours, self.colours, -1))
        return engine.xp.reshape(engine.apply_matrix(pixels, matrix, 1), x.shape)
