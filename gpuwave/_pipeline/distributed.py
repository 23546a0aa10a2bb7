"""Denoise a Dask array: measure now, from small samples, and apply lazily, tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.devices import engine_on, parse_device
from gpuwave._engines.select import cpu_engine, is_lazy
from gpuwave._pipeline.execution import execute
from gpuwave._pipeline.job import Job
from gpuwave._pipeline.layout import lengths
from gpuwave._pipeline.noise_model import NoiseModel
from gpuwave._pipeline.output import Output
from gpuwave._pipeline.recipe import Recipe
from gpuwave._pipeline.sampling import Pieces, Request
from gpuwave._pipeline.settings import Settings
from gpuwave._pipeline.source import Selector, Source, select
from gpuwave._pipeline.tile_work import TileWork
from gpuwave._pipeline.tiles import Tile, core_of, smallest_size, whole_size
from gpuwave._types import Array, Window

_DEFAULT_BUDGET = 1 << 30  # per task: the client cannot see what its workers have free
_CHUNKS_PER_TILE = 4
_HALOS_PER_TILE = 5  # along an axis; a smaller tile would be mostly halo

T = TypeVar("T")


@dataclass(frozen=True)
class _Worker:
    """What runs in a task. It picks its device there."""

    settings: Settings
    device: str
    threads: int
    budget: int

    def whole_items(self, *arrays: Array) -> Array:
        source, output = Source(*arrays), Output(arrays[0], None)
        engine = engine_on(self.device, source.data, self.threads)
        execute(engine, source, self.settings.for_part(source.data.shape), output, self.budget, self.threads)
        return output.array

    def pieces(self, recipe: Recipe, request: Request, tile: Tile, *arrays: Array) -> Pieces:
        def measure(engine: Engine, work: TileWork) -> Pieces:
            return {name: piece.converted(engine.to_host) for name, piece in work.pieces(request).items()}

        return self._on_tile(measure, recipe, tile, Source(*arrays))

    def core(self, recipe: Recipe, items: Window, tile: Tile, *arrays: Array) -> Array:
        def apply(engine: Engine, work: TileWork) -> Array:
            return self.settings.layout.unfold(np, engine.to_host(work.denoised(lambda share: None, 1.0)), items)

        return self._on_tile(apply, recipe, tile, Source(*arrays))

    def _on_tile(self, action: Callable[[Engine, TileWork], T], recipe: Recipe, tile: Tile, data: Source) -> T:
        def attempt(engine: Engine) -> T:
            with engine.working():
                return action(engine, TileWork(engine, recipe, tile, data.folded(engine, self.settings.layout)))

        engine = engine_on(self.device, data.data, self.threads)
        try:
            return attempt(engine)
        except engine.out_of_memory:
            return attempt(cpu_engine(self.threads))


def denoise_lazily(
    source: Source, settings: Settings, device: str, workers: int | None, max_memory: int | None
) -> Array:
    """Each task uses one thread unless `workers` says otherwise, since Dask runs a task per core already."""
    parse_device(device)
    data, dtype = source.data, Output(source.data, None).dtype
    if settings.changes_nothing:
        return data.astype(dtype)
    job = Job(cpu_engine(workers), source, settings, max_memory, default_memory=_DEFAULT_BUDGET)
    worker = _Worker(job.settings, device, workers or 1, job.budget)
    arrays = [
        x if x is None or is_lazy(x) else da.from_array(x, data.chunks, name=False) for x in vars(source).values()
    ]
    parts = {
        tuple(part.start for part in index): da.from_delayed(
            task, lengths(index), meta=np.empty((0,) * data.ndim, dtype)
        )
        for items in job.groups(most_samples=prod(data.chunksize))
        for index, task in _tasks(job, worker, arrays, items)
    }
    return da.block(_nested(parts, (), [sorted(set(starts)) for starts in zip(*parts, strict=True)])).rechunk(
        data.chunks
    )


def store(result: Array, out: Any) -> Any:
    """Compute into `out`. Tasks write whole chunks of a store, so that none overwrites another's."""
    grains = Output(result, out).grains
    if hasattr(out, "store_path"):
        da.store(result.rechunk(grains), out, lock=False)
        return out
    # Other processes cannot reach it, so blocks come back a few at a time.
    blocks, places = result.blocks.ravel(), da.core.slices_from_chunks(result.chunks)
    batch = max(_DEFAULT_BUDGET // max(block.nbytes for block in blocks), 1)
    for first in range(0, len(blocks), batch):
        for index, block in zip(places[first:], dask.compute(*blocks[first : first + batch]), strict=False):
            out[index] = block
    return out


def _tasks(job: Job, worker: _Worker, arrays: list[Array], items: Window) -> list[tuple[Window, Any]]:
    layout, ways = job.settings.layout, tuple(job.cuttings(has_padding=True))
    efficient = prod(min(way.length + 2 * way.margin, _HALOS_PER_TILE * max(way.halo, 16)) for way in ways)
    most = max(_CHUNKS_PER_TILE * prod(arrays[0].chunksize), efficient, smallest_size(ways))

    def read(within: Sequence[Selector]) -> list[Any]:
        windows = (x if x is None else select(x, layout.index(items, within)).rechunk(-1) for x in arrays)
        return [x if x is None else x.to_delayed(optimize_graph=False).item() for x in windows]

    def call(function: Callable[..., Any], tile: Tile, *first: Any) -> Any:
        return dask.delayed(partial(function, *first, tile))(*read([span.selector for span in tile]))

    def gather(recipe: Recipe, request: Request) -> list[Pieces]:
        return list(dask.compute(*(call(worker.pieces, tile, recipe, request) for tile in tiles)))

    # A measured model is tied to places in the whole array.
    placed = isinstance(job.settings.noise, NoiseModel) and job.settings.noise._field is not None
    if not placed and whole_size(ways) <= most and job.fits(items, ways):  # Nothing need be measured beforehand.
        everything = [slice(0, length) for length in layout.extent]
        return [(layout.index(items, everything), dask.delayed(worker.whole_items)(*read(everything)))]
    recipe = job.begin(items)
    tiles, batch = job.tiles(recipe, items, most=most)
    recipe = job.completed(recipe, gather, batch)
    return [(layout.index(items, core_of(tile)), call(worker.core, tile, recipe, items)) for tile in tiles]


def _nested(parts: dict[tuple[int, ...], Array], prefix: tuple[int, ...], starts: list[list[int]]) -> Any:
    if len(prefix) == len(starts):
        return parts[prefix]
    return [_nested(parts, (*prefix, start), starts) for start in starts[len(prefix)]]
