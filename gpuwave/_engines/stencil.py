"""The description of a filtering step along one axis, which every engine executes."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._types import Shape

_GAUSSIAN_TRUNCATION = 4.0  # sigmas, as in SciPy's gaussian_filter


@dataclass(frozen=True, eq=False)
class Stencil:
    """The taps of a filter bank along one axis, as (channels, phases, taps), and the samples that they fall on.

    A split (analysis) writes one band per channel ``c``::

        band[c][i] = sum_k taps[c, 0, k] * x[step*i + offsets[0] + dilation*k]

    A merge (synthesis) sums the channels, and interleaves ``step`` phases ``p``::

        x[step*i + p] = sum_c sum_k taps[c, p, k] * band[c][i + offsets[p] + dilation*k]

    Indices past either end wrap around if ``wrap``, and else mirror about the half sample. A merge multiplies
    mirrored samples by their channel's entry in `signs`, if any: the band of an odd filter changes sign.
    """

    taps: np.ndarray
    offsets: tuple[int, ...]
    step: int = 1
    dilation: int = 1
    wrap: bool = False
    signs: tuple[float, ...] = ()
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def span(self) -> int:
        """The distance from the first tap to the last."""
        return (self.taps.shape[2] - 1) * self.dilation

    def sign(self, channel: int) -> float:
        """What a merge multiplies the mirrored samples of a channel by."""
        return self.signs[channel] if self.signs and not self.wrap else 1.0

    def taps_as(self, dtype: np.dtype) -> np.ndarray:
        """The taps as a C-ordered array of `dtype`. It is shared: do not write to it."""
        if dtype not in self._cache:
            self._cache[dtype] = np.array(self.taps, dtype, order="C")
        return self._cache[dtype]

    def channels(self, first: int, count: int = 1) -> "Stencil":
        """The same step with only some of the channels."""
        if (first, count) not in self._cache:
            chosen = slice(first, first + count)
            self._cache[first, count] = replace(self, taps=self.taps[chosen], signs=self.signs[chosen])
        return self._cache[first, count]


@lru_cache(maxsize=256)
def box(radius: int, dilation: int, wrap: bool) -> Stencil:
    """The stencil for the mean of a sample and `radius` neighbours on each side."""
    count = 2 * radius + 1
    return Stencil(np.full((1, 1, count), 1 / count), (-radius * dilation,), dilation=dilation, wrap=wrap)


def gaussian_radius(width: float) -> int:
    """How many samples to each side `gaussian` reaches."""
    return int(_GAUSSIAN_TRUNCATION * width + 0.5)


@lru_cache(maxsize=64)
def gaussian(width: float, wrap: bool) -> Stencil:
    """The stencil for a Gaussian blur whose sigma is `width` samples. Its taps add up to 1."""
    radius = gaussian_radius(width)
    taps = np.exp(-0.5 * np.square(np.arange(-radius, radius + 1) / width))
    return Stencil(taps[None, None] / taps.sum(), (-radius,), wrap=wrap)


@lru_cache(maxsize=256)
def shift(offset: int, wrap: bool) -> Stencil:
    """The stencil for ``band[i] = x[i + offset]``."""
    return Stencil(np.ones((1, 1, 1)), (offset,), wrap=wrap)


@lru_cache(maxsize=64)
def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II matrix. It is shared: do not write to it."""
    matrix = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def fold(index: np.ndarray, length: int, wrap: bool) -> np.ndarray:
    """Bring indices from beyond the ends of an axis back onto it, periodically if `wrap`, and else symmetrically."""
    if wrap:
        return index % length
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def outer_length_inner(shape: Shape, axis: int) -> tuple[int, int, int]:
    """See a C-ordered array as (outer, length, inner), with `axis` in the middle."""
    return prod(shape[:axis]), shape[axis], prod(shape[axis + 1 :])


def resized(shape: Shape, axis: int, length: int) -> Shape:
    """`shape`, with another `length` along `axis`."""
    return (*shape[:axis], length, *shape[axis + 1 :])


def along(axis: int, start: int | None, stop: int | None, step: int | None = None) -> tuple:
    """The index that slices one axis."""
    return (*[slice(None)] * axis, slice(start, stop, step), ...)


def in_plane(reach: int, rank: int) -> tuple[int, ...]:
    """A `reach` along each of `rank` axes, for a filter that keeps to a signal, or to the plane of the last two."""
    return (*[0] * (rank - 2), *[reach] * min(rank, 2))
