"""Denoise data group by group and tile by tile, on one engine: first measure, then apply."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.dtypes import is_complex, is_exact, real_type
from gpuwave._noise.field import NoiseField
from gpuwave._pipeline import budget, outcome
from gpuwave._pipeline.layout import item_count, lengths
from gpuwave._pipeline.measuring import Gatherer, with_measurements, with_median_noise
from gpuwave._pipeline.noise_model import NoiseModel
from gpuwave._pipeline.recipe import Recipe, cuttings
from gpuwave._pipeline.sampling import Pieces, Request
from gpuwave._pipeline.settings import Settings
from gpuwave._pipeline.source import Source
from gpuwave._pipeline.survey import Survey
from gpuwave._pipeline.tile_work import TileWork
from gpuwave._pipeline.tiles import (
    Cutting,
    Tile,
    best_cores,
    core_of,
    cut,
    item_groups,
    smallest_size,
    whole_size,
)
from gpuwave._types import Array, Shape, Window
from gpuwave.methods._design import design_for

# The least `Survey.stack_gain` at which slices are denoised together, and at which they count as thin.
_RELATED, _CLOSE = 0.06, 0.17
# In a shallow stack most slices lie near an end, so it takes more for joining them to pay.
_SHALLOW, _RELATED_IF_SHALLOW = 16, 0.24


class Job:
    """Refuses a budget that is too small before it computes anything."""

    def __init__(
        self,
        engine: Engine,
        source: Source,
        settings: Settings,
        max_memory: int | None,
        default_memory: int | None = None,
    ) -> None:
        self.engine, self.source = engine, source
        self._max_memory, self._default_memory = max_memory, default_memory
        home, dtype = engine_for(source.data), source.data.dtype
        self._width = 4 if real_type(home, dtype, short_integers_single=True) == home.xp.float32 else 8
        self._parts, self._is_exact = 1 + is_complex(home, dtype), is_exact(home, dtype)
        self._configure(settings)
        extent = settings.layout.extent
        self._first_survey: tuple[Window, Survey, NoiseField | None] | None = None
        if self.design and not settings.settled and len(extent) > 2 and min(extent[1:]) > 2:
            self._adapt_to_slices()

    def _configure(self, settings: Settings) -> None:
        self.settings, layout = settings, settings.layout
        self.design = None if settings.frame else design_for(layout.extent, settings.thick, settings.mode)
        self.frame = settings.frame or self.design.frame  # type: ignore[union-attr]
        parts = self._parts * (1 if self.source.reference is None else 2)
        self.costs = budget.costs(self.engine, settings, self.frame, self._width, parts)
        self._together = layout.channels if settings.mixes_colours else 1
        worst = self.cuttings(has_padding=settings.method._finds_padding)
        self.least = self._together * self.costs.least(worst) + budget.OVERHEAD
        self._whole = self.costs.whole(worst)
        everything = self._whole * item_count(layout.all_items)
        self.budget = self._max_memory or max(
            self._default_memory or budget.default_budget(self.engine, everything), self.least
        )
        budget.check_budget(self.budget, self.least, settings)

    def smaller_budget(self) -> int | None:
        """The budget to try next, after this one proved too much; None if there is none smaller."""
        used = min(self.budget, self._whole * item_count(self.groups()[0]) + budget.OVERHEAD)
        return max(used // 2, self.least) if used > self.least else None

    def cuttings(self, has_padding: bool) -> list[Cutting]:
        has_gaps = has_padding or not self._is_exact or self.source.mask is not None
        return cuttings(self.settings, self.frame, self.design, has_gaps)

    def groups(self, most_samples: int | None = None) -> list[Window]:
        layout = self.settings.layout
        most = min(
            (self.budget - budget.OVERHEAD) // self._whole,
            (most_samples or self.engine.group_size) // prod(layout.extent),
        )
        return item_groups(lengths(layout.all_items), most, self._together)

    def tile_capacity(self, items: Window, batch: int) -> int:
        room = (self.budget - budget.OVERHEAD) // item_count(items) - self.costs.reserved
        return (room - (batch - 1) * self.costs.per_band) // self.costs.per_sample

    def batch(self, recipe: Recipe) -> int:
        """How many bands to sample in one pass over the tiles."""
        if not self.settings.method._measures or self.settings.method._joint:
            return 1
        return min(1 + (self.budget - self.least) // (4 * self._together * self.costs.per_band), len(recipe.bands))

    def begin(self, items: Window) -> Recipe:
        """What can be known without a transform."""
        first, self._first_survey = self._first_survey, None
        survey, noise = first[1:] if first and first[0] == items else self._survey(items)
        recipe = Recipe(self.settings, survey.conditioning, self.frame, self.design, None)
        if noise is None:
            return recipe
        precisions = (
            self.design.precisions(noise, survey.spectrum(noise), self.settings.strength) if self.design else ()
        )
        return replace(recipe, noise=noise.scaled(np.array(self.settings.strength)), precisions=precisions)

    def completed(self, recipe: Recipe, gather: Gatherer, batch: int | None) -> Recipe:
        """Measure the rest. With `batch` None, bands that can be measured as they come are left for then."""
        if self.settings.noise == "median":
            recipe = with_median_noise(self.engine, recipe, gather, self._parts == 2)
        method = self.settings.method
        if method._joint or (method._measures and batch):
            recipe = with_measurements(self.engine, recipe, gather, len(recipe.bands) if method._joint else batch or 1)
        return recipe

    def results(self, advance: Callable[[float], None], grains: Shape | None = None) -> Iterator[tuple[Window, Array]]:
        """The denoised parts, each with its index into the data. Cuts fall on multiples of `grains` if they can."""
        layout, total = self.settings.layout, prod(self.settings.layout.shape)
        for items in self.groups():
            recipe = self.begin(items)
            tiles, batch = self.tiles(recipe, items, grains and tuple(grains[axis] for axis in layout.axes))
            held = [self.work(recipe, items, tiles[0])] if len(tiles) == 1 else []
            gather = partial(_held_pieces, held) if held else partial(self.pieces, items, tiles)
            recipe = self.completed(recipe, gather, None if held else batch)
            outcome.note(self.engine, recipe)
            for tile in tiles:
                work = held.pop() if held else self.work(recipe, items, tile)
                work.recipe, share = recipe, item_count(items) * item_count(core_of(tile)) / total
                core = work.denoised(advance, share)
                del work
                yield layout.index(items, core_of(tile)), layout.unfold(self.engine.xp, core, items)
                del core

    def fits(self, items: Window, ways: Sequence[Cutting]) -> bool:
        return item_count(items) * self.costs.whole(list(ways)) + budget.OVERHEAD <= self.budget

    def tiles(
        self, recipe: Recipe, items: Window, grains: Shape | None = None, most: int = 1 << 62
    ) -> tuple[list[Tile], int]:
        """Tiles of at most `most` samples, and the batch of bands that their size leaves room for."""
        ways = self.cuttings(recipe.conditioning.padding.values.size > 0)
        if self.design and len(ways) == 1:  # A signal is a single row, which must fit the cache.
            most = min(most, self.engine.group_size >> 5)
        batch = 1 if self.fits(items, ways) and whole_size(ways) <= most else self.batch(recipe)
        capacity = max(min(self.tile_capacity(items, batch), most), smallest_size(tuple(ways)))
        return cut(ways, best_cores(ways, capacity, grains)), batch

    def work(self, recipe: Recipe, items: Window, tile: Tile) -> TileWork:
        data = self.source.read(self.engine, self.settings.layout, items, [span.selector for span in tile])
        return TileWork(self.engine, recipe, tile, data)

    def pieces(self, items: Window, tiles: list[Tile], recipe: Recipe, request: Request) -> list[Pieces]:
        return [self.work(recipe, items, tile).pieces(request) for tile in tiles]

    def _survey(self, items: Window) -> tuple[Survey, NoiseField | None]:
        settings, noise = self.settings, self.settings.noise
        survey = Survey(self.engine, self.source, settings, items)
        if isinstance(noise, NoiseModel):
            field = noise._field_for(settings.layout, items, settings.mixes_colours).scaled(1 / survey.unit)
        elif noise in ("white", "auto"):
            field = survey.noise(only_white=noise == "white")
        else:
            return survey, None
        return survey, field

    def _adapt_to_slices(self) -> None:
        """Judged on the first item. Transforming across unrelated slices would spread each one's edges."""
        items = item_groups(lengths(self.settings.layout.all_items), 1, self._together)[0]
        survey, noise = self._survey(items)
        assert noise is not None
        gain = survey.stack_gain(noise)
        if gain < (_RELATED_IF_SHALLOW if self.settings.layout.extent[0] < _SHALLOW else _RELATED):
            self._configure(self.settings.by_slice())
            return
        self._first_survey = items, survey, noise
        if gain < _CLOSE:
            self._configure(replace(self.settings, thick=True))


def _held_pieces(held: list[TileWork], recipe: Recipe, request: Request) -> list[Pieces]:
    held[0].recipe = recipe
    return [held[0].pieces(request)]
