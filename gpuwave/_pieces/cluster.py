"""Denoise a Dask array: measure now, from small samples, and apply lazily, tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.devices import engine_on, parse_device
from gpuwave._engines.select import cpu_engine, is_lazy, is_masked
from gpuwave._pieces.budget import Plan
from gpuwave._pieces.interface import Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import lengths
from gpuwave._pieces.output import Output
from gpuwave._pieces.running import Run, items_of, suited_to
from gpuwave._pieces.source import Selector, Source, gather, select
from gpuwave._pieces.tiles import Tile, core_of, smallest_size
from gpuwave._types import Array, Window

_DEFAULT_BUDGET = 1 << 30  # per task: the client cannot see what its workers have free
_CHUNKS_PER_TILE = 4
_HALOS_PER_TILE = 5  # along an axis; a smaller tile would be mostly halo


@dataclass(frozen=True)
class _Worker:
    """What runs in a task. It picks its device there."""

    denoiser: Denoiser
    device: str
    threads: int

    def on_tile(self, action: Callable[[Piece], Any], tile: Tile, *arrays: Array) -> Any:
        def attempt(engine: Engine) -> Any:
            with engine.device_context():
                return action(Piece(engine, tile, Source(*arrays).folded(engine, self.denoiser.layout)))

        engine = engine_on(self.device, arrays[0], self.threads)
        try:
            return attempt(engine)
        except engine.out_of_memory:
            return attempt(cpu_engine(self.threads))
        finally:
            engine.release_memory()

    def applied(self, measured: Any, items: Window, piece: Piece) -> np.ndarray:
        core = self.denoiser.apply(measured, piece, lambda share: None)
        return self.denoiser.layout.unfold(np, piece.engine.to_host(core), items)

    def measured_and_applied(self, items: Window, piece: Piece) -> np.ndarray:
        def read(within: Sequence[Selector]) -> Source:
            index = [slice(0, piece.data.data.shape[0]), *within]
            return Source(*(x if x is None else gather(x, index) for x in vars(piece.data).values()))

        group = Group(piece.engine, items, read, lambda function: [function(piece)], whole=True, statistics=1)
        return self.applied(self.denoiser.measure(group), items, piece)


def denoise_lazily(
    source: Source, denoiser: Denoiser, device: str, workers: int | None, max_memory: int | None
) -> tuple[Array, Run]:
    """Each task uses one thread unless `workers` says otherwise, since Dask runs a task per core already."""
    parse_device(device)
    data, dtype, engine = source.data, Output(source.data, None).dtype, cpu_engine(workers)
    if denoiser.changes_nothing:
        return data.astype(dtype), Run("cpu", denoiser, [])
    denoiser = suited_to(engine, source, denoiser)
    plan, worker = Plan(engine, denoiser, max_memory, _DEFAULT_BUDGET), _Worker(denoiser, device, workers or 1)
    arrays = [
        x if x is None or is_lazy(x) else da.from_array(x, data.chunks, name=False) for x in vars(source).values()
    ]
    meta = np.empty((0,) * data.ndim, dtype)
    parts = {
        tuple(part.start for part in index): da.from_delayed(task, lengths(index), meta=meta)
        for window in plan.groups(most_samples=prod(data.chunksize))
        for index, task in _tasks(plan, worker, arrays, items_of(engine, source, denoiser, window))
    }
    starts = [sorted(set(along)) for along in zip(*parts, strict=True)]
    return da.block(_nested(parts, (), starts)).rechunk(data.chunks), Run("cpu", denoiser, [])


def masked_like(data: Array, result: Array) -> Array:
    return da.ma.masked_array(result, da.ma.getmaskarray(data)) if is_masked(data) else result


def store(result: Array, out: Any) -> Any:
    """Compute into `out`. Tasks write whole chunks of a store, so that none overwrites another's."""
    if _is_shared(out):
        da.store(result.rechunk(out.shards or out.chunks), out, lock=False)
        return out
    # Other processes cannot reach it, so blocks come back a few at a time.
    blocks, places = result.blocks.ravel(), da.core.slices_from_chunks(result.chunks)
    batch = max(_DEFAULT_BUDGET // max(block.nbytes for block in blocks), 1)
    for first in range(0, len(blocks), batch):
        for index, block in zip(places[first:], dask.compute(*blocks[first : first + batch]), strict=False):
            out[index] = block
    return out


def _is_shared(out: Any) -> bool:
    """Whether it is a Zarr array that any process can write to: on a disk or a server, not in memory or a zip file."""
    address = str(out.store) if hasattr(out, "store_path") else "memory"
    return (
        address.startswith(("file:", "<FsspecStore", "object_store:")) and "memory" not in address.split("/")[0].lower()
    )


def _tasks(plan: Plan, worker: _Worker, arrays: list[Array], items: Items) -> list[tuple[Window, Any]]:
    layout, ways = worker.denoiser.layout, plan.cuttings
    efficient = prod(min(way.length + 2 * way.margin, _HALOS_PER_TILE * max(way.halo, 16)) for way in ways)
    most = max(_CHUNKS_PER_TILE * prod(arrays[0].chunksize), efficient, smallest_size(ways))
    tiles, statistics = plan.tiles(items.window, most=most)

    def task(action: Callable[[Piece], Any], tile: Tile) -> Any:
        index = layout.index(items.window, [span.selector for span in tile])
        windows = (x if x is None else select(x, index).rechunk(-1) for x in arrays)
        delayed = [x if x is None else x.to_delayed(optimize_graph=False).item() for x in windows]
        return dask.delayed(partial(worker.on_tile, action, tile))(*delayed)

    def visit(function: Callable[[Piece], dict]) -> list[dict]:
        return list(dask.compute(*(task(partial(_fetched, function), tile) for tile in tiles)))

    if len(tiles) == 1:  # Nothing need be measured beforehand.
        action = partial(worker.measured_and_applied, items.window)
    else:
        measured = worker.denoiser.measure(Group(**vars(items), visit=visit, whole=False, statistics=statistics))
        action = partial(worker.applied, measured, items.window)
    return [(layout.index(items.window, core_of(tile)), task(action, tile)) for tile in tiles]


def _fetched(function: Callable[[Piece], dict], piece: Piece) -> dict:
    to_host = piece.engine.to_host
    return {key: [x if x is None else to_host(x) for x in arrays] for key, arrays in function(piece).items()}


def _nested(parts: dict[tuple[int, ...], Array], prefix: tuple[int, ...], starts: list[list[int]]) -> Any:
    if len(prefix) == len(starts):
        return parts[prefix]
    return [_nested(parts, (*prefix, start), starts) for start in starts[len(prefix)]]
