"""Bounds on arrays. array-api-compat's `clip` indexes by a mask, which makes CuPy wait for the device."""

from gpuwave._types import Array, Namespace

TINY = 1e-30  # keeps logarithms and quotients finite; preprocessing scales data to lie far above it


def at_least(xp: Namespace, x: Array, floor: float) -> Array:
    """`x`, raised to `floor` where it is lower. NaN stays."""
    return xp.where(x < floor, floor, x)


def at_most(xp: Namespace, x: Array, ceiling: float) -> Array:
    """`x`, lowered to `ceiling` where it is higher. NaN stays."""
    return xp.where(x > ceiling, ceiling, x)
