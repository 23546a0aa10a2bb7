"""The CDF 9/7 transform with whole-sample mirroring: as many coefficients as samples, at any size."""

from collections.abc import Sequence
from functools import cache, partial, reduce
from itertools import product

import numpy as np

from gpuwave._engines import Stencil
from gpuwave._engines.stencil import along
from gpuwave._engines.tuned import cpu_engine
from gpuwave._transforms import steps
from gpuwave._types import Shape

# The analysis filters, from the centre outwards. These values are part of the file format.
_LOW = (
    0.8526986790088938,
    0.37740285561283066,
    -0.11062440441843718,
    -0.023849465019556843,
    0.03782845550726404,
)
_HIGH = (0.7884856164055829, -0.41809227322161724, -0.04068941760916406, 0.06453888262869706, 0.0)

Name = tuple[int, str]  # (level, from 0; a letter per axis that the level splits)


@cache
def _stencils() -> tuple[Stencil, Stencil]:
    """The analysis and the synthesis stencil, for input that has been extended already."""
    low = np.array([*_LOW[:0:-1], *_LOW])
    high = np.array([*_HIGH[:0:-1], *_HIGH])
    flip = (-1.0) ** np.arange(9)
    analysis = np.array([[[*low, 0]], [[0, *high]]])
    # Output 2i + p takes low band i + k - 2 at distance p + 4 - 2k, and high band i + k - 2 at one less.
    spread = np.pad([high * flip, low * flip], ((0, 0), (1, 1)))
    synthesis = np.array([[[spread[c, 9 + p - c - 2 * k] for k in range(5)] for p in (0, 1)] for c in (0, 1)])
    return Stencil(analysis, (0,), step=2), Stencil(synthesis, (0, 0), step=2)


def _reflected(positions: np.ndarray, length: int) -> np.ndarray:
    """Bring `positions` onto an axis of `length`, mirroring about its first and its last sample."""
    return length - 1 - np.abs(positions % (2 * length - 2) - (length - 1))


def _split(x: np.ndarray, axis: int) -> list[np.ndarray]:
    """The low-pass band of `x` along `axis`, at its even samples, and the high-pass one, at its odd ones."""
    length = x.shape[axis]
    extended = x.take(_reflected(np.arange(-4, length + 6), length), axis)
    low, high = cpu_engine().split(extended, axis, _stencils()[0], (length + 1) // 2)
    return [low, high[along(axis, 0, length // 2)]]


def _merge(low: np.ndarray | None, high: np.ndarray | None, axis: int, length: int) -> np.ndarray:
    """Undo `_split`, to `length` samples. A band that is None counts as zeros."""
    positions = 2 * np.arange(-2, (length + 1) // 2 + 2)
    low, high = (
        None if b is None else b.take(_reflected(positions + c, length) // 2, axis) for c, b in enumerate((low, high))
    )
    return steps.merge(cpu_engine(), low, high, steps.Pass(axis, _stencils()[1], length))


def deepest(length: int) -> int:
    """How many levels bring an axis of `length` down to one sample."""
    return (length - 1).bit_length()


def split_axes(depths: Sequence[int], level: int) -> list[int]:
    """The axes that a level splits, given the number of levels along each."""
    return [axis for axis, depth in enumerate(depths) if depth > level]


def band_shapes(shape: Shape, depths: Sequence[int]) -> dict[Name, Shape]:
    """Each band's shape, in coding order: the approximation (with no letters), then details from coarse to fine."""
    shapes: dict[Name, Shape] = {}
    for level in range(max(depths)):
        axes = split_axes(depths, level)
        by_key = {}
        for key in product("ad", repeat=len(axes)):
            letters = dict(zip(axes, key, strict=True))
            by_key[level, "".join(key)] = tuple(
                (n + (letters[a] == "a")) // 2 if a in letters else n for a, n in enumerate(shape)
            )
        shape = by_key.pop((level, "a" * len(axes)))
        shapes = by_key | shapes
    return {(max(depths), ""): shape} | shapes


def decompose(x: np.ndarray, depths: Sequence[int]) -> dict[Name, np.ndarray]:
    """The bands of `x` in coding order, with so many levels along each axis."""
    order = band_shapes(x.shape, depths)
    bands: dict[Name, np.ndarray] = {}
    for level in range(max(depths)):
        by_key = steps.analyse(cpu_engine(), x, [partial(_split, axis=axis) for axis in split_axes(depths, level)])
        x = by_key.pop(min(by_key))
        bands |= {(level, key): band for key, band in by_key.items()}
    return {name: bands.get(name, x) for name in order}


def reconstruct(bands: dict[Name, np.ndarray], shape: Shape, depths: Sequence[int]) -> np.ndarray:
    """Undo `decompose`, to data of `shape`. Details that are missing count as zeros."""

    def merged(x: np.ndarray, level: int) -> np.ndarray:
        axes = split_axes(depths, level)
        merges = [partial(_merge, axis=axis, length=-(-shape[axis] // 2**level)) for axis in axes]
        by_key = {key: band for (band_level, key), band in bands.items() if band_level == level}
        return steps.synthesise(cpu_engine(), by_key | {"a" * len(axes): x}, merges)

    return reduce(merged, reversed(range(max(depths))), bands[max(depths), ""])
