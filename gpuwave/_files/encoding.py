"""What stored numbers stand for by netCDF's conventions, in HDF5 and Zarr: some are missing, and the rest scaled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpuwave._files.conversion import Converter
from gpuwave._files.stored import Computed
from gpuwave._types import Array, Window

FILL = "the value that marks missing samples"  # as ``metadata["extras"]`` names it
FILL_ATTRIBUTES = "_FillValue", "missing_value"
RANGE_ATTRIBUTES = "valid_range", "valid_min", "valid_max"  # in stored values
SCALING_ATTRIBUTES = "scale_factor", "add_offset"

PresenceTest = Callable[[Window], np.ndarray]  # says where the samples in a window are present


@dataclass(frozen=True)
class Encoding:
    """How an array stores real values."""

    scale: float
    offset: float
    fills: tuple[Any, ...]  # stored values that mark a sample as missing; NaN goes without saying

    @classmethod
    def stated_by(cls, numbers: Callable[[str], np.ndarray], own_fill: Any) -> "Encoding":
        """The encoding of an array whose attributes have these `numbers`.

        The array's `own_fill`, for what was never written, marks samples unless it is 0: that is more often a count.
        """
        fills = [fill for name in FILL_ATTRIBUTES for fill in numbers(name).ravel().tolist()]
        fills += [np.asarray(own_fill).item()] if own_fill else []
        scale, offset = (numbers(name).ravel().tolist() for name in SCALING_ATTRIBUTES)
        return cls(next(iter(scale), 1), next(iter(offset), 0), tuple(fill for fill in fills if fill == fill))

    @property
    def is_scaled(self) -> bool:
        """Whether real values differ from stored ones."""
        return (self.scale, self.offset) != (1, 0)

    def real_values(self, stored: Array) -> Array:
        """A view of the stored samples as real values. If they are scaled, the missing ones are NaN."""
        if not self.is_scaled:
            return stored
        return Computed(stored.shape, np.result_type(stored.dtype, np.float32), partial(self._scaled, stored))

    def mask(self, stored: Array, is_written: PresenceTest | None = None) -> Array | None:
        """A mask of the samples that are present, worked out when it is indexed; None if none can be missing."""
        if not self.fills and is_written is None:
            return None
        return Computed(stored.shape, bool, partial(self._is_present, stored, is_written))

    def metadata(self, stored: Array) -> dict[str, Any]:
        """The metadata that turn off clipping if a fill value is an end of the type's range.

        A result that was clipped to that end would read as missing.
        """
        is_integer = stored.dtype.kind in "iu"
        ends = {np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max} if is_integer else set()
        return {"limits": None} if ends & set(self.fills) else {}

    def restated(self, name: str, stated: Any, dtype: np.dtype) -> np.ndarray:
        """A fill value or a valid range, as an array of real values of that `dtype` must state it."""
        real = np.asarray(stated)
        if self.is_scaled and name in RANGE_ATTRIBUTES:
            real = real * np.float64(self.scale) + self.offset
        elif self.is_scaled:
            real = np.full(real.shape, np.nan)
        return Converter()(np.asarray(real), dtype)

    def _scaled(self, stored: Array, window: Window) -> np.ndarray:
        """The real values in a window."""
        values = stored[window]
        return np.where(_differs(values, self.fills), values * np.float64(self.scale) + self.offset, np.nan)

    def _is_present(self, stored: Array, is_written: PresenceTest | None, window: Window) -> np.ndarray:
        """Where the samples in a window are present."""
        if is_written is None:
            return _differs(stored[window], self.fills)
        return is_written(window) & (_differs(stored[window], self.fills) if self.fills else True)


def _differs(values: np.ndarray, fills: Sequence[Any]) -> np.ndarray:
    """Where values are none of the `fills`. As Python numbers, those are compared in the values' own precision."""
    differs = np.ones(values.shape, bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            differs &= values != fill
    return differs
