"""What a method is, and what it is shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from gpuwave._engines import Engine
from gpuwave._types import Array, Namespace, Window


@dataclass(frozen=True, eq=False)
class Sample:
    """Coefficients of one band to measure: all of them up to 2**18 per item, and else an even lattice.

    Attributes
    ----------
    xp : namespace
        The array library.
    values : array of shape (items, n)
        Zero where the data are missing or padding. For complex data, magnitudes.
    features : tuple of arrays of shape (items, n)
        What `Method.observe` returned, at the same positions.
    valid : array of shape (items, 1)
        How many of the values count.
    count : array of shape (items, 1)
        How many valid coefficients the band has in the decimated transform.
    sigma : array of shape (items, 1)
        The noise level in the band.
    level : int
        1 is the finest.
    """

    values: Array
    features: tuple[Array, ...]
    valid: Array
    count: Array
    sigma: Array
    level: int
    _engine: Engine

    @property
    def xp(self) -> Namespace:
        return self._engine.xp

    def mean_square(self) -> Array:
        """The mean of the valid values' squares, as (items, 1)."""
        return self._engine.dot(self.values, self.values) / self.valid


@dataclass(frozen=True, eq=False)
class Band:
    """One detail band of one tile. Noise that varies with position or brightness has been divided out.

    Attributes
    ----------
    xp : namespace
        The array library.
    values : array of shape (items, ...)
        The coefficients; for complex data, their magnitudes. Do not write to it.
    sigma : array
        The noise level in the band, one per item, shaped to broadcast.
    level : int
        1 is the finest.
    size : int
        The number of samples in one whole item.
    """

    values: Array
    sigma: Array
    level: int
    size: int
    _engine: Engine
    _rule: str
    _strength: float | Array  # an array if it is being learnt
    _unit: np.ndarray  # the data were divided by this, to keep their powers within float32
    _spacings: tuple[int, ...]  # between coefficients with independent noise; 0 along an axis left alone
    _wrap: bool
    _find_parent: Callable[[], Array | None]
    _reference: Array | None  # the clean band, for `Oracle`

    @property
    def xp(self) -> Namespace:
        return self._engine.xp

    def local_mean(self, x: Array, radius: int | Sequence[int]) -> Array:
        """The mean of `x` over `radius` neighbours a side, taken from the set with independent noise."""
        radii = radius if isinstance(radius, Sequence) else [radius] * len(self._spacings)
        window = [(r if spacing else 0, spacing) for r, spacing in zip(radii, self._spacings, strict=True)]
        return self._engine.local_mean(x, window, self._wrap)

    def pointwise(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """``function(*arrays)``, for an elementwise function: as one kernel on a GPU, and on all the cores of a CPU.

        The arrays have the band's rank, and broadcast to the first. The function uses operators and `xp`, and no arrays
        but its arguments.
        """
        return self._engine.pointwise(function, *arrays)

    def per_item(self, column: Array) -> Array:
        """Shape a measurement of shape (items, 1) to broadcast against `values`."""
        return self.xp.reshape(self.xp.astype(column, self.values.dtype, copy=False), self.sigma.shape)

    @cached_property
    def _parent(self) -> Array | None:
        """The band of the same orientation one level up, at this band's positions."""
        return self._find_parent()

    def _as_limit(self, threshold: Any) -> Array:
        """A method's threshold, whether a number, one per item or one per coefficient, as an array that broadcasts."""
        if isinstance(threshold, int | float):
            return self.xp.full_like(self.sigma, threshold)
        if threshold.shape == (self.values.shape[0], 1):
            return self.per_item(threshold)
        return self.xp.astype(threshold, self.values.dtype, copy=False)


class Method:
    """The base class of denoising methods.

    A method has two halves. `measure` reduces a sample of a band to a few numbers. `threshold` (or `removed`)
    uses them, and looks no further than `neighbours` coefficients. A method that keeps to this gives the same
    result whole, in tiles and on a cluster. Use only ``band.xp`` to compute, and it runs on every device.

    Attributes
    ----------
    rule : str
        The rule that applies the thresholds, unless `denoise` is given another.
    neighbours : int
        The largest radius passed to `Band.local_mean`.
    needs_noise : bool
        If False no noise is estimated, ``sigma`` is that of unit noise, and `strength` scales the thresholds.

    Examples
    --------
    >>> class ThreeSigma(gw.methods.Method):
    ...     rule = "hard"
    ...
    ...     def threshold(self, band, measured):
    ...         return 3 * band.sigma
    >>> gw.denoise(noisy, ThreeSigma()).shape
    (64, 64)
    """

    rule: ClassVar[str] = "soft"
    needs_noise: ClassVar[bool] = True
    neighbours: int = 0
    _finds_padding: ClassVar[bool] = True
    _uses_parent: ClassVar[bool] = False
    _joint: ClassVar[bool] = False  # measures all bands together, in `_measure_all`
    _stacked: ClassVar[bool] = False  # measures in many small steps, so that bands go faster as one `Sample`
    _whole: ClassVar[bool] = False  # needs every coefficient at once, and so cannot be tiled
    _features: ClassVar[int] = 0  # a bound on the arrays that `observe` returns, for planning memory
    _temporaries: ClassVar[int] = 6  # a bound on the band-sized arrays that it holds at once
    _measuring_bytes: ClassVar[int] = 48  # a bound on what measuring one band holds, per sampled coefficient

    def observe(self, band: Band) -> Sequence[Array]:
        """Further arrays of the band's shape that `measure` needs, as `Sample.features`."""
        return ()

    def measure(self, sample: Sample) -> Any:
        """Reduce a band to an array, or a tuple of arrays, with one row per item."""
        return None

    def threshold(self, band: Band, measured: Any) -> Any:
        """A number, one per item or one per coefficient; a (lower, upper) tuple for the firm rule.

        By default, what `measure` returned.
        """
        if measured is None:
            raise TypeError(f"method {type(self).__name__} must define measure, threshold or removed")
        return measured

    def removed(self, band: Band, measured: Any) -> Array:
        """The part of each coefficient that is judged to be noise. Override it to use no threshold."""
        return self._removed_by_rule(band, measured)

    def _removed_by_rule(self, band: Band, measured: Any) -> Array:
        """What the band's rule removes at the method's thresholds."""
        return band._engine.removed_by_rule(band.values, band._rule, *self._lower_and_upper(band, measured))

    def _lower_and_upper(self, band: Band, measured: Any) -> tuple[Array, Array]:
        """The two thresholds that the engines take. Only the firm rule reads the second."""
        limits = self._threshold_arrays(band, measured)
        if band._rule == "firm" and len(limits) == 1:
            limits.append(2 * limits[0])
        return limits[0], limits[-1]

    def _threshold_arrays(self, band: Band, measured: Any) -> list[Array]:
        """What `threshold` gives, as one or two arrays that broadcast to the band, and with any `strength`."""
        threshold = self.threshold(band, measured)
        limits = [band._as_limit(limit) for limit in (threshold if isinstance(threshold, tuple) else [threshold])]
        if self.needs_noise or (isinstance(band._strength, float) and band._strength == 1):
            return limits
        return [band._as_limit(limit * band._strength) for limit in limits]

    def _check_levels(self, levels: int, rule: str) -> None:
        """Raise ValueError if the method cannot work with so many `levels`, and this `rule`."""

    def _features_in(self, band: Band, window: Window, copy: bool | None) -> Sequence[Array]:
        """What `observe` gives in a `window` of each item, each as (items, n). `copy` is as in a reshape."""
        items = band.values.shape[0]
        return [band._engine.reshape(x[(slice(None), *window)], (items, -1), copy) for x in self.observe(band)]

    def _measure_all(self, samples: Sequence[Sample]) -> list[Any]:
        """What is measured in each of several bands. A joint method sees all bands here at once."""
        if not self._stacks_bands:
            return [self.measure(sample) for sample in samples]
        items = samples[0].values.shape[0]
        by_band = []
        for alike in of_equal_size(samples):
            measured = self.measure(stacked(alike))
            by_band += [rows_of(measured, i * items, items) for i in range(len(alike))]
        return by_band

    @property
    def _stacks_bands(self) -> bool:
        """Whether `measure` may be given several bands as more items. A user's subclass sees one band at a time."""
        return self._stacked and type(self).__module__.startswith("gpuwave.")

    @property
    def _only_thresholds(self) -> bool:
        """Whether what it removes is just what the rule does at its thresholds."""
        return type(self).removed is Method.removed and type(self)._removed_by_rule is Method._removed_by_rule

    @property
    def _measures_windows(self) -> bool:
        """Whether `measure` takes values of any shape and strides, which saves copying them."""
        return False

    @property
    def _measures(self) -> bool:
        """Whether the method measures anything, and so needs samples."""
        return self._joint or type(self).measure is not Method.measure


def of_equal_size(samples: Sequence[Sample]) -> list[list[Sample]]:
    """The `samples`, in runs of those that have as many values."""
    return [list(run) for _, run in groupby(samples, key=lambda sample: sample.values.shape[1])]


def stacked(samples: Sequence[Sample]) -> Sample:
    """Samples of equal size and no features as one, whose items are those of each band in turn."""
    first = samples[0]
    if len(samples) == 1:
        return first
    by_field = zip(*((sample.values, sample.valid, sample.count, sample.sigma) for sample in samples), strict=True)
    values, valid, count, sigma = (first._engine.concat(arrays, 0) for arrays in by_field)
    return Sample(values, (), valid, count, sigma, first.level, first._engine)


def rows_of(measured: Any, first: int, count: int) -> Any:
    """Some rows of a measurement, which is an array or a tuple of them."""
    if isinstance(measured, tuple):
        return tuple(rows_of(entry, first, count) for entry in measured)
    return measured[first : first + count, ...]
