"""Run a method on detail bands that the caller has computed. It sees them just as it does in the papers' denoiser."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from gpuwave._denoisers.bands.recipe import BandName, Recipe
from gpuwave._denoisers.bands.samples import BandConstants, make_sample
from gpuwave._denoisers.bands.tile_bands import TileBands
from gpuwave._denoisers.bands.walk import Walk
from gpuwave._denoisers.framed_bands import FramedBands
from gpuwave._denoisers.methods.base import Method
from gpuwave._denoisers.methods.oracle import Oracle
from gpuwave._denoisers.papers import noise_band, with_median_noise
from gpuwave._engines import Engine, as_array
from gpuwave._engines.portable.regions import Padding, as_column
from gpuwave._engines.ranking import KEEP_NOTHING
from gpuwave._noise.field import NoiseField
from gpuwave._noise.preprocessing import Preprocessing, choose_scaling, real_parts
from gpuwave._noise.valid_region import ValidRegion
from gpuwave._pieces.tiles import Span
from gpuwave._transforms.frames import Key
from gpuwave._transforms.steps import to_complex
from gpuwave._types import Array

# A threshold above this is KEEP_NOTHING over its band's priority, which is at most 2 to the power of its level.
_LARGEST_REAL_THRESHOLD = KEEP_NOTHING / 2**32


class _StoredBands:
    """Stands in for a `Walk`, with bands that exist already."""

    def __init__(self, by_name: dict[BandName, Array]) -> None:
        self._by_name = by_name

    def band(self, level: int, key: Key) -> Array:
        """One band, as (parts, items, ...)."""
        return self._by_name[level, key]

    def bands(self, wanted: Collection[BandName]) -> Iterator[tuple[int, Key, Array]]:
        """Some bands, each after its level and its key."""
        return ((*name, self._by_name[name]) for name in wanted)


class Shrinkage:
    """What a method does to each of the caller's bands, which is named by its level and PyWavelets' key."""

    def __init__(self, framed: FramedBands, method: Method, rule: str, sigma: np.ndarray | None) -> None:
        """Measure the noise, unless there is a `sigma` for each item, and all that the method needs across bands."""
        self._framed = framed
        engine = framed.engine
        frame = framed.frame
        extent = framed.layout.extent
        method._check_levels(len(frame.levels), rule)
        by_name = dict(framed.in_frame())
        parts = by_name[noise_band(frame)].shape[0]
        preprocessing = _preprocessing(engine, list(by_name.values()))
        if isinstance(method, Oracle):
            by_name = _with_reference(framed, by_name, method.clean)
        if preprocessing.scale is not None:
            by_name = {name: x / as_column(engine, preprocessing.scale, x[0, ...]) for name, x in by_name.items()}

        recipe = Recipe(
            preprocessing, noise=None, strength=1.0, preserve=0.0, method=method, rule=rule, frame=frame, extent=extent
        )
        whole = tuple(Span(slice(0, n), start=0, stop=n, before=0, after=0, length=n) for n in extent)
        self._bands = bands = TileBands(recipe, engine, whole, _StoredBands(by_name), parts)
        if method.needs_noise and sigma is not None:
            recipe = replace(recipe, noise=NoiseField.white((sigma / preprocessing.scales) ** 2, len(extent)))
        elif method.needs_noise:
            finest = bands.samples([noise_band(frame)], for_noise=True)
            recipe = with_median_noise(engine, recipe, list(finest.values()), parts)
        bands.use(recipe)
        if method._joint or method._stacks_bands:
            constants = BandConstants(engine, recipe)
            of_tile = bands.samples(frame.bands, for_noise=False)
            samples = [make_sample(constants, name, [sample]) for name, sample in of_tile.items()]
            by_band = dict(zip(frame.bands, method._measure_all(samples), strict=True))
            bands.use(replace(recipe, by_band=by_band))

    def shrunk(self, level: int, letters: str) -> Array:
        """The band, less what the method removes from it."""
        framed = self._framed
        name = framed.name_of(level, letters)
        removed = self._bands.removed_from(*name)
        parts = [self._as_given(name, removed[i, ...], framed.gain(name)) for i in range(removed.shape[0])]
        change = parts[0] if len(parts) == 1 else to_complex(framed.engine, *parts)
        return framed.engine.pointwise(framed.engine.xp.subtract, framed.given.details[level, letters], change)

    def thresholds(self, level: int, letters: str) -> Any:
        """The band's threshold, or its pair of them: a number, or an array that broadcasts to the band."""
        xp = self._framed.engine.xp
        name = self._framed.name_of(level, letters)
        values, limits = self._bands.thresholds_of(*name)
        thresholds = []
        for limit in limits:
            if self._bands.recipe.method._joint:  # Twice the largest magnitude keeps nothing too, and can be plotted.
                largest = xp.max(xp.abs(values), axis=tuple(range(1, values.ndim)), keepdims=True)
                limit = xp.where(limit > _LARGEST_REAL_THRESHOLD, 2 * largest, limit)
            limit = xp.broadcast_to(limit, np.broadcast_shapes(limit.shape, (values.shape[0], *[1] * len(name[1]))))
            threshold = self._as_given(name, limit, abs(self._framed.gain(name)))
            thresholds.append(xp.reshape(threshold, ())[()] if prod(threshold.shape) == 1 else threshold)
        return thresholds[0] if len(thresholds) == 1 else tuple(thresholds)

    def _as_given(self, name: BandName, x: Array, gain: float) -> Array:
        """A preprocessed (items, ...) array for a band, times its `gain`, in the caller's units, positions and axes."""
        factors = as_column(self._framed.engine, self._bands.recipe.preprocessing.scales * gain, x)
        return self._framed.as_given(name, self._framed.engine.pointwise(self._framed.engine.xp.multiply, x, factors))


