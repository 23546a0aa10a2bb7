"""The best thresholds, given the clean data."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method
from gpuwave._engines.limits import at_least
from gpuwave._engines.ranking import KEEP_NOTHING, descending_order, running_sum
from gpuwave._transforms.borders import extend
from gpuwave._types import Array, Namespace


@dataclass(frozen=True, eq=False)
class Oracle(Method):
    """The soft, hard or garrote threshold with the least true error in each band, found exactly.

    A yardstick for other methods. With translation invariance, each set of coefficients with independent
    noise has its own threshold. It sees all coefficients at once, so it cannot work in tiles.

    Parameters
    ----------
    clean : array
        The data without noise.

    References
    ----------
    Chang, Yu and Vetterli, "Adaptive wavelet thresholding for image denoising and compression", 2000,
    equations (32) and (33). doi:10.1109/83.862633

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Oracle(clean), rule="hard").shape
    (64, 64)
    """

    clean: Array = field(repr=False)

    needs_noise = False
    _finds_padding = False
    _whole = True
    _temporaries = 32

    def threshold(self, band: Band, measured: Any) -> Array:
        """The best threshold of each item; or if the band has several sets, that of each coefficient's set."""
        if band._rule == "firm":
            raise ValueError("rule 'firm' has no oracle; use 'soft', 'hard' or 'garrote'")
        xp = band.xp
        wide = band._engine.widest_float
        sets = xp.astype(_by_set(band, band.values), wide)
        clean = xp.astype(_by_set(band, band._reference), wide)
        y = xp.reshape(sets, (prod(sets.shape[: band.values.ndim]), -1))
        x = xp.reshape(clean, (prod(sets.shape[: band.values.ndim]), -1))
        best = xp.reshape(_best_threshold(xp, y, x, band._rule), sets.shape[: band.values.ndim])
        return best if prod(best.shape[1:]) == 1 else _spread(band, best)


def _by_set(band: Band, x: Array) -> Array:
    """A band's coefficients by set of independent noise, as (items, *sets, *members).

    The zeros that fill up the sets have no error under any threshold.
    """
    shape = [x.shape[0]]
    for axis, spacing in enumerate((max(spacing, 1) for spacing in band._spacings), 1):
        x = extend(band._engine, x, axis, 0, -x.shape[axis] % spacing, "zero")
        shape += [x.shape[axis] // spacing, spacing]
    return band.xp.permute_dims(band.xp.reshape(x, tuple(shape)), (*range(0, len(shape), 2), *range(1, len(shape), 2)))


def _spread(band: Band, per_set: Array) -> Array:
    """From (items, *sets), each set's value at all its members, in the band's shape."""
    for axis in range(1, per_set.ndim):
        per_set = extend(band._engine, per_set, axis, 0, band.values.shape[axis], "periodic")
    return per_set[tuple(slice(0, length) for length in band.values.shape)]


def _best_threshold(xp: Namespace, y: Array, x: Array, rule: str) -> Array:
    """For each row of noisy `y` and clean `x`, the threshold of least squared error, as a column.

    With the k largest kept, the error is a parabola in the threshold (in its square, for the garrote).
    """
    order = descending_order(xp, xp.abs(y))
    magnitude = xp.take_along_axis(xp.abs(y), order, axis=1)
    target = xp.take_along_axis(xp.where(y < 0, -x, x), order, axis=1)
    noise = magnitude - target
    error = running_sum(xp, noise * noise - target * target)
    if rule == "hard":
        return _at_minimum(xp, error, _cut_thresholds(xp, magnitude))
    power = 1 if rule == "soft" else 2
    slope = xp.ones_like(magnitude) if rule == "soft" else 1 / at_least(xp, magnitude, 1e-15)
    linear = running_sum(xp, noise * slope)
    quadratic = at_least(xp, running_sum(xp, slope * slope), 1e-30)
    lowest = xp.concat([magnitude, 0 * magnitude[:, :1]], axis=1)
    highest = xp.concat([magnitude[:, :1], magnitude], axis=1)
    best = xp.minimum(xp.maximum(linear / quadratic, lowest**power), highest**power)
    return _at_minimum(xp, error + best * (best * quadratic - 2 * linear), best) ** (1 / power)


def _at_minimum(xp: Namespace, cost: Array, values: Array) -> Array:
    """The entry of each row of `values` where `cost` is least, as a column."""
    return xp.take_along_axis(values, xp.argmin(cost, axis=1, keepdims=True), axis=1)


def _cut_thresholds(xp: Namespace, descending: Array) -> Array:
    """The hard thresholds that keep the first 0, 1, ..., n entries: midway, so that rounding flips none."""
    between = (descending[:, :-1] + descending[:, 1:]) / 2
    return xp.concat([xp.full_like(descending[:, :1], KEEP_NOTHING), between, 0 * descending[:, :1]], axis=1)
