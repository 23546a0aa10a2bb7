"""Step 2, continued: turn stored samples into the well-scaled, gap-free real floats that the engines take, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuwave._engines import ArrayPrimitives, Engine
from gpuwave._engines.dtypes import is_complex, real_type
from gpuwave._engines.portable.regions import RegionPrimitives, as_column
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise.valid_region import ValidRegion
from gpuwave._pieces.source import Source
from gpuwave._transforms.steps import to_complex
from gpuwave._types import Array, DType

_LARGE_OFFSET = 16  # times half the range: from there on, an offset costs four of a float's bits, and is subtracted
# Magnitudes whose fourth powers, and those of their noise, fit single precision. Others are scaled.
_LEAST_MAGNITUDE = 2.0**-8
_GREATEST_MAGNITUDE = 2.0**17


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """What is done to the samples of some items before any transform. Arrays are on the host, one entry per item."""

    region: ValidRegion
    offset: np.ndarray | None  # subtracted from the real part, where it would swamp the variation in rounding
    scale: np.ndarray | None  # a power of two to divide by, where powers of the values would leave single precision
    fill_level: np.ndarray  # what invalid samples fade to, after the offset and the scale
    colours: int  # how many consecutive items are the channels of one picture, if they are to be decorrelated; else 0
    narrows: bool = False  # whether doubles go on in single precision, once the offset and the scale are off

    @property
    def items(self) -> int:
        """How many items there are."""
        return len(self.fill_level)

    @cached_property
    def scales(self) -> np.ndarray:
        """`scale`, or ones: the size in the data of one preprocessed unit."""
        return np.ones(self.items) if self.scale is None else self.scale

    @cached_property
    def offsets(self) -> np.ndarray:
        """`offset`, or zeros."""
        return np.zeros(self.items) if self.offset is None else self.offset

    def prepare(self, engine: Engine, tile: Source) -> tuple[Array, Array | None]:
        """The preprocessed tile as (parts, items, ...), and the mask of its valid samples, or None if all are.

        The parts of a clean reference follow those of the data.
        """
        xp = engine.xp
        dtype = real_type(engine, tile.data.dtype, short_integers_single=True)
        parts = real_parts(engine, tile.data, dtype)
        valid = self.region.mask(engine, tile, parts)
        parts = self.filled(engine, self.rescaled(engine, parts), valid, self.region.wrap)
        if tile.reference is not None:
            clean = [*real_parts(engine, tile.reference, dtype), xp.zeros_like(parts[0])][: len(parts)]
            parts += self.filled(engine, self.rescaled(engine, clean), valid, self.region.wrap)
        return (parts[0][None, ...] if len(parts) == 1 else xp.stack(parts)), valid

    def restore(self, engine: Engine, data: Array, removed: Array, valid: Array | None, active: np.ndarray) -> Array:
        """The `data` as they were stored, less what was `removed` from their preprocessed (parts, items, ...).

        Invalid samples stay as they are, and so do items that are not `active`.
        """
        parts = [self._rotate_colours(engine, removed[i, ...], inverse=True) for i in range(removed.shape[0])]
        change = parts[0] if len(parts) == 1 else to_complex(engine, *parts)
        factor = active * self.scales if self.scale is not None or not active.all() else None
        return engine.subtract_where_valid(data, change, factor, valid)

    def rescaled(self, engine: RegionPrimitives, parts: list[Array]) -> list[Array]:
        """The (items, ...) `parts` over each item's scale, with its offset first taken from the real part."""
        offsets = self.offset, None
        return [self.narrowed(engine, engine.rescale(x, offsets[i], self.scale)) for i, x in enumerate(parts)]

    def narrowed(self, engine: ArrayPrimitives, x: Array) -> Array:
        """Rescaled floats in the type that is computed in. Only invalid ones can overflow, and they are replaced."""
        if not self.narrows:
            return x

        def as_single(values: Array) -> Array:
            with np.errstate(over="ignore"):
                return engine.xp.astype(values, engine.xp.float32)

        return engine.pointwise(as_single, x)

    def filled(self, engine: Engine, parts: list[Array], valid: Array | None, wrap: bool) -> list[Array]:
        """`parts` that were `rescaled` already, with their invalid samples filled and their colours decorrelated."""
        if valid is not None:
            levels = [as_column(engine, self.fill_level * (i == 0), x) for i, x in enumerate(parts)]
            if engine.hides_values:  # The host could not measure a level.
                levels[0] = _mean_of_valid(engine, parts[0], valid)
            parts = [engine.fill_invalid(x, valid, level, wrap) for x, level in zip(parts, levels, strict=True)]
        return [self._rotate_colours(engine, x, inverse=False) for x in parts]

    def as_brightness(self, values: np.ndarray) -> np.ndarray:
        """From one value in each item, the brightness that each item's noise follows: for colour, the luminance."""
        if not self.colours:
            return values
        pixels = values.reshape(-1, self.colours)
        luminance = pixels[:, :3] @ dct_matrix(3)[0]
        return np.concatenate([luminance[:, None].repeat(3, axis=1), pixels[:, 3:]], axis=1).ravel()

    def brightness_of(self, engine: ArrayPrimitives, x: Array) -> Array:
        """`as_brightness` for preprocessed (items, ...) samples, where the luminance is the first of three channels."""
        if not self.colours:
            return x
        item = np.arange(x.shape[0])
        channel = item % self.colours
        return engine.take(x, np.where(channel < 3, item - channel, item), 0)

    def rescale_ranges(self, ranges: np.ndarray) -> np.ndarray:
        """(items, 2) of the darkest brightness and its span, from the data's units to the preprocessed ones."""
        if self.offset is None and self.scale is None:
            return ranges
        return (ranges - self.as_brightness(self.offsets)[:, None] * [1, 0]) / self.scales[:, None]

    def _rotate_colours(self, engine: Engine, x: Array, inverse: bool) -> Array:
        """To or from an orthonormal opponent colour space. A fourth channel is left alone."""
        if not self.colours:
            return x
        matrix = np.eye(self.colours)
        matrix[:3, :3] = dct_matrix(3).T if inverse else dct_matrix(3)
        pixels = engine.xp.reshape(x, (x.shape[0] // self.colours, self.colours, -1))
        return engine.xp.reshape(engine.apply_matrix(pixels, matrix, 1), x.shape)


def real_parts(engine: ArrayPrimitives, x: Array, dtype: DType) -> list[Array]:
    """`x` as floats of `dtype`: one array, or the real and the imaginary part."""
    xp = engine.xp
    parts = [xp.real(x), xp.imag(x)] if is_complex(engine, x.dtype) else [x]
    return [part if part.dtype == dtype else engine.pointwise(lambda v: xp.astype(v, dtype), part) for part in parts]


def choose_scaling(extremes: np.ndarray, colours: int, may_offset: bool) -> tuple[np.ndarray | None, np.ndarray | None]:
    """`Preprocessing`'s offset and scale, for values with these `extremes`, which are (parts, 2, items).

    Either is None if no item needs it, as is usual. The channels of a colour picture share their scale.
    """
    low, high = extremes[0]
    needs_offset = may_offset & (abs(low / 2 + high / 2) > _LARGE_OFFSET * (high / 2 - low / 2))
    offset = np.where(needs_offset, high, 0.0)  # A value of the data, which their type holds exactly.
    imaginary = np.abs(extremes[1:]).max(axis=(0, 1), initial=0)
    magnitude = np.maximum.reduce([abs(low - offset), abs(high - offset), imaginary])
    if colours:
        magnitude = magnitude.reshape(-1, colours).max(axis=1).repeat(colours)
    needs_scale = (magnitude > 0) & ((magnitude < _LEAST_MAGNITUDE) | (magnitude > _GREATEST_MAGNITUDE))
    scale = np.where(needs_scale, np.ldexp(1.0, np.frexp(magnitude)[1] - 1), 1.0) if needs_scale.any() else None
    return offset if needs_offset.any() else None, scale


def boundary_level(engine: RegionPrimitives, blocks: Array, valid: Array) -> np.ndarray:
    """For each item, the mean of the valid samples beside invalid ones; NaN if there are none.

    `blocks` and `valid` are (items, blocks, layers, rows, columns).
    """
    if blocks.shape[4] == 1:
        return np.full(blocks.shape[0], np.nan)
    total, count = engine.boundary_sums(blocks, valid)
    return total / np.where(count > 0, count, np.nan)


def _mean_of_valid(engine: ArrayPrimitives, x: Array, valid: Array) -> Array:
    """The mean of each item's valid samples, as a column on the device; 0 if it has none."""
    xp = engine.xp
    axes = tuple(range(1, x.ndim))
    total = xp.sum(xp.where(valid, x, 0.0), axis=axes, keepdims=True)
    count = xp.sum(xp.astype(valid, x.dtype), axis=axes, keepdims=True)
    return total / (count + 1e-9)
