"""Turn stored samples into the clean real floats that the engines take, and back."""

from dataclasses import dataclass

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.dtypes import is_complex, is_exact, real_type
from gpuwave._engines.portable.regions import Padding, as_column
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise import region
from gpuwave._pieces.source import Source
from gpuwave._transforms.steps import to_complex
from gpuwave._types import Array, DType


def real_parts(engine: Engine, x: Array, dtype: DType) -> list[Array]:
    xp = engine.xp
    parts = [xp.real(x), xp.imag(x)] if is_complex(engine, x.dtype) else [x]
    return [part if part.dtype == dtype else engine.pointwise(lambda v: xp.astype(v, dtype), part) for part in parts]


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
            [(pixels[:, :3] @ dct_matrix(3)[0])[:, None].repeat(3, axis=1), pixels[:, 3:]], axis=1
        ).ravel()

    def conditioned_ranges(self, ranges: np.ndarray) -> np.ndarray:
        """(low, span) of brightness, from the data's units to the conditioned ones."""
        return (ranges - self.brightness(self.centres)[:, None] * [1, 0]) / self.units[:, None]

    def valid(self, engine: Engine, tile: Source, parts: list[Array]) -> Array | None:
        """None if every sample is valid. Finding that out waits for the device."""
        xp, fence = engine.xp, self.fence
        if fence is None and not is_exact(engine, tile.data.dtype):
            fence = np.full((2, len(self.fill_level)), [[-np.inf], [np.inf]])
        largest = float(xp.finfo(parts[0].dtype).max)
        fence = None if fence is None else fence.clip(-largest, largest)
        mask = None if tile.mask is None else xp.astype(tile.mask, xp.bool, copy=False)
        return engine.valid_samples(parts, mask, fence, self.padding, self.wrap)

    def scaled(self, engine: Engine, parts: list[Array]) -> list[Array]:
        return [engine.rescale(x, centre, self.unit) for x, centre in zip(parts, (self.centre, None), strict=False)]

    def filled(self, engine: Engine, parts: list[Array], valid: Array | None) -> list[Array]:
        if valid is not None:
            levels = [as_column(engine, self.fill_level * (i == 0), x) for i, x in enumerate(parts)]
            if engine.hides_values:
                levels[0] = region.mean_level(engine, parts[0], valid)
            parts = [engine.fill_invalid(x, valid, level, self.wrap) for x, level in zip(parts, levels, strict=True)]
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
        parts = [self._mixed(engine, removed[i, ...], inverse=True) for i in range(removed.shape[0])]
        factor = active * self.units if self.unit is not None or not active.all() else None
        return engine.subtract_where_valid(
            data, parts[0] if len(parts) == 1 else to_complex(engine, *parts), factor, valid
        )

    def _mixed(self, engine: Engine, x: Array, inverse: bool) -> Array:
        """To or from an orthonormal opponent colour space. A fourth channel is left alone."""
        if not self.colours:
            return x
        matrix = np.eye(self.colours)
        matrix[:3, :3] = dct_matrix(3).T if inverse else dct_matrix(3)
        pixels = engine.xp.reshape(x, (x.shape[0] // self.colours, self.colours, -1))
        return engine.xp.reshape(engine.apply_matrix(pixels, matrix, 1), x.shape)
