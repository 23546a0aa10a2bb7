"""The part of noise estimation that touches samples: cosine spectra of blocks, reduced to a few numbers each."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import add

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.stencil import along
from gpuwave._noise.grids import TINY, quantile
from gpuwave._transforms.frames import cosines
from gpuwave._types import Array, Shape

# Rings of spatial frequency, in sixteenths of Nyquist: their outer edges, and their middles.
_RING_EDGES = np.array([0.1, 2.5, 4.5, 7, 10, 13, 16])
RING_MIDDLES = np.array([1.8, 3.5, 5.8, 8.5, 11.5, 14.5, 18.0])
RINGS = len(RING_MIDDLES)
_KURTOSIS = 3.7  # of the differences between neighbours: 3 for noise, more at edges
_COST_OF_NOISE = 0.157  # the mean of r / (1 + r), for r a quarter of a squared standard normal
_LAPLACIAN_GAINS = (6, 70), (20, 676)  # the sums of its squared taps: in a line and in a plane, once and twice
_MOSTLY = 0.75


@lru_cache(maxsize=32)
def ring_of(rows: int, columns: int) -> np.ndarray:
    """The ring of each frequency of a plane block, flat; -1 for the mean."""
    radius = np.hypot(*np.meshgrid(np.arange(rows) * 16 / rows, np.arange(columns) * 16 / columns, indexing="ij"))
    return np.searchsorted(_RING_EDGES, radius.ravel() * (np.sqrt(2) if rows == 1 else 1)) - 1


@lru_cache(maxsize=32)
def ring_members(rows: int, columns: int) -> np.ndarray:
    """(2, rings, frequencies): each ring in two interleaved halves, whose noise is independent.

    Choosing blocks by one half and measuring the other avoids the bias of picking lucky blocks.
    """
    half = np.indices((rows, columns)).sum(axis=0).ravel() % 2
    return ((ring_of(rows, columns) == np.arange(RINGS)[:, None]) & (half == np.arange(2)[:, None, None])) * 1.0


@dataclass(frozen=True, eq=False)
class Summary:
    """A few numbers for every block of every item, on the host."""

    energy: np.ndarray  # (items, blocks, layers, 2, rings): sums of squares
    counts: np.ndarray  # (2, rings): how many frequencies each sum has
    gaussian: np.ndarray  # (items, blocks): the differences between neighbours have no heavy tails
    evenness: np.ndarray  # (items, blocks): of the spectrum; 0.64 for white noise, far less for stripes
    usable: np.ndarray  # (items, blocks): valid, and not mostly constant

    def mean_square(self, rings: slice) -> np.ndarray:
        """Over some rings and all layers, as (items, blocks)."""
        return self.energy[..., rings].sum(axis=(2, 3, 4)) / max(self.size(rings), 1)

    def size(self, rings: slice) -> float:
        return float(self.counts[:, rings].sum()) * self.energy.shape[2]


def _difference(x: Array, axis: int) -> Array:
    return x[along(axis, 1, None)] - x[along(axis, None, -1)]


def _laplacian(x: Array, is_plane: bool) -> Array:
    along_rows = _difference(_difference(x, 4), 4)
    return along_rows[..., 1:-1, :] + _difference(_difference(x, 3), 3)[..., 1:-1] if is_plane else along_rows


def _evenness(rings: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(mean magnitude)**2 / mean square within the upper rings: 0.64 for noise, far less for stripes or an edge."""
    energy, sizes = rings[..., 0, 2:] + rings[..., 1, 2:], rings[..., 2, 2:]
    return (sizes * sizes / np.maximum(counts[2:], 1)).sum(axis=(2, 3)) / np.maximum(energy.sum(axis=(2, 3)), TINY)


