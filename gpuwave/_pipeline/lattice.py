"""Which coefficients of a band are measured. It depends on the shape alone, so every tiling takes the same."""

from functools import lru_cache
from math import prod

from gpuwave._pipeline.tiles import Span, Tile
from gpuwave._transforms.frames import Frame
from gpuwave._types import Shape, Window

SAMPLE_LIMIT = 1 << 18


@lru_cache(maxsize=256)
def _steps(shape: Shape) -> Shape:
    """Odd, so that the lattice visits every shift of a dyadic transform."""
    steps = [1] * len(shape)
    while prod(counts := [-(-length // step) for length, step in zip(shape, steps, strict=True)]) > SAMPLE_LIMIT:
        axis = counts.index(max(counts))
        steps[axis] += 2 * (1 + steps[axis] // 32)
    return tuple(steps)


def lattice_size(shape: Shape) -> int:
    return prod(-(-length // step) for length, step in zip(shape, _steps(shape), strict=True))


def lattice_in(tile: Tile, frame: Frame, level: int, inset: bool) -> Window | None:
    """The lattice points that a tile is responsible for, as an index into its band; None if it has none.

    With `inset`, those at the very ends of the transformed axes are left out.
    """
    shape = frame.band_shape(tuple(span.length for span in tile), level)
    insets = [
        min(2, length // 4) if inset and step else 0 for length, step in zip(shape, frame.levels[level], strict=True)
    ]
    window = tuple(map(_along, tile, shape, frame.strides(level), _steps(shape), insets))
    return window if all(part.start < part.stop for part in window) else None


def _along(span: Span, length: int, stride: int, step: int, inset: int) -> slice:
    start, origin = max(span.core.start // stride, inset), span.origin // stride
    stop = min(length if span.core.stop == span.length else span.core.stop // stride, length - inset)
    return slice(start + -start % step - origin, stop - origin, step)
