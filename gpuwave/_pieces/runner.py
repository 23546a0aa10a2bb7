"""Run a denoiser group by group and tile by tile, giving way when a GPU runs out of memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.cpu.memory import return_freed_pages
from gpuwave._engines.select import cpu_engine, lives_on_host
from gpuwave._pieces.budget import BudgetTooSmallError, Plan
from gpuwave._pieces.chunks import buffer_bytes, within_budget
from gpuwave._pieces.interface import Denoiser, Group, Items, Piece
from gpuwave._pieces.layout import item_count, lengths
from gpuwave._pieces.output import Output
from gpuwave._pieces.source import Source, gather
from gpuwave._pieces.tiles import Tile, core_of, item_groups
from gpuwave._pieces.uploads import Uploaded, crosses_bus, stored_bytes
from gpuwave._types import Window

_COPY_BUDGET = 1 << 29  # bytes, for a copy with no budget of the caller's
_COPY_BYTES = 32  # for each sample: as read and as converted, in complex double precision
_SHARE_FOR_UPLOAD = 0.25  # of the spare memory. Data that fit in it go to a GPU whole, and stay for all the passes.


@dataclass(frozen=True, eq=False)
class Run:
    """A record of what was done: where, by which variant of the denoiser, and what it measured in each group."""

    device: str
    denoiser: Denoiser
    measurements: list[Any]
    has_warned: bool = False  # as `Denoiser.warn_of` says


def run(
    engine: Engine,
    source: Source,
    denoiser: Denoiser,
    output: Output,
    max_memory: int | None,
    workers: int | None,
    report: Callable[[float], Any],
) -> Run:
    """Denoise `source` into `output`. `report` is called with the fraction that has been done.

    A GPU that runs short of memory gets smaller tiles, and at last gives way to the CPU, if the data are on the host.
    """
    for_stores = buffer_bytes([*vars(source).values(), output.array], max_memory)
    source = source.mapped(partial(within_budget, max_memory=max_memory))
    if denoiser.changes_nothing:
        _copy(source, output, max_memory)
        return Run("cpu", denoiser, [])
    budget = max_memory
    is_first_try = True  # Only that one spends memory to save time, before there is a plan that could be made smaller.
    while True:
        plan = None
        readable: Source | Uploaded = source
        try:
            with engine.device_context():
                set_aside = for_stores
                if is_first_try and _has_room_for_upload(engine, source, denoiser, budget, for_stores):
                    readable = Uploaded.of(engine, source, denoiser.layout, denoiser.layout.all_items)
                    set_aside += stored_bytes(source)
                plan_for = partial(Plan, engine, max_memory=budget, set_aside=set_aside)
                adapted = adapted_denoiser(engine, readable, denoiser, plan_for if is_first_try else None)
                plan = plan_for(adapted)
                measurements = _denoise(engine, readable, adapted, plan, output, report)
                return Run(engine.device_name, adapted, measurements, adapted.warn_of(measurements))
        except engine.out_of_memory:
            smaller = None if plan is None else plan.smaller_budget()
            if smaller is None and not is_first_try and not lives_on_host(source.data):
                raise
        finally:
            del readable
            if lives_on_host(source.data):  # The caller may have no other use for the device.
                engine.release_memory()
        engine.release_memory()  # Only now has the error let go of its arrays.
        if smaller:
            budget = smaller
        elif not is_first_try:
            engine, budget = cpu_engine(workers), max_memory
        is_first_try = False


def _has_room_for_upload(
    engine: Engine, source: Source, denoiser: Denoiser, budget: int | None, set_aside: int
) -> bool:
    """Whether the data must go to a GPU, and can stay there whole at little cost to the size of the tiles."""
    if not crosses_bus(engine, source):
        return False
    try:
        return stored_bytes(source) <= _SHARE_FOR_UPLOAD * Plan(engine, denoiser, budget, set_aside=set_aside).spare
    except BudgetTooSmallError:  # The denoiser may yet adapt, and need less.
        return False


def measure(source: Source, denoiser: Denoiser) -> Run:
    """Run only the denoiser's first half, on every group, where the data live."""
    engine = engine_for(source.data)
    with engine.device_context():
        denoiser = adapted_denoiser(engine, source, denoiser)
        plan = Plan(engine, denoiser, None)
        groups = (_GroupTiles(items_of(engine, source, denoiser, items), *plan.tiles(items)) for items in plan.groups())
        return Run(engine.device_name, denoiser, [denoiser.measure(tiles.group) for tiles in groups])