class Spectra:
    """The power spectra of blocks, on the device. `parts` holds the real blocks, and any imaginary ones."""

    def __init__(self, engine: Engine, parts: list[Array], valid: Array | None, block: Shape) -> None:
        self.engine, self._parts, self._valid = engine, parts, valid
        self._across = reduce(lambda a, side: np.kron(a, cosines(side)), block[:-2], cosines(1))
        self._in_plane = [self._plane_transform(part) for part in parts]
        self.power = self._power(
            [engine.apply_matrix(x, self._across, 2) for x in self._in_plane] if len(block) > 2 else self._in_plane
        )

    @cached_property
    def _sizes(self) -> Array:
        return self.engine.xp.sqrt(self.power)

    def _plane_transform(self, x: Array) -> Array:
        x = self.engine.apply_matrix(x, cosines(x.shape[4]), 4)
        return self.engine.apply_matrix(x, cosines(x.shape[3]), 3) if x.shape[3] > 1 else x

    def _power(self, parts: list[Array]) -> Array:
        power = reduce(add, (part * part for part in parts))
        return self.engine.xp.reshape(power, (*power.shape[:3], -1))

    def summary(self) -> Summary:
        engine, xp = self.engine, self.engine.xp
        members = ring_members(*self._parts[0].shape[3:])
        energy = engine.apply_matrix(self.power, members.reshape(2 * RINGS, -1), 3)
        sizes = engine.apply_matrix(self._sizes, members.sum(axis=0), 3)
        columns = [xp.reshape(x, (*x.shape[:2], -1)) for x in (xp.concat([energy, sizes], axis=3), self._moments())]
        host = engine.to_host(xp.concat(columns, axis=2)).astype(np.float64)
        second, fourth, constant, invalid = np.moveaxis(host[..., -4:], -1, 0)
        rings, counts = host[..., :-4].reshape(*energy.shape[:3], 3, RINGS), members.sum(axis=2)
        # Where gaps are scattered over every block, the fullest blocks have to do.
        tolerated = quantile(invalid, invalid < _MOSTLY, 0.25)[:, None] if invalid.any() else 0
        present = np.maximum(1 - invalid, 1 - _MOSTLY)
        gaussian, evenness = present * fourth < _KURTOSIS * second**2, _evenness(rings, counts.sum(axis=0))
        usable = (invalid <= tolerated) & (constant < _MOSTLY)
        return Summary(rings[..., :2, :] / present[..., None, None, None], counts, gaussian, evenness, usable)

    def _moments(self) -> Array:
        """Per block: the differences' second and fourth moments, the share that are zero, the invalid share."""
        xp, x = self.engine.xp, self._changes()
        steps = [_difference(x, axis) for axis in (3, 4) if x.shape[axis] > 1] or [0 * x]
        squares = xp.concat([xp.reshape(step * step, (*x.shape[:2], -1)) for step in steps], axis=2)
        rows = xp.reshape(squares, (-1, squares.shape[2]))
        fourth = xp.reshape(xp.astype(self.engine.dot(rows, rows) / rows.shape[1], x.dtype), x.shape[:2])
        constant = xp.mean(xp.astype(squares == 0, x.dtype), axis=2)
        invalid = 0 * constant if self._valid is None else 1 - xp.mean(xp.astype(self._valid, x.dtype), axis=(2, 3, 4))
        return xp.stack([xp.mean(squares, axis=2), fourth, constant, invalid], axis=2)

    def _changes(self) -> Array:
        """The blocks, less the structure that continues along a stack."""
        return _difference(self._parts[0], 2) if self._parts[0].shape[2] > 2 else self._parts[0]

    def curvature(self, order: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The white variance that each block's Laplacian implies: by its median, which ignores edges, and plainly.

        With `order` 2 the Laplacian is taken twice, which leaves less of smooth data.
        """
        engine, xp, x = self.engine, self.engine.xp, self._changes()
        is_plane = x.shape[3] > 4
        laplacian = reduce(lambda values, _: _laplacian(values, is_plane), range(order), x)
        rows = xp.reshape(laplacian, (x.shape[0] * x.shape[1], -1))
        count = xp.full((rows.shape[0], 1), rows.shape[1], dtype=engine.index_type, device=engine.device)
        both = xp.concat(
            [xp.astype(engine.median_magnitude(rows, count), engine.widest), engine.dot(rows, rows)], axis=1
        )
        median, squares = engine.to_host(both).astype(np.float64).T.reshape(2, *x.shape[:2])
        gain = _LAPLACIAN_GAINS[is_plane][order - 1] * (1 if x is self._parts[0] else 2) / len(self._parts)
        return np.maximum((median / 0.6745) ** 2 / gain, TINY), np.maximum(squares / rows.shape[1] / gain, TINY)

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the spectra, as (items, layers, frequencies), with `weights` of shape (items, blocks)."""
        return self._sum(self.power, weights)

    def typical(self, levels: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """The spectrum of signal and noise, relative to the noise map; from mean magnitudes, so edges count less."""
        weights = usable / (np.maximum(usable.sum(axis=1, keepdims=True), 1) * np.sqrt(levels))
        return self._sum(self._sizes, weights) ** 2 * (np.pi / 2 if len(self._parts) == 1 else 4 / np.pi)

    def _sum(self, x: Array, weights: np.ndarray) -> np.ndarray:
        weighted = x * self.engine.asarray(weights[..., None, None], x.dtype)
        return self.engine.to_host(self.engine.xp.sum(weighted, axis=1)).astype(np.float64)

    def stack_gain(self, noise: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """How much sparser the signal is when blocks are also transformed across their layers: -1 to 1 per item.

        `noise` is the variance per block. Noise alone scores the same both ways.
        """
        engine, xp, dtype = self.engine, self.engine.xp, self.power.dtype
        rings = ring_of(*self._parts[0].shape[3:])
        chosen = np.flatnonzero((rings >= 0) & (rings <= 2))
        scale, weight = (engine.asarray(x[..., None, None], dtype) for x in (1 / np.maximum(4 * noise, 1e-20), weights))
        costs = []
        for power in (self._power(self._in_plane), self.power):
            ratio = engine.take(power, chosen, 3) * scale
            costs.append(xp.sum(weight * (ratio / (1 + ratio)), axis=(1, 2, 3)))
        apart, together = engine.to_host(xp.stack(costs)).astype(np.float64)
        chance = _COST_OF_NOISE * len(chosen) * self.power.shape[2] * weights.sum(axis=1)
        # Where there is little signal to judge by, the balance tips towards joining the layers.
        return (apart - together + 0.02 * chance) / np.maximum(
            np.maximum(apart, together) - 0.8 * chance, 0.2 * chance + TINY
        )
