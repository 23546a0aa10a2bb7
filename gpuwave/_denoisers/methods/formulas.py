"""Formulas that several methods share. Arrays are (items, n)."""

from gpuwave._engines.limits import TINY, at_least
from gpuwave._types import Array, Namespace

KEEP_NOTHING = 1e30  # a threshold, or a cost, above any real one, and still finite in single precision


def mask_length(xp: Namespace, kept: Array, total: Array) -> Array:
    """``n * H(k/n)`` in nats: the cost of saying which coefficients are kept."""
    dropped = at_least(xp, total - kept, TINY)
    return -kept * xp.log(at_least(xp, kept / total, TINY)) - dropped * xp.log(at_least(xp, dropped / total, TINY))


def running_sum(xp: Namespace, x: Array) -> Array:
    """Sums of the first 0, 1, ..., n entries of each row."""
    return xp.cumulative_sum(x, axis=1, include_initial=True)


def at_minimum(xp: Namespace, cost: Array, values: Array) -> Array:
    """The entry of each row of `values` where `cost` is least, as a column."""
    return xp.take_along_axis(values, xp.argmin(cost, axis=1, keepdims=True), axis=1)


def cut_thresholds(xp: Namespace, descending: Array) -> Array:
    """The hard thresholds that keep the first 0, 1, ..., n entries: midway, so that rounding flips none."""
    between = (descending[:, :-1] + descending[:, 1:]) / 2
    return xp.concat([xp.full_like(descending[:, :1], KEEP_NOTHING), between, 0 * descending[:, :1]], axis=1)


def descending_order(xp: Namespace, x: Array) -> Array:
    """The indices that sort each row from its largest entry down."""
    return xp.argsort(-x, axis=1, stable=False)