def _preprocessing(engine: Engine, bands: list[Array]) -> Preprocessing:
    """The scale that keeps the powers of the finite (parts, items, ...) `bands` within single precision."""
    xp = engine.xp
    items = bands[0].shape[1]
    scale = None
    if not engine.hides_values:
        others = (0, *range(2, bands[0].ndim))
        by_band = (xp.maximum(xp.max(x, axis=others), -xp.min(x, axis=others)) for x in bands)
        largest = engine.to_host(reduce(xp.maximum, by_band)).astype(float)
        if not np.isfinite(largest).all():
            raise ValueError("coeffs hold NaN or infinities; for data with missing values, use denoise")
        _, scale = choose_scaling(np.array([[-largest, largest]]), 0, may_offset=False)
    no_padding = Padding(np.zeros((items, 0)), np.zeros((items, 0), bool))
    all_valid = ValidRegion(no_padding, None, wrap=False, is_everything=True)
    return Preprocessing(all_valid, offset=None, scale=scale, fill_level=np.zeros(items), colours=0)


def _with_reference(framed: FramedBands, bands: dict[BandName, Array], clean: Any) -> dict[BandName, Array]:
    """The `bands`, each followed by the parts of the same band of the `clean` data."""
    engine = framed.engine
    xp = engine.xp
    finest = bands[noise_band(framed.frame)]
    clean = engine.adopt(as_array(clean, "clean"))
    folded = framed.layout.fold(xp, clean) if clean.ndim == len(framed.layout.shape) else None
    if folded is None or (folded.shape[0], *framed.frame.band_shape(folded.shape[1:], 0)) != tuple(finest.shape[1:]):
        raise ValueError(f"clean has shape {tuple(clean.shape)}, which is not that of the data that coeffs came from")
    parts = real_parts(engine, folded, finest.dtype)
    reference = xp.stack([*parts, xp.zeros_like(parts[0])][: finest.shape[0]])
    walk = Walk(engine, framed.frame, [reference])
    return {(level, key): xp.concat([bands[level, key], x], axis=0) for level, key, x in walk.bands(bands)}
