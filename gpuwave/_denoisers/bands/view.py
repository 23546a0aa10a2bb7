"""One tile's bands, as a method sees them."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.bands.samples import Columns, Share, lattice_in, make_sample, on_device
from gpuwave._denoisers.bands.walk import Walk
from gpuwave._denoisers.common import conditioned, local_precision
from gpuwave._denoisers.methods.base import Band
from gpuwave._engines.dtypes import is_complex
from gpuwave._pieces.interface import Piece
from gpuwave._transforms.frames import Key
from gpuwave._types import Array


class TileBands:
    """The bands of one tile, computed on demand. Call `shares` any number of times, then `removed` once."""

    _columns: Columns

    def __init__(self, recipe: Recipe, piece: Piece) -> None:
        self.recipe, self._engine, self._tile = recipe, piece.engine, piece.tile
        self._parts = 2 if is_complex(piece.engine, piece.data.data.dtype) else 1
        x, self.valid = conditioned(recipe, piece, recipe.frame.mode)
        self._shape, precision = tuple(x.shape[2:]), local_precision(recipe, piece, x)
        self._local = precision if precision is None else piece.engine.pointwise(lambda p: p**-0.5, precision)
        self._walk = Walk(piece.engine, recipe.frame, [x], recipe.method._uses_parent)

    @classmethod
    def of(cls, recipe: Recipe, piece: Piece) -> "TileBands":
        """Those that an earlier visit left with the piece, or new ones."""
        piece.kept = piece.kept or cls(recipe, piece)
        piece.kept.recipe, piece.kept._columns = recipe, Columns(piece.engine, recipe)
        return piece.kept

    def shares(self, names: Sequence[BandName], for_noise: bool) -> dict[BandName, Share]:
        """Those `for_noise` have no features, and avoid mirrored borders, where the finest details fade."""
        found = {
            (level, key): self._share(self._band(level, key, x)[0], key, for_noise)
            for level, key, x in self._walk.bands(names)
        }
        return {name: share for name, share in found.items() if share is not None}

    def removed(self, advance: Callable[[float], None]) -> Array:
        """Split, let the method take the noise out of each band, and merge what it took."""
        leaves = sum(prod(step.channels if step else 1 for step in steps) for steps in self.recipe.frame.levels)

        def leaf(level: int, key: Key, x: Array, coarse: Array | None) -> Array:
            removed = self._shrink_band(level, key, x, coarse)
            advance(1 / leaves)
            return removed

        removed = self._walk.removed(leaf)
        self._local = None
        return removed

    def _shrink_band(self, level: int, key: Key, x: Array, coarse: Array | None) -> Array:
        if not any(key):
            return coarse
        engine, xp, method = self._engine, self._engine.xp, self.recipe.method
        band, local = self._band(level, key, x)
        measured = on_device(engine, self.recipe.by_band.get((level, key)))
        if method._measures and (level, key) not in self.recipe.by_band:
            share = self._share(band, key, for_noise=False, copy=None)
            assert share is not None
            measured = method.measure(make_sample(self._columns, (level, key), [share]))
        removed = xp.astype(method.removed(band, measured), x.dtype, copy=False)
        if tuple(removed.shape) != tuple(band.values.shape):
            raise ValueError(
                f"method {method!r} returned shape {removed.shape} for a band of shape {band.values.shape}"
            )
        if self._parts == 2:
            return x[:2, ...] * (removed / xp.where(band.values > 0, band.values, xp.ones_like(removed)))
        return (removed if local is None else engine.pointwise(xp.multiply, removed, local))[None, ...]

    def _band(self, level: int, key: Key, x: Array) -> tuple[Band, Array | None]:
        """The band as a method sees it, and the local noise level that was divided out."""
        engine, recipe = self._engine, self.recipe
        (values, local), column = self._whitened(level, key, x), (-1, *[1] * len(key))
        spacings = [s if recipe.frame.steps(axis) else 0 for axis, s in enumerate(recipe.frame.spacings(level))]
        band = Band(
            values=values,
            sigma=engine.xp.reshape(self._columns.sigma((level, key), x.dtype), column),
            level=level + 1,
            size=prod(recipe.extent),
            _engine=engine,
            _rule=recipe.rule,
            _strength=recipe.strength,
            _unit=recipe.conditioning.units.reshape(column),
            _spacings=tuple(spacings),
            _wrap=recipe.frame.wrap,
            _find_parent=lambda: self._parent(level, key),
            _reference=self._reference(x, values),
        )
        return band, local

    def _whitened(self, level: int, key: Key, x: Array) -> tuple[Array, Array | None]:
        engine, xp = self._engine, self._engine.xp
        values = x[0, ...] if self._parts == 1 else engine.pointwise(xp.hypot, x[0, ...], x[1, ...])
        local = self._deviations(level, key, values.shape[1:])
        return (values if local is None else engine.pointwise(xp.divide, values, local)), local

    def _reference(self, x: Array, values: Array) -> Array | None:
        """The clean band; for complex data, its component in the noisy band's phase."""
        xp = self._engine.xp
        if x.shape[0] == self._parts:
            return None
        if self._parts == 1:
            return x[1, ...]
        return xp.sum(x[:2, ...] * x[2:, ...], axis=0) / xp.where(values > 0, values, xp.ones_like(values))

    def _parent(self, level: int, key: Key) -> Array | None:
        frame = self.recipe.frame
        if level + 1 == len(frame.levels) or key not in frame.keys(level + 1):
            return None
        parent, _ = self._whitened(level + 1, key, self._walk.band(level + 1, key))
        for axis, count in enumerate(frame.band_shape(self._shape, level) if frame.decimated else ()):
            first, stride = frame.centres(level + 1, key, axis, 1)[0], frame.strides(level + 1)[axis]
            nearest = np.floor((frame.centres(level, key, axis, count) - first) / stride + 0.5 + 1e-6).astype(np.int64)
            length = parent.shape[axis + 1]
            nearest = nearest % length if frame.mode == "periodization" else nearest.clip(0, length - 1)
            parent = self._engine.take(parent, nearest, axis + 1)
        return parent

    def _share(self, band: Band, key: Key, for_noise: bool, copy: bool | None = True) -> Share | None:
        """A share that outlives its band is copied, so that the band can go."""
        engine, xp, frame, level = self._engine, self._engine.xp, self.recipe.frame, band.level - 1
        window = lattice_in(self._tile, frame, level, inset=for_noise and not (frame.wrap or frame.decimated))
        if window is None:
            return None
        arrays = [band.values, *(() if for_noise else self.recipe.method.observe(band))]
        items, valid = band.values.shape[0], self.valid
        if valid is not None:
            index: list[np.ndarray | None] = [None]
            for axis, (span, part) in enumerate(zip(self._tile, window, strict=True)):
                centres = frame.centres(level, key, axis, part.stop)[part] - span.before
                places, length = np.floor(centres + 0.5 + 1e-6).astype(np.int64), span.stop - span.start
                index.append(places % length if frame.wrap else places.clip(0, length - 1))
            valid = xp.reshape(engine.gather(valid, index), (items, -1))
        return [valid, *(engine.reshape(x[(slice(None), *window)], (items, -1), copy) for x in arrays)]

    def _deviations(self, level: int, key: Key, shape: tuple[int, ...]) -> Array | None:
        """The relative noise level at a band's coefficients."""
        frame, local = self.recipe.frame, self._local
        for axis, count in enumerate(shape if frame.decimated and local is not None else ()):
            centres, length = frame.centres(level, key, axis, count), self._shape[axis]
            local = self._engine.resample(
                local, axis + 1, (centres % length if frame.wrap else centres).clip(0, length - 1)
            )
        return local
