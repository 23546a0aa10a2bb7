"""One tile's bands, as a method sees them."""

from collections.abc import Callable, Collection, Iterator, Sequence
from math import prod
from typing import Any, Protocol

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.bands.samples import BandConstants, TileSample, lattice_in, make_sample, on_device
from gpuwave._denoisers.bands.walk import Walk
from gpuwave._denoisers.methods.base import Band
from gpuwave._engines import Engine
from gpuwave._engines.dtypes import is_complex
from gpuwave._pieces.interface import Piece
from gpuwave._pieces.tiles import Tile
from gpuwave._transforms.frames import Key
from gpuwave._types import Array


def _nearest(positions: np.ndarray) -> np.ndarray:
    """The nearest indices. Halves go up, even if rounding has left them a little short."""
    return np.floor(positions + 0.5 + 1e-6).astype(np.int64)


class BandSource(Protocol):
    """Where the bands come from: a `Walk`, or a store of them."""

    def band(self, level: int, key: Key) -> Array:
        """One band."""

    def bands(self, wanted: Collection[BandName]) -> Iterator[tuple[int, Key, Array]]:
        """Some bands, each after its level and its key."""


class TileBands:
    """The bands of one tile, computed on demand. Call `samples` any number of times, then `removed` once.

    A band is named by its `level`, from 0 for the finest, and its `key`: the filter along each axis, with 0 for the
    low-pass. It is (parts, items, ...), where the parts are the real one, any imaginary one, and then those of a clean
    reference, if there is one.
    """

    def __init__(self, recipe: Recipe, engine: Engine, tile: Tile, source: BandSource, parts: int) -> None:
        """Take the bands from `source`, with every sample valid and the noise even. The data have so many `parts`."""
        self._engine = engine
        self._tile = tile
        self._source = source
        self._parts = parts
        self._shape = tuple(span.before + span.stop - span.start + span.after for span in tile)
        self.valid: Array | None = None
        self._relative_sigma: Array | None = None
        self._parents: dict[BandName, Array] = {}  # whitened bands that the next finer level will need
        self.use(recipe)

    @classmethod
    def of(cls, recipe: Recipe, piece: Piece) -> "TileBands":
        """The bands that an earlier visit left with the piece, or else those of its preprocessed data."""
        if piece.cache:
            piece.cache.use(recipe)
            return piece.cache
        engine = piece.engine
        x, valid = recipe.preprocess(piece, recipe.frame.mode)
        parts = 2 if is_complex(engine, piece.data.data.dtype) else 1
        piece.cache = bands = cls(recipe, engine, piece.tile, Walk(engine, recipe.frame, [x]), parts)
        bands.valid = valid
        if (precision := recipe.relative_precision(piece, x, valid)) is not None:
            bands._relative_sigma = engine.pointwise(lambda p: p**-0.5, precision)
        return bands

    def use(self, recipe: Recipe) -> None:
        """Go on with a `recipe` in which more has been measured."""
        self.recipe = recipe
        self._constants = BandConstants(self._engine, recipe)

    def samples(self, names: Sequence[BandName], for_noise: bool) -> dict[BandName, TileSample]:
        """What this tile holds of the samples of some bands.

        Samples `for_noise` have no features, and avoid mirrored borders, where the finest details fade.
        """
        by_band = {
            (level, key): self._tile_sample(self._band(level, key, x)[0], key, for_noise)
            for level, key, x in self._source.bands(names)
        }
        return {name: tile_sample for name, tile_sample in by_band.items() if tile_sample is not None}

    def removed(self, progress: Callable[[float], None]) -> Array:
        """What the method removes from the tile, as (parts, items, ...): the synthesis of what it takes from each band.

        `progress` is called after each band, with that band's fraction of the work.
        """
        leaves = sum(prod(step.channels if step else 1 for step in steps) for steps in self.recipe.frame.levels)

        def leaf(level: int, key: Key, x: Array, coarse: Array | None) -> Array:
            removed = self._removed_for_merging(level, key, x) if any(key) else coarse
            progress(1 / leaves)
            return removed

        assert isinstance(self._source, Walk)
        removed = self._source.removed(leaf)
        self._relative_sigma = None
        return removed

    def removed_from(self, level: int, key: Key) -> Array:
        """What the method removes from one band, as (parts, items, ...)."""
        return self._shrink_band(level, key, self._source.band(level, key))

    def thresholds_of(self, level: int, key: Key) -> tuple[Array, list[Array]]:
        """One band's values as the method sees them, and its threshold or its pair of them."""
        band, _ = self._band(level, key, self._source.band(level, key))
        return band.values, self.recipe.method._threshold_arrays(band, self._measured(band, key))

    def _measured(self, band: Band, key: Key) -> Any:
        """What the method has measured in a band, or else measures now."""
        name = band.level - 1, key
        if name in self.recipe.by_band or not self.recipe.method._measures:
            return on_device(self._engine, self.recipe.by_band.get(name))
        tile_sample = self._tile_sample(band, key, for_noise=False, copy=None)
        assert tile_sample is not None
        return self.recipe.method.measure(make_sample(self._constants, name, [tile_sample]))

    def _removed_for_merging(self, level: int, key: Key, x: Array) -> Any:
        """`_shrink_band`, which the engine may leave to the merge if it is no more than a threshold rule."""
        method = self.recipe.method
        if not method._only_thresholds or method._uses_parent or self._parts > 1 or self._relative_sigma is not None:
            return self._shrink_band(level, key, x)
        band, _ = self._band(level, key, x)
        thresholds = method._lower_and_upper(band, self._measured(band, key))
        return self._engine.removed_for_merging(band.values, band._rule, *thresholds)

    def _shrink_band(self, level: int, key: Key, x: Array) -> Array:
        """What the method removes from the detail band `x`."""
        engine = self._engine
        xp = self._engine.xp
        method = self.recipe.method
        band, relative_sigma = self._band(level, key, x)
        removed = xp.astype(method.removed(band, self._measured(band, key)), x.dtype, copy=False)
        if method._uses_parent and level and key in self.recipe.frame.keys(level - 1):
            self._parents[level, key] = band.values
        if tuple(removed.shape) != tuple(band.values.shape):
            raise ValueError(
                f"method {method!r} returned shape {removed.shape} for a band of shape {band.values.shape}"
            )
        if self._parts == 2:
            return x[:2, ...] * (removed / xp.where(band.values > 0, band.values, xp.ones_like(removed)))
        if relative_sigma is not None:
            removed = engine.pointwise(xp.multiply, removed, relative_sigma)
        return removed[None, ...]

    def _band(self, level: int, key: Key, x: Array) -> tuple[Band, Array | None]:
        """The band `x` as a method sees it, and the relative noise level that was divided out."""
        engine = self._engine
        recipe = self.recipe
        values, relative_sigma = self._whitened(level, key, x)
        column = (-1, *[1] * len(key))
        spacings = [s if recipe.frame.steps(axis) else 0 for axis, s in enumerate(recipe.frame.spacings(level))]
        band = Band(
            values=values,
            sigma=engine.xp.reshape(self._constants.sigma((level, key), x.dtype), column),
            level=level + 1,
            size=prod(recipe.extent),
            _engine=engine,
            _rule=recipe.rule,
            _strength=recipe.strength if recipe.strength_carrier is None else recipe.strength * recipe.strength_carrier,
            _unit=recipe.preprocessing.scales.reshape(column),
            _spacings=tuple(spacings),
            _wrap=recipe.frame.wrap,
            _find_parent=lambda: self._parent(level, key),
            _reference=self._reference(x, values),
        )
        return band, relative_sigma

    def _whitened(self, level: int, key: Key, x: Array) -> tuple[Array, Array | None]:
        """The band's values over their relative noise level, and that level, which is None if the noise is even.

        The values of complex data are magnitudes.
        """
        engine = self._engine
        xp = self._engine.xp
        values = x[0, ...] if self._parts == 1 else engine.pointwise(xp.hypot, x[0, ...], x[1, ...])
        relative_sigma = self._relative_sigma_at(level, key, values.shape[1:])
        if relative_sigma is not None:
            values = engine.pointwise(xp.divide, values, relative_sigma)
        return values, relative_sigma

    def _reference(self, x: Array, values: Array) -> Array | None:
        """The clean band, if there is one; for complex data, its component in the noisy band's phase."""
        xp = self._engine.xp
        if x.shape[0] == self._parts:
            return None
        if self._parts == 1:
            return x[1, ...]
        return xp.sum(x[:2, ...] * x[2:, ...], axis=0) / xp.where(values > 0, values, xp.ones_like(values))

    def _parent(self, level: int, key: Key) -> Array | None:
        """The whitened band of the same orientation one level up, at this band's positions; None if there is none."""
        frame = self.recipe.frame
        if level + 1 == len(frame.levels) or key not in frame.keys(level + 1):
            return None
        parent = self._parents.pop((level + 1, key), None)
        if parent is None:
            parent, _ = self._whitened(level + 1, key, self._source.band(level + 1, key))
        if not frame.decimated:
            return parent
        for axis, count in enumerate(frame.band_shape(self._shape, level)):
            first = frame.centres(level + 1, key, axis, 1)[0]
            stride = frame.strides(level + 1)[axis]
            nearest = _nearest((frame.centres(level, key, axis, count) - first) / stride)
            length = parent.shape[axis + 1]
            nearest = nearest % length if frame.mode == "periodization" else nearest.clip(0, length - 1)
            parent = self._engine.take(parent, nearest, axis + 1)
        return parent

    def _tile_sample(self, band: Band, key: Key, for_noise: bool, copy: bool | None = True) -> TileSample | None:
        """What this tile holds of a band's sample; None if nothing. One that outlives its band needs a `copy`."""
        engine = self._engine
        xp = self._engine.xp
        frame = self.recipe.frame
        level = band.level - 1
        window = lattice_in(self._tile, frame, level, inset=for_noise and not (frame.wrap or frame.decimated))
        if window is None:
            return None
        items = band.values.shape[0]
        valid = self.valid
        if valid is not None:
            index: list[np.ndarray | None] = [None]
            for axis, (span, part) in enumerate(zip(self._tile, window, strict=True)):
                centres = frame.centres(level, key, axis, part.stop)[part] - span.before
                positions = _nearest(centres)
                length = span.stop - span.start
                index.append(positions % length if frame.wrap else positions.clip(0, length - 1))
            valid = xp.reshape(engine.gather(valid, index), (items, -1))
        values = band.values[(slice(None), *window)]
        if copy or valid is not None or not self.recipe.method._measures_windows:
            values = engine.reshape(values, (items, -1), copy)
        return [valid, values, *(() if for_noise else self.recipe.method._features_in(band, window, copy))]

    def _relative_sigma_at(self, level: int, key: Key, shape: tuple[int, ...]) -> Array | None:
        """The relative noise level at the coefficients of a band of `shape`; None if the noise is even."""
        frame = self.recipe.frame
        relative_sigma = self._relative_sigma
        if relative_sigma is None or not frame.decimated:
            return relative_sigma
        for axis, count in enumerate(shape):
            centres = frame.centres(level, key, axis, count)
            length = self._shape[axis]
            positions = (centres % length if frame.wrap else centres).clip(0, length - 1)
            relative_sigma = self._engine.resample(relative_sigma, axis + 1, positions)
        return relative_sigma
