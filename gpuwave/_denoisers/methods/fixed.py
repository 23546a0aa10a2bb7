"""Thresholds that the user chooses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwave._denoisers.methods.base import Band, Method
from gpuwave._noise.learnt import as_learnt, is_learnt, value_of
from gpuwave._types import Array


@dataclass(frozen=True, init=False)
class Fixed(Method):
    """Your own threshold, in every detail band or for each level. Constant padding gets no special treatment.

    Parameters
    ----------
    threshold : float, (float, float), or a list of either
        In the data's units. A pair is the lower and upper threshold of the firm rule. A list or an array has one entry
        for each level, from the finest; but with the firm rule, a rising list of two numbers is a pair. Tensors and
        JAX arrays get their gradients.

    Examples
    --------
    >>> gw.denoise(noisy, gw.methods.Fixed(60)).shape
    (64, 64)
    >>> gw.denoise(noisy, gw.methods.Fixed([60, 40, 20]), level=3).shape
    (64, 64)
    """

    _given: Any  # as `_frozen` gives it. Tensors are read at each call, since an optimiser moves them.
    _is_pair: bool

    needs_noise = False
    _finds_padding = False
    _temporaries = 0

    def __init__(self, threshold: float | Sequence[Any] | Array) -> None:
        given = _frozen(threshold)
        is_pair = isinstance(threshold, tuple) and _could_be_pair(given)
        entries = [given] if is_pair or not _is_sequence(given) else list(given)
        if not entries:
            raise ValueError("threshold is empty; give one, or one for each level")
        for entry in entries:
            values = [value_of(limit, "threshold") for limit in _limits_in(entry)]
            if len(values) not in (1, 2) or not _is_rising(values):
                raise ValueError(f"threshold must be one number or a pair (lower, upper), not {entry!r}")
        object.__setattr__(self, "_given", given)
        object.__setattr__(self, "_is_pair", is_pair)

    def __repr__(self) -> str:
        return f"Fixed({list(self._given) if isinstance(self._given, tuple) and not self._is_pair else self._given})"

    def threshold(self, band: Band, measured: Any) -> Any:
        """The one or two thresholds of the band's level, in each item's preprocessed units."""
        entries = self._by_level(band._rule)
        limits = _limits_in(entries[band.level - 1 if len(entries) > 1 else 0])
        if len(limits) == 2 and band._rule != "firm":
            raise ValueError(f"threshold {limits} is a pair, which needs rule='firm', not {band._rule!r}")
        return tuple(_in_units(band, limit) for limit in limits)

    def _check_levels(self, levels: int, rule: str) -> None:
        """Raise ValueError unless there is one threshold for all the `levels`, or one for each."""
        count = len(self._by_level(rule))
        if levels and count not in (1, levels):
            raise ValueError(f"{self!r} has {count} thresholds for {levels} levels; give one for each, or set level")

    def _by_level(self, rule: str) -> list[Any]:
        """One number or pair for each level, or one for them all."""
        given = self._given
        if self._is_pair or not _is_sequence(given):
            return [given]
        if rule == "firm" and _could_be_pair(given) and _is_rising([value_of(limit, "threshold") for limit in given]):
            return [given]
        return list(given)


def _is_sequence(threshold: Any) -> bool:
    """Whether `threshold` has entries."""
    return isinstance(threshold, tuple | list) or getattr(threshold, "ndim", 0) > 0


def _frozen(threshold: Any) -> Any:
    """`threshold` with its sequences as tuples, and its numbers as floats. What is being learnt stays as it is."""
    if is_learnt(threshold) or getattr(threshold, "requires_grad", False):
        return threshold
    return tuple(map(_frozen, threshold)) if _is_sequence(threshold) else value_of(threshold, "threshold")


def _could_be_pair(threshold: Any) -> bool:
    """Whether `threshold` is a sequence of two numbers."""
    return len(threshold) == 2 and not any(map(_is_sequence, threshold))


def _limits_in(entry: Any) -> tuple[Any, ...]:
    """The numbers in one level's entry."""
    return tuple(entry) if _is_sequence(entry) else (entry,)


def _is_rising(values: list[float | None]) -> bool:
    """Whether the last of the `values` is at least the first. Those that are hidden are taken on trust."""
    return values[0] is None or values[-1] is None or values[0] <= values[-1]


def _in_units(band: Band, limit: Any) -> Array:
    """One threshold in each item's preprocessed units, with its gradient if it is being learnt."""
    engine = band._engine
    dtype = band.values.dtype
    if (learnt := as_learnt(engine, limit, "threshold")) is not None:
        return band.xp.astype(learnt, dtype) / engine.asarray(band._unit, dtype)
    return engine.asarray(np.divide(value_of(limit, "threshold") or 0.0, band._unit), dtype)
