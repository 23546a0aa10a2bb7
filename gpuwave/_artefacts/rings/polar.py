"""Steps 2 and 4: from pixels to a table of (sectors, radii), and back."""

from dataclasses import dataclass
from math import hypot

import numpy as np

from gpuwave._engines import Engine
from gpuwave._types import Array, Shape, Window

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
        rows, columns, radius, sector = self._coordinates(window, offset=0.5)
        cells = np.floor(sector).astype(np.intp) % SECTORS * self.radii + (PER_PIXEL * radius).astype(np.intp)
        radius = np.maximum(radius, 0.5)
        sine, cosine = (engine.asarray((along / radius)[None], down.dtype) for along in (rows, columns))
        radial = engine.pointwise(lambda y, x, sine, cosine: y * sine + x * cosine, down, across, sine, cosine)
        both = engine.reshape(engine.concat([radial, weights], 0), (2 * down.shape[0], -1))
        return engine.sums_by_bin(both, cells.ravel(), SECTORS * self.radii).reshape(2, -1, SECTORS, self.radii)

    def at_pixels(self, engine: Engine, tables: np.ndarray, window: Window, like: Array) -> Array:
        """Some (items, sectors, radii) `tables`, interpolated at the pixels in a `window`, in the type of `like`."""
        _, _, radius, sector = self._coordinates(window, offset=0.0)
        radius *= PER_PIXEL
        sector -= 0.5  # An entry lies in the middle of its sector.
        inner, before = np.floor(radius), np.floor(sector)
        cells = (before.astype(np.intp) % SECTORS * self.radii + inner.astype(np.intp)).ravel()
        outwards, around = (engine.asarray(f.reshape(1, -1), like.dtype) for f in (radius - inner, sector - before))
        closed = np.concatenate([tables, tables[:, :1]], axis=1)
        flat = engine.asarray(closed.reshape(len(tables), -1), like.dtype)

        def between(first: Array, second: Array, share: Array) -> Array:
            return first + (second - first) * share

        def along_radius(start: int) -> Array:
            ends = (engine.take(flat[:, start + step :], cells, 1) for step in (0, 1))
            return engine.pointwise(between, *ends, outwards)

        values = engine.pointwise(between, along_radius(0), along_radius(self.radii), around)
        return engine.xp.reshape(values, (len(tables), *radius.shape))

    def _coordinates(self, window: Window, offset: float) -> tuple[np.ndarray, ...]:
        """From the centre to the pixels in a `window`, moved by an `offset`: rows, columns, radius and sector.

        They are worked out on the host, so that every engine puts a pixel in the same cell.
        """
        rows, columns = (
            (np.arange(part.start, part.stop) + offset - middle).astype(np.float32)
            for part, middle in zip(window, self.centre, strict=True)
        )
        rows = rows[:, None]
        return rows, columns, np.sqrt(rows**2 + columns**2), np.arctan2(rows, columns) * (SECTORS / (2 * np.pi))
