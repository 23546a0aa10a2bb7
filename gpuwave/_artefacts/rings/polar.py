"""Steps 2 and 4: from pixels to a table of (sectors, radii), and back."""

from dataclasses import dataclass
from math import hypot

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._pieces.layout import lengths
from gpuwave._types import Array, Namespace, Shape, Window

SECTORS = 64
PER_PIXEL = 2  # radii; a ring can be one pixel wide, and lie anywhere between two


@dataclass(frozen=True)
class PolarGrid:
    """The table of a slice of some `shape`. Its entries lie at whole radii; the slopes between them, half-way."""

    shape: Shape
    centre: tuple[float, float]  # row and column

    @property
    def radii(self) -> int:
        """How many there are, from the centre to beyond the furthest corner."""
        furthest = [max(middle, length - 1 - middle) for middle, length in zip(self.centre, self.shape, strict=True)]
        return int(PER_PIXEL * hypot(*furthest)) + 3

    def radial_sums(self, engine: Engine, gradient: list[Array], window: Window) -> np.ndarray:
        """The sums of the weighted radial gradient, and of its weights, as (2, items, sectors, radii).

        `gradient` is the part of `weighted_gradient` that lies below and to the right of the pixels in a `window`.
        """
        down, across, weights = gradient
        rows, columns = self._offsets(window, 0.5)
        # The cells are worked out on the host, so that every engine puts a pixel on a border in the same one.
        radius, sector = _polar(np, rows, columns)
        cells = np.floor(sector).astype(np.intp) % SECTORS * self.radii + (PER_PIXEL * radius).astype(np.intp)

        def outwards(down: Array, across: Array, rows: Array, columns: Array) -> Array:
            radius = engine.xp.sqrt(rows * rows + columns * columns)
            return (down * rows + across * columns) / at_least(engine.xp, radius, 0.5)

        offsets = (engine.asarray(along[None], down.dtype) for along in (rows, columns))
        radial = engine.pointwise(outwards, down, across, *offsets)
        both = engine.reshape(engine.concat([radial, weights], 0), (2 * down.shape[0], -1))
        return engine.sums_by_bin(both, cells.ravel(), SECTORS * self.radii).reshape(2, -1, SECTORS, self.radii)

    def at_pixels(self, engine: Engine, tables: np.ndarray, window: Window, like: Array) -> Array:
        """Some (items, sectors, radii) `tables`, interpolated at the pixels in a `window`, in the type of `like`."""
        xp = engine.xp
        rows, columns = (engine.asarray(along, like.dtype) for along in self._offsets(window, 0.0))
        radius, sector = (xp.reshape(x, (-1,)) for x in _polar(xp, rows, columns))
        radius = radius * PER_PIXEL
        sector = sector - 0.5  # An entry lies in the middle of its sector.
        inner = xp.floor(radius)
        before = xp.floor(sector)
        cells = xp.astype(before, engine.index_type) % SECTORS * self.radii + xp.astype(inner, engine.index_type)
        outwards = (radius - inner)[None, :]
        around = (sector - before)[None, :]
        closed = np.concatenate([tables, tables[:, :1]], axis=1)
        flat = engine.asarray(closed.reshape(len(tables), -1), like.dtype)

        def between(first: Array, second: Array, share: Array) -> Array:
            return first + (second - first) * share

        def along_radius(start: int) -> Array:
            ends = (xp.take(flat[:, start + step :], cells, axis=1) for step in (0, 1))
            return engine.pointwise(between, *ends, outwards)

        values = engine.pointwise(between, along_radius(0), along_radius(self.radii), around)
        return xp.reshape(values, (len(tables), *lengths(window)))

    def _offsets(self, window: Window, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """From the centre to the pixels in a `window`, moved by a `shift`: the rows as a column, and the columns."""
        rows, columns = (
            (np.arange(part.start, part.stop) + shift - middle).astype(np.float32)
            for part, middle in zip(window, self.centre, strict=True)
        )
        return rows[:, None], columns[None, :]


def _polar(xp: Namespace, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The radius in pixels, and the angle in sectors, at those offsets from the centre."""
    return xp.sqrt(rows**2 + columns**2), xp.atan2(rows, columns) * (SECTORS / (2 * np.pi))
