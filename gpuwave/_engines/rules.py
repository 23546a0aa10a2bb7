"""The shrinkage rules. Each gives the part of a coefficient that is taken away."""

from gpuwave._engines.limits import TINY
from gpuwave._types import Array, Namespace

RULES = ("soft", "hard", "garrote", "firm")


def soft(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    return xp.maximum(xp.minimum(x, threshold), -threshold)


def hard(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    return xp.where(xp.abs(x) < threshold, x, xp.zeros_like(x))


def garrote(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    above = xp.abs(x) > threshold
    threshold = xp.where(above, threshold, xp.zeros_like(x))
    return xp.where(above, threshold * (threshold / xp.where(above, x, xp.ones_like(x))), x)


def firm(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    size, zero = xp.abs(x), xp.zeros_like(x)
    between = (size > threshold) & (size < upper)
    low, high = xp.where(between, threshold, zero), xp.where(between, upper, zero + 1)
    ramp = xp.copysign(low * ((high - xp.where(between, size, zero)) / (high - low)), x)
    return xp.where(between, ramp, xp.where(size < upper, x, zero))


REMOVED = dict(zip(RULES, (soft, hard, garrote, firm), strict=True))


def bayes_threshold(xp: Namespace, energy: Array, sigma: Array) -> Array:
    """``sigma**2 / sigma_x``, where ``sigma_x**2 = energy - sigma**2``; huge where nothing is left for it."""
    variance = sigma * sigma
    return variance / xp.sqrt(xp.maximum(energy - variance, 1e-12 * variance + TINY))


def aligned_limits(xp: Namespace, x: Array, *limits: Array) -> list[Array]:
    """Thresholds as the kernels take them: all one per item, or all one per coefficient."""
    per_item = all(limit.ndim == x.ndim and limit.size == limit.shape[0] for limit in limits)
    shape = (x.shape[0], *[1] * (x.ndim - 1)) if per_item else x.shape
    return [limit if limit.shape == shape else xp.broadcast_to(limit, shape) for limit in limits]
