"""Store real values as integers: round and saturate, never wrap, and say so."""

import warnings

import numpy as np

from gpuwave._types import DType


class Rounder:
    """A converter of floats to a stored integer type. As a context, it gives one warning for all the planes."""

    def __init__(self) -> None:
        self._saturated = self._missing = 0

    def __call__(self, values: np.ndarray, dtype: DType, limits: tuple[int, int] | None = None) -> np.ndarray:
        if values.dtype.kind == "c":
            raise ValueError("this format cannot hold complex values; write .npy, .nii or .zarr")
        low, high = limits or (np.iinfo(dtype).min, np.iinfo(dtype).max)
        rounded = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
        self._saturated += int(np.count_nonzero((rounded < low) | (rounded > high)))
        self._missing += int(np.count_nonzero(missing := np.isnan(rounded)))
        return np.where(missing, 0, rounded).clip(low, high).astype(dtype)

    def __enter__(self) -> "Rounder":
        return self

    def __exit__(self, *error: object) -> None:
        if self._saturated:
            warnings.warn(f"{self._saturated} samples lay outside the format's range, and were saturated", stacklevel=4)
        if self._missing:
            warnings.warn(f"{self._missing} samples were NaN, and were written as 0", stacklevel=4)
