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
from gpuwave._engines.select import is_lazy, is_masked
from gpuwave._engines.tuned import cpu_engine
from gpuwave._pieces.budget import Plan
from gpuwave._pieces.interface import Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import lengths
from gpuwave._pieces.output import Output
from gpuwave._pieces.runner import Run, adapted_denoiser, items_of
from gpuwave._pieces.source import Selector, Source, gather, select
from gpuwave._pieces.tiles import Tile, core_of, smallest_size
from gpuwave._types import Array, Window

_DEFAULT_BUDGET = 1 << 30  # per task: the client cannot see what its workers have free
_CHUNKS_PER_TILE = 4  # A tile may be as large as so many of the array's chunks.
_LEAST_HALO = 16  # samples; a narrower one counts as this, so that tiles are not tiny
_HALOS_PER_TILE = 5  # along an axis; a smaller tile would be mostly halo


@dataclass
class _Worker:
    """What runs in a task. It picks its device there."""

    denoiser: Denoiser
    device: str
    threads: int
    has_warned: bool = False  # A task in another process gets a copy, and so may warn again.

    def measure(self, group: Group) -> Any:
        """The denoiser's measurement of a group. Only the first that calls for a warning gives one."""
        measurement = self.denoiser.measure(group)
        self.has_warned = self.has_warned or self.denoiser.warn_of([measurement])
        return measurement

    def on_tile(self, action: Callable[["_Worker", Piece], Any], tile: Tile, *arrays: Array) -> Any:
        """Call `action` on the piece made of a tile's `arrays`: on the chosen device, or on the CPU if that is full."""

        def attempt(engine: Engine) -> Any:
            with engine.device_context():
                return action(self, Piece(engine, tile, Source(*arrays).folded(engine, self.denoiser.layout)))

        engine = engine_on(self.device, arrays[0], self.threads)
        try:
            return attempt(engine)
        except engine.out_of_memory:
            return attempt(cpu_engine(self.threads))
        finally:
            engine.release_memory()

    def apply(self, piece: Piece, measurement: Any, items: Window) -> np.ndarray:
        """The denoised core of a tile, on the host and in the data's own axes."""
        core = self.denoiser.apply(measurement, piece, lambda fraction: None)
        return self.denoiser.layout.unfold(np, piece.engine.to_host(core), items)

    def measure_and_apply(self, piece: Piece, items: Window) -> np.ndarray:
        """`apply` for items that make one tile, and so can be measured in the same task."""

        def read(within: Sequence[Selector]) -> Source:
            index = [slice(0, piece.data.data.shape[0]), *within]
            return piece.data.mapped(lambda x: gather(x, index))

        group = Group(piece.engine, items, read, lambda function: [function(piece)], whole=True, statistics=1)
        return self.apply(piece, self.measure(group), items)

    def call_and_fetch(self, piece: Piece, function: Callable[[Piece], dict]) -> dict:
        """``function(piece)``, with its arrays on the host, so that they can leave the worker."""

        def on_host(x: Array | None) -> np.ndarray | None:
            return x if x is None or isinstance(x, np.ndarray) else piece.engine.to_host(x)

        return {key: [on_host(x) for x in arrays] for key, arrays in function(piece).items()}


def _itself(worker: _Worker) -> _Worker:
    """The worker. Passed to Dask directly, it would be taken apart and made anew for every task."""
    return worker


def _adapted(worker: _Worker, *first: Array) -> _Worker:
    """A worker with the variant of the denoiser that suits the arrays of its `first` items."""
    denoiser = adapted_denoiser(cpu_engine(worker.threads), Source(*first), worker.denoiser)
    return _Worker(denoiser, worker.device, worker.threads)


def denoise_lazily(
    source: Source, denoiser: Denoiser, device: str, workers: int | None, max_memory: int | None
) -> tuple[Array, Run]:
    """The denoised Dask array, in the chunks of the data, and the record of the run.

    Each task uses one thread unless `workers` says otherwise, since Dask runs a task per core already.
    """
    parse_device(device)
    data = source.data
    dtype = Output(source.data, None).dtype
    engine = cpu_engine(workers)
    if denoiser.changes_nothing:
        return data.astype(dtype), Run("cpu", denoiser, [])
    arrays = source.mapped(lambda x: x if is_lazy(x) else da.from_array(x, data.chunks, name=False))
    plan_for = partial(Plan, engine, max_memory=max_memory, default=_DEFAULT_BUDGET)
    worker = _Worker(denoiser, device, workers or 1)
    if denoiser.adapts and len(denoiser.layout.axes) < 3 and _holds_whole_items(plan_for(denoiser), arrays):
        # The graph's shape does not depend on the variant, so nothing need be computed yet.
        index = denoiser.layout.index(denoiser.first_items, [slice(0, length) for length in denoiser.layout.extent])
        in_tasks = dask.delayed(partial(_adapted, worker))(*_delayed_windows(arrays, index))
    else:
        denoiser = worker.denoiser = adapted_denoiser(engine, source, denoiser)
        worker.has_warned = denoiser.warn_of([])
        in_tasks = dask.delayed(partial(_itself, worker))()
    plan = plan_for(denoiser)
    meta = np.empty((0,) * data.ndim, dtype)
    parts = {
        tuple(part.start for part in index): da.from_delayed(task, lengths(index), meta=meta)
        for window in plan.groups(most_samples=prod(data.chunksize))
        for index, task in _tasks(plan, worker, in_tasks, arrays, items_of(engine, source, denoiser, window))
    }
    starts = [sorted(set(along)) for along in zip(*parts, strict=True)]
    return da.block(_nested(parts, (), starts)).rechunk(data.chunks), Run("cpu", denoiser, [], worker.has_warned)


