"""The threshold rules. Each gives the part of a coefficient that is taken away, not the part that is kept.

All take the same arguments: coefficients `x`, and a `threshold` and an `upper` one that broadcast against them.
"""

from typing import Any

from gpuwave._engines.limits import TINY
from gpuwave._types import Array, Namespace

RULES = ("soft", "hard", "garrote", "firm")  # Kernels know a rule by its index here.
# Where a band seems to hold no signal, this fraction of the noise's variance stands in for the signal's. The threshold
# is then a million times sigma, which removes the band as the paper asks.
LEAST_SIGNAL = 1e-12


def as_rule(rule: Any) -> str:
    """The argument, if it names a threshold rule."""
    if not isinstance(rule, str) or rule not in RULES:
        raise ValueError(f"rule {rule!r} is unknown; choose one of {', '.join(RULES)}")
    return rule


def soft(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    """Soft thresholding: every coefficient loses up to the threshold."""
    return xp.maximum(xp.minimum(x, threshold), -threshold)


def hard(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    """Hard thresholding: coefficients below the threshold go, and the others stay whole."""
    return xp.where(xp.abs(x) < threshold, x, xp.zeros_like(x))


def garrote(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    """The non-negative garrote: coefficients above the threshold lose ``threshold**2 / x``, and the others go."""
    above = xp.abs(x) > threshold
    threshold = xp.where(above, threshold, xp.zeros_like(x))
    divisor = xp.where(above, x, xp.ones_like(x))
    return xp.where(above, threshold * (threshold / divisor), x)


def firm(xp: Namespace, x: Array, threshold: Array, upper: Array) -> Array:
    """Firm thresholding: what is lost falls linearly, from all at the threshold to nothing at `upper`."""
    magnitude = xp.abs(x)
    zero = xp.zeros_like(x)
    between = (magnitude > threshold) & (magnitude < upper)
    # Elsewhere the ramp is not used, but it must stay finite.
    low = xp.where(between, threshold, zero)
    high = xp.where(between, upper, zero + 1)
    ramp = xp.copysign(low * ((high - xp.where(between, magnitude, zero)) / (high - low)), x)
    return xp.where(between, ramp, xp.where(magnitude < upper, x, zero))


REMOVED = dict(zip(RULES, (soft, hard, garrote, firm), strict=True))


def bayes_threshold(xp: Namespace, mean_square: Array, sigma: Array) -> Array:
    """BayesShrink's threshold ``sigma**2 / sigma_x``, where ``sigma_x**2 = mean_square - sigma**2``."""
    variance = sigma * sigma
    signal_variance = xp.maximum(mean_square - variance, LEAST_SIGNAL * variance + TINY)
    return variance / xp.sqrt(signal_variance)


def aligned_thresholds(xp: Namespace, x: Array, *thresholds: Array) -> list[Array]:
    """Broadcast thresholds as the kernels take them: all one per item of `x`, or all one per coefficient."""
    per_item = all(values.ndim == x.ndim and values.size == values.shape[0] for values in thresholds)
    shape = (x.shape[0], *[1] * (x.ndim - 1)) if per_item else x.shape
    return [values if values.shape == shape else xp.broadcast_to(values, shape) for values in thresholds]