def items_of(engine: Engine, source: Source | Uploaded, denoiser: Denoiser, window: Window) -> Items:
    """The items in a window, ready to be read onto the engine's device."""
    layout = denoiser.layout
    return Items(
        engine,
        window,
        partial(source.read, engine, layout, window),
        peek=partial(source.peek, layout, window),
        narrowed=partial(items_of, engine, source, denoiser),
    )


def adapted_denoiser(
    engine: Engine, source: Source | Uploaded, denoiser: Denoiser, plan_for: Callable[[Denoiser], Plan] | None = None
) -> Denoiser:
    """The variant of the denoiser that suits its `first_items`. `plan_for` gives the plan that any will be run by."""
    first = items_of(engine, source, denoiser, denoiser.first_items)
    if plan_for is None:
        return denoiser.adapted_to(first)

    def with_group(variant: Denoiser) -> Items:
        try:
            return items_of(engine, source, variant, plan_for(variant).groups()[0])
        except BudgetTooSmallError:  # It is for the final variant's plan to say how much would do.
            return first

    return denoiser.adapted_to(replace(first, with_group=with_group))


class _GroupTiles:
    """The tiles of one group, read when they are wanted. A lone tile is read once."""

    def __init__(self, items: Items, tiles: list[Tile], statistics: int) -> None:
        self._items = items
        self.tiles = tiles
        self._statistics = statistics
        self._held: Piece | None = None

    @property
    def group(self) -> Group:
        """These items and tiles, as a denoiser measures them."""
        return Group(**vars(self._items), visit=self._visit, whole=len(self.tiles) == 1, statistics=self._statistics)

    def take(self, tile: Tile) -> Piece:
        """The tile's data. They are the caller's now: a tile that was held is let go."""
        if len(self.tiles) > 1:  # Memory is short, and tiles of different sizes leave holes in the heap.
            return_freed_pages()
        held = self._held
        self._held = None
        return held or Piece(self._items.engine, tile, self._items.read([span.selector for span in tile]))

    def _visit(self, function: Callable[[Piece], dict]) -> Iterator[dict]:
        """`Group.visit`."""
        if len(self.tiles) > 1:
            yield from (function(self.take(tile)) for tile in self.tiles)
        else:
            self._held = self.take(self.tiles[0])
            yield function(self._held)


def _denoise(
    engine: Engine,
    source: Source | Uploaded,
    denoiser: Denoiser,
    plan: Plan,
    output: Output,
    report: Callable[[float], Any],
) -> list[Any]:
    """Measure each group, denoise its tiles, and write them. Returns the groups' measurements."""
    layout = denoiser.layout
    measurements = []
    finished = 0.0
    grains = output.grains and tuple(output.grains[axis] for axis in layout.axes)

    def report_step(tile_fraction: float, step: float) -> None:
        nonlocal finished
        finished = min(finished + tile_fraction * step, 1.0)
        report(finished)

    for items in plan.groups():
        tiles, statistics = plan.tiles(items, grains)
        readable = source
        if len(tiles) == 1 and isinstance(source, Source) and crosses_bus(engine, source):
            readable = Uploaded.of(engine, source, layout, items)  # Its sample is then taken there.
        group_tiles = _GroupTiles(items_of(engine, readable, denoiser, items), tiles, statistics)
        measurement = denoiser.measure(group_tiles.group)
        measurements.append(denoiser.recorded(measurement))
        for tile in group_tiles.tiles:
            fraction = item_count(items) * prod(lengths(core_of(tile))) / prod(layout.shape)
            core = denoiser.apply(measurement, group_tiles.take(tile), partial(report_step, fraction))
            output.write(engine, layout.index(items, core_of(tile)), layout.unfold(engine.xp, core, items))
            del core
        del readable, group_tiles
    report(1.0)
    return measurements


def _copy(source: Source, output: Output, max_memory: int | None) -> None:
    """Write the data themselves, in the result's type, a part at a time."""
    home = engine_for(source.data)
    with home.device_context():
        for index in item_groups(tuple(source.data.shape), (max_memory or _COPY_BUDGET) // _COPY_BYTES, 1):
            output.write(home, index, home.xp.astype(gather(source.data, index), output.dtype))
