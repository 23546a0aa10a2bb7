"""Formulas that several methods share."""

from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array, Namespace


def mask_length(xp: Namespace, kept: Array, total: Array) -> Array:
    """``n * H(k/n)`` in nats: the cost of saying which coefficients are kept."""
    dropped = at_least(xp, total - kept, TINY)
    return -kept * xp.log(at_least(xp, kept / total, TINY)) - dropped * xp.log(at_least(xp, dropped / total, TINY))
