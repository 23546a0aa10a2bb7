"""Read and rebuild the lists that the multilevel transforms return, whichever of their three forms they have."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from gpuwave._checks import as_axes
from gpuwave._transforms.images import DETAIL_KEYS
from gpuwave._transforms.operands import as_floats, check_levels
from gpuwave._types import Array


@dataclass(frozen=True, eq=False)
class CoefficientList:
    """An approximation and its detail bands, with what it takes to give results the same layout."""

    given: Sequence[Any]
    details: dict[tuple[int, str], Array]  # by level, 0 being the finest, and PyWavelets' key; in one float type
    axes: tuple[int, ...]  # that the keys' letters refer to

    @property
    def levels(self) -> int:
        """How many levels of details there are."""
        return len(self.given) - 1

    def like(self, band: Callable[[int, str], Any]) -> list:
        """The levels of details in the given form, with ``band(level, key)`` in the place of each band."""
        entries = []
        for level, entry in zip(reversed(range(self.levels)), self.given[1:], strict=True):
            bands = {key: band(level, key) for key in _by_key(entry)}
            entries.append(bands if isinstance(entry, Mapping) else bands.get("d", tuple(bands.values())))
        return entries


def read_coefficients(coeffs: Any, axes: Any) -> CoefficientList:
    """Check a list from `wavedec`, `wavedec2` or `wavedecn`, or from their stationary forms with `trim_approx`."""
    check_levels(coeffs)
    if isinstance(coeffs[0], tuple | Mapping):
        raise ValueError("coeffs must start with the approximation; give the stationary transform trim_approx=True")
    if len(coeffs) == 1:
        return CoefficientList(coeffs, {}, ())
    by_level = [_by_key(entry) for entry in coeffs[:0:-1]]
    rank = len(next(iter(by_level[0]), "d"))
    keys = ["".join(letters) for letters in product("ad", repeat=rank)][1:]
    for level, bands in enumerate(by_level):
        if set(bands) != set(keys) or any(band is None for band in bands.values()):
            raise ValueError(
                f"coeffs must have all the detail bands {keys} at each level, but level {level + 1} has not"
            )
    names = list(product(range(len(by_level)), keys))
    _, arrays = as_floats(*(by_level[level][key] for level, key in names), name="coeffs")
    details = dict(zip(names, arrays, strict=True))

    if axes is None:
        axes = range(rank) if isinstance(coeffs[-1], Mapping) else range(-rank, 0)
    chosen = as_axes(axes, arrays[0].ndim)
    if len(chosen) != rank:
        raise ValueError(f"axes {axes!r} do not match bands such as {keys[-1]!r}; pass the forward transform's axes")
    return CoefficientList(coeffs, details, chosen)


def _by_key(entry: Any) -> dict[str, Any]:
    """One level of a list, as a dict of bands."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if isinstance(entry, tuple | list) and len(entry) == 3 and not any(map(np.isscalar, entry)):
        return dict(zip(DETAIL_KEYS, entry, strict=True))
    return {"d": entry}