def masked_like(data: Array, result: Array) -> Array:
    """`result`, with the mask of `data` if that is a Dask array of masked arrays."""
    return da.ma.masked_array(result, da.ma.getmaskarray(data)) if is_masked(data) else result


def store(result: Array, out: Any) -> Any:
    """Compute `result` into `out`, and return that.

    Tasks write whole chunks of a store, so none overwrites another's.
    """
    if _is_shared_store(out):
        da.store(result.rechunk(out.shards or out.chunks), out, lock=False)
        return out
    # Other processes cannot reach it, so blocks come back a few at a time.
    blocks = result.blocks.ravel()
    windows = da.core.slices_from_chunks(result.chunks)
    batch = max(_DEFAULT_BUDGET // max(block.nbytes for block in blocks), 1)
    for first in range(0, len(blocks), batch):
        for index, block in zip(windows[first:], dask.compute(*blocks[first : first + batch]), strict=False):
            out[index] = block
    return out


def _is_shared_store(out: Any) -> bool:
    """Whether `out` is a Zarr array that any process can write to: on a disk or a server, not in memory or a zip."""
    address = str(out.store) if hasattr(out, "store_path") else "memory"
    return (
        address.startswith(("file:", "<FsspecStore", "object_store:")) and "memory" not in address.split("/")[0].lower()
    )


def _tiles(plan: Plan, arrays: Source, window: Window) -> tuple[list[Tile], int]:
    """`Plan.tiles` for the items in a window, with tiles no larger than suits the data's chunks."""
    tilings = plan.tilings
    efficient = prod(
        min(tiling.length + 2 * tiling.margin, _HALOS_PER_TILE * max(tiling.halo, _LEAST_HALO)) for tiling in tilings
    )
    most = max(_CHUNKS_PER_TILE * prod(arrays.data.chunksize), efficient, smallest_size(tilings))
    return plan.tiles(window, most=most)


def _holds_whole_items(plan: Plan, arrays: Source) -> bool:
    """Whether each task can hold whole items."""
    first_group = plan.groups(most_samples=prod(arrays.data.chunksize))[0]
    return len(_tiles(plan, arrays, first_group)[0]) == 1


def _delayed_windows(arrays: Source, index: Sequence[Selector]) -> list[Any]:
    """What `index` selects from each of the Dask `arrays`, as arguments for a task."""
    windows = arrays.mapped(lambda x: select(x, index).rechunk(-1).to_delayed(optimize_graph=False).item())
    return list(vars(windows).values())


def _tasks(plan: Plan, worker: _Worker, in_tasks: Any, arrays: Source, items: Items) -> list[tuple[Window, Any]]:
    """For each tile of a group, where its core lies in the data, and the delayed call that denoises it.

    A group of several tiles is measured first, which computes now. `in_tasks` is the `worker` that tasks get, delayed.
    """
    layout = worker.denoiser.layout
    tiles, statistics = _tiles(plan, arrays, items.window)

    def task(action: Callable[[_Worker, Piece], Any], tile: Tile) -> Any:
        windows = _delayed_windows(arrays, layout.index(items.window, [span.selector for span in tile]))
        return dask.delayed(partial(_on_tile, action, tile))(in_tasks, *windows)

    def visit(function: Callable[[Piece], dict]) -> list[dict]:
        return list(dask.compute(*(task(partial(_Worker.call_and_fetch, function=function), tile) for tile in tiles)))

    if len(tiles) == 1:  # Nothing need be measured beforehand.
        action = partial(_Worker.measure_and_apply, items=items.window)
    else:
        measurement = worker.measure(Group(**vars(items), visit=visit, whole=False, statistics=statistics))
        action = partial(_Worker.apply, measurement=measurement, items=items.window)
    return [(layout.index(items.window, core_of(tile)), task(action, tile)) for tile in tiles]


def _on_tile(action: Callable[[_Worker, Piece], Any], tile: Tile, worker: _Worker, *arrays: Array) -> Any:
    """`_Worker.on_tile`, with the arguments that other tasks compute coming last."""
    return worker.on_tile(action, tile, *arrays)


def _nested(parts: dict[tuple[int, ...], Array], prefix: tuple[int, ...], starts: list[list[int]]) -> Any:
    """The `parts`, which are keyed by where they start, as the nested lists that `dask.array.block` takes."""
    if len(prefix) == len(starts):
        return parts[prefix]
    return [_nested(parts, (*prefix, start), starts) for start in starts[len(prefix)]]
