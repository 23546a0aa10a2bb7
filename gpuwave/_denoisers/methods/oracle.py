"""The best thresholds, given the clean data."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

from gpuwave._denoisers.methods.base import Band, Method
from gpuwave._denoisers.methods.formulas import at_minimum, cuts, descending_order, running_sum
from gpuwave._engines.limits import at_least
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
    equations (32) and (33).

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
        if band._rule == "firm":
            raise ValueError("rule 'firm' has no oracle; use 'soft', 'hard' or 'garrote'")
        xp, wide = band.xp, band._engine.widest_float
        sets, clean = (xp.astype(_by_set(band, x), wide) for x in (band.values, band._reference))
        y, x = (xp.reshape(values, (prod(sets.shape[: band.values.ndim]), -1)) for values in (sets, clean))
        best = xp.reshape(_best_threshold(xp, y, x, band._rule), sets.shape[: band.values.ndim])
        return _spread(band, best)


def _by_set(band: Band, x: Array) -> Array:
    """As (items, *sets, *members). The zeros that fill up the sets have no error under any threshold."""
    shape = [x.shape[0]]
    for axis, spacing in enumerate((max(spacing, 1) for spacing in band._spacings), 1):
        x = extend(band._engine, x, axis, 0, -x.shape[axis] % spacing, "zero")
        shape += [x.shape[axis] // spacing, spacing]
    return band.xp.permute_dims(band.xp.reshape(x, tuple(shape)), (*range(0, len(shape), 2), *range(1, len(shape), 2)))


def _spread(band: Band, per_set: Array) -> Array:
    for axis in range(1, per_set.ndim):
        per_set = extend(band._engine, per_set, axis, 0, band.values.shape[axis], "periodic")
    return per_set[tuple(slice(0, length) for length in band.values.shape)]


def _best_threshold(xp: Namespace, y: Array, x: Array, rule: str) -> Array:
    """With the k largest kept, the error is a parabola in the threshold (its square for the garrote)."""
    order = descending_order(xp, xp.abs(y))
    size, target = (xp.take_along_axis(values, order, axis=1) for values in (xp.abs(y), xp.where(y < 0, -x, x)))
    noise = size - target
    error = running_sum(xp, noise * noise - target * target)
    if rule == "hard":
        return at_minimum(xp, error, cuts(xp, size))
    power = 1 if rule == "soft" else 2
    slope = xp.ones_like(size) if rule == "soft" else 1 / at_least(xp, size, 1e-15)
    linear, quadratic = running_sum(xp, noise * slope), at_least(xp, running_sum(xp, slope * slope), 1e-30)
    lowest, highest = xp.concat([size, 0 * size[:, :1]], axis=1), xp.concat([size[:, :1], size], axis=1)
    best = xp.minimum(xp.maximum(linear / quadratic, lowest**power), highest**power)
    return at_minimum(xp, error + best * (best * quadratic - 2 * linear), best) ** (1 / power)
