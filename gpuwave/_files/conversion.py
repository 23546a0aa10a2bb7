"""Store values in another type: round and saturate, never wrap, and say so."""

import warnings
from typing import Any

import numpy as np

from gpuwave._files.stored import Stored
from gpuwave._files.volume import Volume
from gpuwave._pieces.chunks import chunk_shape
from gpuwave._types import Array, DType

_LARGEST_EXACT = 2**53  # Doubles hold every integer up to this.


class Converter:
    """A function from values to a stored type. As a context, it gives one warning for all the planes."""

    def __init__(self) -> None:
        self._saturated = self._missing = 0

    def __call__(self, values: np.ndarray, dtype: DType, limits: tuple[int, int] | None = None) -> np.ndarray:
        """`values` as `dtype`. Integers are rounded and saturated: at `limits` if given, else at the type's own."""
        dtype = np.dtype(dtype)
        if values.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError(f"{dtype.name} cannot hold complex values; write them as they are, to .npy, .nii or .zarr")
        if dtype.kind not in "iu" or (np.can_cast(values.dtype, dtype) and limits is None):
            return values.astype(dtype, copy=False)
        low, high = limits or (np.iinfo(dtype).min, np.iinfo(dtype).max)
        rounded = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
        if rounded.size and low <= rounded.min() and rounded.max() <= min(high, _LARGEST_EXACT):  # NaN is in no range.
            return rounded.astype(dtype)
        self._saturated += int(np.count_nonzero((rounded < low) | (rounded > high)))
        missing = np.isnan(rounded)
        self._missing += int(np.count_nonzero(missing))
        if high >= _LARGEST_EXACT:  # The largest 64-bit integer rounds up as a float, and would wrap.
            high = np.nextafter(high, 0)
        return np.where(missing, 0, rounded).clip(low, high).astype(dtype)

    def __enter__(self) -> "Converter":
        return self

    def __exit__(self, *error: object) -> None:
        if self._saturated:
            warnings.warn(f"{self._saturated} samples lay outside the format's range, and were saturated", stacklevel=4)
        if self._missing:
            warnings.warn(f"{self._missing} samples were NaN, and were written as 0", stacklevel=4)


class Converted(Stored):
    """A view of an array that passes values through `convert`, whether they are read from it or written to it."""

    def __init__(self, array: Array, dtype: DType, convert: Any) -> None:
        super().__init__(array.shape, dtype)
        self._array = array
        self._convert = convert
        self.chunks = chunk_shape(array)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._convert(np.asarray(self._array[self._window(index)]))

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._array[self._window(index)] = self._convert(values)


def limits_of(volume: Volume) -> tuple[float, float] | None:
    """The least and the greatest value that the source could hold; None if it holds floats."""
    stored = np.dtype(volume.metadata.get("stored_type", float))
    if "limits" in volume.metadata or stored.kind not in "biu":
        return volume.metadata.get("limits")
    return (0, 1) if stored.kind == "b" else (np.iinfo(stored).min, np.iinfo(stored).max)


def clipped(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """`values`, brought within their `limits`. As a rule they lie there already, and are not copied."""
    is_within = values.size and limits[0] <= values.min() and values.max() <= limits[1]
    return values if is_within else values.clip(*limits)


def scaled_limits(low: float, high: float, slope: float, intercept: float) -> tuple[float, float]:
    """The least and the greatest value that stored ones from `low` to `high` stand for."""
    ends = low * slope + intercept, high * slope + intercept
    return min(ends), max(ends)


def as_stored_type(dtype: Any, volume: Volume) -> np.dtype:
    """The checked type that the `dtype` argument asks for. "same" is the one that the volume's source stored."""
    try:
        same = isinstance(dtype, str) and dtype == "same"
        chosen = np.dtype(volume.metadata.get("stored_type", volume.data.dtype) if same else dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen.kind not in "biufc" or (chosen.kind == "b" and not same):
        raise ValueError(f"dtype must be 'same' or a type of numbers, such as uint16 or float32, not {dtype!r}")
    return np.dtype(np.uint8) if chosen.kind == "b" else chosen.newbyteorder("=")
