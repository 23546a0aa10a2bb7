"""Measure or denoise one tile."""

from collections.abc import Callable
from functools import cached_property, partial
from math import prod

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.dtypes import is_complex
from gpuwave._pipeline.lattice import lattice_in
from gpuwave._pipeline.recipe import Recipe
from gpuwave._pipeline.sampling import Piece, Pieces, Request, make_sample, on_device
from gpuwave._pipeline.source import Source
from gpuwave._pipeline.tiles import Tile
from gpuwave._pipeline.walk import Leaf, Walk
from gpuwave._transforms.borders import extend
from gpuwave._transforms.frames import Key
from gpuwave._transforms.gains import of_channels
from gpuwave._types import Array
from gpuwave.methods import Band
from gpuwave.methods._design import REFINED


class TileWork:
    """`data` is the tile as read and folded. Call `pieces` any number of times, then `denoised` once."""

    def __init__(self, engine: Engine, recipe: Recipe, tile: Tile, data: Source) -> None:
        self.recipe, self._engine, self._tile, self._data = recipe, engine, tile, data.data
        self._parts = 2 if is_complex(engine, data.data.dtype) else 1
        x, self._valid = recipe.conditioning.prepare(engine, data)
        for axis, span in enumerate(tile, 2):
            x = extend(engine, x, axis, span.before, span.after, recipe.frame.mode)
        self._dtype, self._shape = x.dtype, tuple(x.shape[2:])
        self._kept = [x] if recipe.design and len(recipe.design.passes) > 1 else []
        self._walk = Walk(engine, recipe.frame, [x], recipe.settings.method._uses_parent)

    def pieces(self, request: Request) -> Pieces:
        found = {
            (level, key): self._piece(self._band(level, key, x)[0], key, request.for_noise)
            for level, key, x in self._walk.bands(request.bands)
        }
        return {name: piece for name, piece in found.items() if piece is not None}

    def denoised(self, advance: Callable[[float], None], share: float) -> Array:
        """The tile's core. `advance` is told of each step done, in parts of `share`."""
        recipe, rank, design = self.recipe, len(self._tile), self.recipe.design
        depth = rank if design is None else max(rank - 2, 0)
        frames = [recipe.frame] if design is None else [one.frame for one in design.passes]
        leaves = sum(prod(s.channels if s else 1 for s in steps[:depth]) for frame in frames for steps in frame.levels)

        def walked(walk: Walk, shrink: Leaf) -> Array:
            def leaf(level: int, key: Key, x: Array, coarse: Array | None) -> Array:
                removed = shrink(level, key, x, coarse)
                advance(share / leaves)
                return removed

            return walk.removed(leaf, depth)

        removed = walked(self._walk, self._shrink_band if design is None else partial(self._shrink_planes, 0))
        if len(frames) > 1:
            engine, x = self._engine, self._kept.pop()
            both = [engine.xp.concat([x, engine.pointwise(engine.xp.subtract, x, removed)])]
            del x
            again = walked(Walk(engine, frames[1], both, keep_parents=False), partial(self._shrink_planes, 1))
            removed = engine.pointwise(lambda first, more: first + REFINED * more, removed, again)
        removed = removed[(..., *(span.within(span.origin) for span in self._tile))]
        self.__dict__.pop("_local", None)
        core = (slice(None), *(span.within(span.start) for span in self._tile))
        valid = None if self._valid is None else self._valid[core]
        return recipe.conditioning.restore(self._engine, self._data[core], removed, valid, recipe.active)

    # The default method's own banks

    def _shrink_planes(self, turn: int, level: int, key: Key, x: Array, coarse: Array | None) -> Array:
        engine, recipe = self._engine, self.recipe
        assert recipe.design is not None
        precision = of_channels(recipe.precisions[turn][level], key)
        precision = precision.reshape(len(precision), -1, precision.shape[-1])
        planes = (x.shape[1], prod(self._shape[:-2]), *(1, *self._shape)[-2:])
        local = None if self._local is None else engine.xp.reshape(self._local, planes)
        stacked, coarse = (None if a is None else engine.xp.reshape(a, (-1, *planes)) for a in (x, coarse))
        step = recipe.design.passes[turn].steps[level]
        removed = engine.removed_in_planes(
            stacked, step, engine.asarray(precision, x.dtype), local, coarse, not any(key)
        )
        return engine.xp.reshape(removed, (-1, *x.shape[1:]))

    # Methods that see one band at a time

    def _shrink_band(self, level: int, key: Key, x: Array, coarse: Array | None) -> Array:
        if not any(key):
            return coarse
        engine, xp, method = self._engine, self._engine.xp, self.recipe.settings.method
        band, local = self._band(level, key, x)
        measured = on_device(engine, self.recipe.measured.get((level, key)))
        if method._measures and (level, key) not in self.recipe.measured:
            piece = self._piece(band, key, for_noise=False, copy=None)
            assert piece is not None
            measured = method.measure(make_sample(engine, self.recipe, (level, key), [piece]))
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
        engine, recipe, settings = self._engine, self.recipe, self.recipe.settings
        (values, local), column = self._whitened(level, key, x), (-1, *[1] * len(key))
        spacings = [s if recipe.frame.steps(axis) else 0 for axis, s in enumerate(recipe.frame.spacings(level))]
        band = Band(
            values=values,
            sigma=engine.asarray(recipe.band_sigma(level, key).reshape(column), x.dtype),
            level=level + 1,
            size=prod(settings.layout.extent),
            _engine=engine,
            _rule=settings.rule,
            _strength=settings.strength,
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
        local = self._noise_map(level, key, values.shape[1:]) if self.recipe.frame.decimated else self._local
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

    def _piece(self, band: Band, key: Key, for_noise: bool, copy: bool | None = True) -> Piece | None:
        """A piece that outlives its band is copied, so that the band can go."""
        engine, xp, frame, level = self._engine, self._engine.xp, self.recipe.frame, band.level - 1
        window = lattice_in(self._tile, frame, level, inset=for_noise and not (frame.wrap or frame.decimated))
        if window is None:
            return None
        arrays = [band.values, *(() if for_noise else self.recipe.settings.method.observe(band))]
        items, valid = band.values.shape[0], self._valid
        if valid is not None:
            for axis, (span, part) in enumerate(zip(self._tile, window, strict=True)):
                centres = frame.centres(level, key, axis, part.stop)[part] - span.before
                places, length = np.floor(centres + 0.5 + 1e-6).astype(np.int64), span.stop - span.start
                valid = engine.take(valid, places % length if frame.wrap else places.clip(0, length - 1), axis + 1)
            valid = xp.reshape(valid, (items, -1))
        return Piece([xp.reshape(x[(slice(None), *window)], (items, -1), copy=copy) for x in arrays], valid)

    # The noise map

    @cached_property
    def _local(self) -> Array | None:
        """For all bands of an undecimated frame."""
        return self._noise_map(0, (0,) * len(self._tile), self._shape)

    def _noise_map(self, level: int, key: Key, shape: tuple[int, ...]) -> Array | None:
        """Relative standard deviations at a band's coefficients; relative precisions for the default's banks."""
        frame, noise = self.recipe.frame, self.recipe.noise
        if noise is None or noise.levels is None:
            return None
        places = [frame.centres(level, key, axis, shape[axis]) + span.origin for axis, span in enumerate(self._tile)]
        if frame.wrap:
            places = [along % span.length for along, span in zip(places, self._tile, strict=True)]
        return noise.local(self._engine, places, 0.5 if self.recipe.design is None else -1.0, self._dtype)
