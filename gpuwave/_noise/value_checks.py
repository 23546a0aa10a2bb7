"""Refuse data that cannot be the photon counts or the magnitudes that the caller says they are."""

import numpy as np

from gpuwave._engines import ArrayPrimitives
from gpuwave._types import Array

_MOST_NEGATIVE = 0.25  # of the valid samples. Interpolation and a detector's gaps make fewer negative.


def check_not_negative(engine: ArrayPrimitives, sample: Array, valid: Array | None, noise: str, kind: str) -> None:
    """Raise ValueError if many of the `valid` values are negative, though that `noise` is for data of a `kind`."""
    values = _valid_values(engine, sample, valid)
    if np.count_nonzero(values < 0) > _MOST_NEGATIVE * values.size:
        raise ValueError(f"noise {noise!r} is for {kind}, but {np.mean(values < 0):.0%} of the values are negative")


def check_not_normalised(engine: ArrayPrimitives, sample: Array, valid: Array | None) -> None:
    """Raise ValueError if values that go no higher than 1 include fractions. As counts, they would all be noise."""
    if (_valid_values(engine, sample, valid) % 1).any():
        raise ValueError(
            "noise 'poisson' takes each value for a number of photons, but these lie between 0 and 1; "
            "pass the counts themselves, or a model from gw.NoiseModel.from_camera"
        )


def _valid_values(engine: ArrayPrimitives, sample: Array, valid: Array | None) -> np.ndarray:
    """The valid values of a sample, on the host."""
    values = engine.to_host(sample)
    return values if valid is None else values[engine.to_host(valid)]
