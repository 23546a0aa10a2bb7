"""Bounds on arrays. array-api-compat's `clip` indexes by a mask, which makes CuPy wait for the device."""

from gpuwave._types import Array, Namespace


def at_least(xp: Namespace, x: Array, floor: float) -> Array:
    return xp.where(x < floor, floor, x)


def at_most(xp: Namespace, x: Array, ceiling: float) -> Array:
    return xp.where(x > ceiling, ceiling, x)
