"""What the estimator is shown: numbers for each block and each item, free of the data's units and offset."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import log, prod

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.limits import at_least
from gpuwave._engines.portable.noise import BY_KNOT, MOMENTS, POWER_FLOOR, RELATIVE_FLOOR, BlockPlan, knot_weights
from gpuwave._engines.stencil import dct_matrix
from gpuwave._types import Array, Shape

# Where the bins of frequency start along the layers, the rows and the columns of a block.
_EDGES = {
    "signal": ((0,), (0,), (0, 1, 2, 3, 5, 8, 12, 17, 24, 32, 42, 53)),
    "image": ((0,), *[(0, 1, 2, 4, 7, 11)] * 2),
    "volume": ((0, 1, 2), *[(0, 1, 3, 6, 10)] * 2),
}
_RINGS = (0.3, 0.6)  # of Nyquist: where the middle and the high frequencies start
_LEAST_VALID = 0.05  # of a block that is used


@dataclass(frozen=True, eq=False)
class Bins:
    """The patches of frequencies that the spectrum of a block of (layers, rows, columns) is read and given in."""

    block: Shape

    @property
    def kind(self) -> str:
        return "volume" if self.block[0] > 1 else "image" if self.block[1] > 1 else "signal"

    @property
    def counts(self) -> Shape:
        return tuple(map(len, _EDGES[self.kind]))

    @cached_property
    def _along_axes(self) -> list[np.ndarray]:
        """(bins, frequencies) means. A stack too shallow for a bin repeats its last frequency there."""
        found = []
        for edges, side in zip(_EDGES[self.kind], self.block, strict=True):
            starts, stops = np.minimum(edges, side - 1)[:, None], np.array([*edges[1:], side])[:, None]
            members = (np.arange(side) >= starts) & (np.arange(side) < stops)
            found.append(members / members.sum(axis=1, keepdims=True))
        return found

    @cached_property
    def means(self) -> np.ndarray:
        """(bins, coefficients). The first bin is the block's mean."""
        return reduce(np.kron, self._along_axes)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each bin's share of the coefficients, the mean left out."""
        sizes = (self.means > 0).sum(axis=1) * (np.arange(len(self.means)) > 0)
        return sizes / sizes.sum()

    @cached_property
    def rings(self) -> np.ndarray:
        """(bins, 3): means over the low, the middle and the high frequencies."""
        middles = [along @ np.arange(side) / side for along, side in zip(self._along_axes, self.block, strict=True)]
        _, down, across = np.meshgrid(*middles, indexing="ij")
        ring = np.searchsorted(_RINGS, np.hypot(down, across).ravel())
        members = (ring[:, None] == np.arange(3)) * self.weights[:, None]
        return members / members.sum(axis=0)

    @cached_property
    def spreading(self) -> np.ndarray:
        """(bins, coefficients): linear interpolation from the bins' middles to every frequency."""
        matrices = []
        for along, side in zip(self._along_axes, self.block, strict=True):
            middles = along @ np.arange(side) + 1e-6 * np.arange(len(along))
            matrices.append(np.array([np.interp(np.arange(side), middles, unit) for unit in np.eye(len(along))]))
        return reduce(np.kron, matrices)

    @property
    def cell(self) -> tuple[int, int]:
        return (1, 8) if self.kind == "signal" else (4, 4)

    @cached_property
    def plan(self) -> BlockPlan:
        (_, rows, columns), (high, wide) = self.block, self.cell
        row, column = np.indices((rows, columns)).reshape(2, -1)
        cells = row // high * (columns // wide) + column // wide == np.arange(rows * columns // (high * wide))[:, None]
        frequency = row % high + column % wide
        bands = np.concatenate([cells & (frequency >= 4), cells & (frequency > 0) & (frequency < 4)])
        cell_dcts = tuple(np.kron(np.eye(n // side), dct_matrix(side)) for n, side in ((rows, high), (columns, wide)))
        return BlockPlan(
            dcts=tuple(map(dct_matrix, self.block)),
            bins=self.means,
            rings=self.rings.T @ self.means,
            cell_dcts=cell_dcts,
            cell_means=cells / (high * wide),
            cell_bands=bands / bands.sum(axis=1, keepdims=True),
        )


bins_for = lru_cache(maxsize=8)(Bins)


@dataclass(frozen=True, eq=False)
class Features:
    """The network's input. All powers are logarithms, relative to the item's `reference`."""

    spectra: Array  # (items, blocks, bins): relative to the block's level
    levels: Array  # (items, blocks, 1)
    others: Array  # (items, blocks, ...)
    brightness: Array  # (items, blocks, knots): the weights that interpolate at the block's mean
    usable: Array  # (items, blocks, 1): 0 for blocks that are constant or all but invalid
    item: Array  # (items, 1, ...)
    by_brightness: Array  # (items, 2, knots): the cells' fine and coarse powers
    seen: Array  # (items, 1, knots): from 0 to 1, by how many cells have that brightness
    reference: Array  # (items, 1, 1): in units of the squared range


@lru_cache(maxsize=16)
def facts_of(items: int, bins: Bins, colours: int) -> np.ndarray:
    """(items, 1, 4): which channel of an opponent space of `colours` each is, and whether the blocks are shallow."""
    channel = np.arange(items) % colours if colours else np.full(items, 3)
    facts = [channel == 0, (channel == 1) | (channel == 2), *(np.full(items, bins.block[0] == n) for n in (2, 3))]
    return np.array(facts, np.float32).T[:, None]


def valid_shares(blocks: Array) -> Array:
    """(items, blocks, 1): the mean weight of the cells, in a `BlockStatistics`'s blocks."""
    return blocks[..., -BY_KNOT - MOMENTS : 1 - BY_KNOT - MOMENTS]


def features_of(engine: Engine, blocks: Array, facts: Array, bins: Bins) -> Features:
    """From a `BlockStatistics`'s blocks."""
    (items, count, _), size, dtype = blocks.shape, len(bins.weights), blocks.dtype
    xp, weights, rings = engine.xp, engine.asarray(bins.weights[:, None], dtype), engine.asarray(bins.rings, dtype)
    valid, by_brightness = valid_shares(blocks), blocks[..., -BY_KNOT:].sum(axis=1).reshape(items, 3, -1) / count
    blocks = blocks[..., :-BY_KNOT]
    powers, magnitudes = blocks[..., :size], blocks[..., size:-MOMENTS]
    mean = powers @ weights
    usable = xp.astype((mean > POWER_FLOOR) & (valid > _LEAST_VALID), dtype)
    logs = xp.log(powers + (RELATIVE_FLOOR * mean + POWER_FLOOR))
    levels = logs @ weights
    spectra = (logs - levels) * engine.asarray(np.arange(size) > 0, dtype)
    used = usable.sum(axis=1, keepdims=True)
    reference = (levels * usable).sum(axis=1, keepdims=True) / at_least(xp, used, 1.0)
    sparsity = xp.log((magnitudes**2 + POWER_FLOOR) / (powers @ rings + POWER_FLOOR))

    moments = blocks[..., 1 - MOMENTS :] / at_least(xp, valid, _LEAST_VALID)
    u, f, c, uu, ff, cc, fff, fc, uf, uc = (moments[..., i : i + 1] for i in range(MOMENTS - 1))
    spread, fine, coarse = (xp.sqrt(xp.abs(square - m * m) + 1e-4) for square, m in ((uu, u), (ff, f), (cc, c)))
    skew = (fff - f * (3 * ff - 2 * f * f)) / (fine + 0.3) ** 3
    pairs = (
        (fc - f * c, fine * coarse + 0.1),
        (uf - u * f, spread * (fine + 0.1)),
        (uc - u * c, spread * (coarse + 0.1)),
    )
    others = [2 * sparsity + 1, f / 2 + 0.5, c + 0.2, fine - 0.7, coarse - 0.6, skew, *(2 * a / b for a, b in pairs)]
    others += [3 * xp.sqrt(u + 1e-20) - 1.5, xp.log(spread) + 3.5, 2 - 2 * valid]

    shares = by_brightness[:, :1]
    cells = shares * (count * prod(bins.block) / prod(bins.cell))
    item = [facts, xp.log(1 + used) / 2 - 2, 2 - 2 * used / count, reference / 3 + 2.5]
    return Features(
        spectra=spectra,
        levels=(levels - reference) * usable,
        others=xp.concat(others, axis=2),
        brightness=knot_weights(engine, u, 2),
        usable=usable,
        item=xp.concat([*item, xp.log(shares + 1e-4) / log(20) + 1], axis=2),
        by_brightness=by_brightness[:, 1:] / (shares + 1e-20) - reference,
        seen=cells / (cells + 3),
        reference=reference,
    )
