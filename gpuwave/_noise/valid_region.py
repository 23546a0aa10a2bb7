"""Step 2: find the valid region. It leaves out missing and masked samples, constant padding and, if asked, defects."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuwave._engines.dtypes import is_exact
from gpuwave._engines.portable.regions import FILL_RADIUS, Padding, RegionPrimitives, patch_radii
from gpuwave._noise import special_values
from gpuwave._noise.lattice import BlockLattice
from gpuwave._pieces.source import Source
from gpuwave._types import Array, Shape

_BY_CHANCE = 2e-4  # a value that is isolated in this fraction of the samples also occurs in the data themselves
_OUTLIER_DISTANCE = 2  # times the range of the rest: a lone sample that lies further out is a defect
_LARGEST_HALF_RANGE = 1e300  # keeps the bounds on outliers finite in double precision


@dataclass(frozen=True, eq=False)
class ValidRegion:
    """The rule that tells which samples are valid, in any tile of some items."""

    padding: Padding
    bounds: np.ndarray | None  # (2, items): samples beyond these are defects, and are set aside as missing ones are
    wrap: bool  # whether the borders are periodic
    is_everything: bool = False  # whether every sample is known to be valid, so that no tile need be looked at

    def mask(self, engine: RegionPrimitives, tile: Source, parts: list[Array]) -> Array | None:
        """True for the valid samples of `tile`, whose real `parts` are given; None if all are.

        Finding that out waits for the device.
        """
        if self.is_everything:
            return None
        xp = engine.xp
        bounds = self.bounds
        if bounds is None and not is_exact(engine, tile.data.dtype):
            bounds = np.full((2, parts[0].shape[0]), [[-np.inf], [np.inf]])
        if bounds is not None:  # Finite bounds leave out the infinities, and any leave out NaN.
            largest = float(xp.finfo(parts[0].dtype).max)
            bounds = bounds.clip(-largest, largest)
        given_mask = None if tile.mask is None else xp.astype(tile.mask, xp.bool, copy=False)
        if tile.sigma is not None:
            has_noise = (tile.sigma > 0) & xp.isfinite(tile.sigma)
            given_mask = has_noise if given_mask is None else given_mask & has_noise
        return engine.valid_samples(parts, given_mask, bounds, self.padding, self.wrap)


@dataclass(frozen=True, eq=False)
class ValidSample:
    """What a sample shows of the valid region. Ranges are (parts, 2, items): the least value, and the greatest."""

    region: ValidRegion
    mask: Array | None  # of the sample's own valid entries; None if all are
    extremes: np.ndarray  # of the valid values
    robust_range: np.ndarray  # the same without lone samples, unless that leaves no range


def find_valid_region(
    engine: RegionPrimitives,
    sample: Source,
    parts: list[Array],
    lattice: BlockLattice,
    wrap: bool,
    finds_padding: bool,
    spares_counts: bool,
    for_default: bool,
    sparseness: float = 1.0,
) -> ValidSample:
    """Find the valid region from the `sample` that `lattice` selected, whose real `parts` are (items, ...).

    One that `spares_counts` does not take the zeros of sparse counts for padding. That `for_default` also leaves out a
    detector's marks and outliers. A sample that is `sparseness` times as small as usual misses more bright spots, so
    outliers must lie that much further out.
    """
    items = parts[0].shape[0]
    region = ValidRegion(_no_padding(items), None, wrap)
    if engine.hides_values:  # Nothing can be looked at, so the data are taken as they are.
        unknown = np.zeros((len(parts), 2, items))
        return ValidSample(region, region.mask(engine, sample, parts), unknown, unknown)

    ranges = []
    if finds_padding and (corner_index := _corner_index(tuple(parts[0].shape))):
        real_ranges, corners = engine.ranges_and_gather(parts[0], corner_index)
        ranges.append(real_ranges)
        region = replace(region, padding=_find_padding(engine, parts[0], corners, lattice, spares_counts))
    ranges += [engine.ranges(x, None) for x in parts[len(ranges) :]]

    may_have_gaps = sample.may_be_masked or region.padding.values.size or not np.isfinite(ranges).all()
    mask = region.mask(engine, sample, parts) if may_have_gaps else None
    if mask is not None:
        ranges = [engine.ranges(x, mask) for x in parts]
    extremes, robust_range = _extreme_and_robust(np.array(ranges, float))

    if for_default and len(parts) == 1 and special_values.may_have_marks(extremes[0]):
        valid_blocks = None if mask is None else lattice.blocks(engine, mask)
        bounds = special_values.bounds_without_marks(
            engine, lattice.blocks(engine, parts[0]), valid_blocks, extremes[0]
        )
        if np.isfinite(bounds).any():
            region = replace(region, bounds=bounds)
            mask = region.mask(engine, sample, parts)
            extremes, robust_range = _extreme_and_robust(np.array([engine.ranges(parts[0], mask)], float))

    if for_default:
        bounds = _outlier_bounds(robust_range, _OUTLIER_DISTANCE * sparseness)
        if region.bounds is not None:
            bounds = bounds.clip(*region.bounds)
        region = replace(region, bounds=bounds)
        has_outliers = (extremes[:, 0].min(axis=0) < bounds[0]) | (extremes[:, 1].max(axis=0) > bounds[1])
        if has_outliers.any():
            mask = region.mask(engine, sample, parts)
            extremes = np.where(has_outliers, robust_range, extremes)
    if mask is None and lattice.is_whole:
        region = replace(region, is_everything=True)
    return ValidSample(region, mask, extremes, robust_range)


def without_padding(items: int, largest: float | None) -> ValidRegion:
    """The region of so many `items` in which every finite sample in the mask is valid, up to any `largest` size."""
    bounds = None if largest is None else np.full((2, items), [[-largest], [largest]])
    return ValidRegion(_no_padding(items), bounds, False)


def reach(rank: int) -> tuple[int, ...]:
    """How many samples away, along each of `rank` axes, finding and filling the invalid ones look."""
    in_plane = (FILL_RADIUS + 2 * radius for radius in patch_radii(rank))
    return (*[0] * (rank - 2), *in_plane)


def _no_padding(items: int) -> Padding:
    """The `Padding` of items that have none."""
    return Padding(np.empty((items, 0)), np.empty((items, 0), bool))


@lru_cache(maxsize=64)
def _corner_index(shape: Shape) -> list[np.ndarray | None] | None:
    """What selects a patch at each corner of the planes of (items, ...) samples; None if they are too small."""
    sides = [2 * radius + 1 for radius in patch_radii(len(shape) - 1)]
    plane = list(zip(shape[-len(sides) :], sides, strict=True))
    if any(length < side for length, side in plane):
        return None
    ends = [np.array([*range(side), *range(length - side, length)]) for length, side in plane]
    return [*[None] * (len(shape) - len(sides)), *ends]


def _find_padding(
    engine: RegionPrimitives, sample: Array, corners: np.ndarray, lattice: BlockLattice, spares_counts: bool
) -> Padding:
    """The padding of each item: any constant that fills one of its `corners`, but perhaps its commonest count."""
    values = _constants_in(corners)
    if not values.size:
        return _no_padding(sample.shape[0])
    blocks = lattice.blocks(engine, sample)
    if spares_counts and engine.isolated_fractions(blocks, values, inverted=True).any():  # Padding has no specks.
        for column in values.T:
            column[special_values.is_commonest_count(engine, blocks, column)] = np.nan
        values = np.sort(values, axis=1)  # NaN goes last.
        values = values[:, ~np.isnan(values).all(axis=0)]
    if not values.size:
        return _no_padding(sample.shape[0])
    return Padding(values, also_in_data=engine.isolated_fractions(blocks, values) > _BY_CHANCE)


def _constants_in(corners: np.ndarray) -> np.ndarray:
    """The lowest and the highest constant that fills a corner, as (items, k), with NaN for none.

    Columns that no item needs are left out.
    """
    items = len(corners)
    side = corners.shape[-1] // 2
    rows = side if corners.ndim > 2 else 1
    patches = corners.reshape(items, -1, rows, 2, side).swapaxes(2, 3).reshape(items, -1, rows * side)
    is_constant = (patches == patches[..., :1]).all(axis=2) & np.isfinite(patches[..., 0])
    if not is_constant.any():
        return np.empty((items, 0))
    constants = np.where(is_constant, patches[..., 0], np.nan)
    lowest = np.fmin.reduce(constants, axis=1)
    highest = np.fmax.reduce(constants, axis=1)
    values = np.stack([lowest, np.where(highest > lowest, highest, np.nan)], axis=1)
    return values[:, ~np.isnan(values).all(axis=0)]


def _extreme_and_robust(ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`ValidSample`'s two ranges, from `Engine.ranges` of each part. An item with nothing valid gets zeros."""
    extremes, of_pairs = np.where(np.isfinite(ranges), ranges, 0.0).transpose(2, 0, 1, 3)
    pairs_have_range = (of_pairs[:, :1] < of_pairs[:, 1:]).any(axis=0)
    return extremes, np.where(pairs_have_range, of_pairs, extremes)


def _outlier_bounds(robust_range: np.ndarray, ranges_away: float) -> np.ndarray:
    """The values that lie so many `ranges_away` from the `robust_range`, as (2, items). A constant item has none."""
    low = robust_range[:, 0].min(axis=0)
    high = robust_range[:, 1].max(axis=0)
    half_range = np.minimum(high / 2 - low / 2, _LARGEST_HALF_RANGE)
    distance = np.where(high > low, ranges_away * half_range * 2, np.inf)
    return np.array([low - distance, high + distance])
