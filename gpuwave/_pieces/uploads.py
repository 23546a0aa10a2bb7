"""Bring the host's data to a GPU once, as they are stored, however often they are then read."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.select import lives_on_host
from gpuwave._pieces.layout import Layout, lengths
from gpuwave._pieces.source import Selector, Source, gather
from gpuwave._pieces.tiles import item_groups
from gpuwave._types import Array, Window

_MOST_AT_ONCE = 1 << 25  # samples; the host may have to load or copy them first


def crosses_bus(engine: Engine, source: Source) -> bool:
    """Whether the data are on the host, and the engine is not."""
    return lives_on_host(source.data) and engine.device_name != "cpu"


def stored_bytes(source: Source) -> int:
    """The memory that all of its arrays take in their own types."""
    return sum(prod(x.shape) * np.dtype(x.dtype).itemsize for x in vars(source).values() if x is not None)


@dataclass(frozen=True, eq=False)
class Uploaded:
    """A `Source` on the host, with a copy of some whole items on a device. Only those can be read."""

    on_host: Source
    window: Window  # where the copy lies, in the data's own axes
    on_device: Source

    @classmethod
    def of(cls, engine: Engine, source: Source, layout: Layout, items: Window) -> "Uploaded":
        """With the `items` in that window on the engine's device."""
        window = layout.index(items, [slice(0, length) for length in layout.extent])
        return cls(source, window, source.mapped(lambda x: _upload(engine, x, window)))

    def read(self, engine: Engine, layout: Layout, items: Window, within: Sequence[Selector]) -> Source:
        """`Source.read`, from the copy."""
        starts = [self.window[axis].start for axis in layout.item_axes]
        in_copy = tuple(slice(part.start - start, part.stop - start) for part, start in zip(items, starts, strict=True))
        return self.on_device.read(engine, layout, in_copy, within)

    def peek(self, layout: Layout, items: Window, within: Sequence[Selector]) -> np.ndarray | None:
        """`Source.peek`, on the host, which need not wait for the device."""
        return self.on_host.peek(layout, items, within)


def _upload(engine: Engine, x: Array, window: Window) -> Array:
    """What a `window` selects from an array or a store on the host, on the engine's device."""
    shape = lengths(window)
    copy = None
    for part in item_groups(shape, _MOST_AT_ONCE, 1):
        in_x = [slice(whole.start + s.start, whole.start + s.stop) for whole, s in zip(window, part, strict=True)]
        values = engine.adopt(gather(x, in_x))
        if lengths(part) == shape:
            return values
        copy = engine.xp.empty(shape, dtype=values.dtype, device=engine.device) if copy is None else copy
        copy = engine.assign(copy, part, values)
    return copy
