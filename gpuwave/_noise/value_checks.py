"""Refuse data that cannot be the photon counts or the magnitudes that the caller says they are."""

from gpuwave._engines import ArrayPrimitives
from gpuwave._types import Array

_MOST_NEGATIVE = 0.25  # of the valid samples. Interpolation and a detector's gaps make fewer negative.


def check_not_negative(engine: ArrayPrimitives, sample: Array, valid: Array | None, noise: str, kind: str) -> None:
    """Raise ValueError if many of the `valid` values are negative, though that `noise` is for data of a `kind`."""
    negative = _share(engine, sample < 0, valid)
    if negative > _MOST_NEGATIVE:
        raise ValueError(f"noise {noise!r} is for {kind}, but {negative:.0%} of the values are negative")


def check_not_normalised(engine: ArrayPrimitives, sample: Array, valid: Array | None) -> None:
    """Raise ValueError if values that go no higher than 1 include fractions. As counts, they would all be noise."""
    if _share(engine, (sample > 0) & (sample < 1), valid):
        raise ValueError(
            "noise 'poisson' takes each value for a number of photons, but these lie between 0 and 1; "
            "pass the counts themselves, or a model from gw.NoiseModel.from_camera"
        )


def _share(engine: ArrayPrimitives, marked: Array, valid: Array | None) -> float:
    """The fraction of the valid samples that are `marked`. It waits for the device."""
    xp = engine.xp
    valid = xp.ones_like(marked) if valid is None else valid
    count, total = engine.to_host(xp.stack([xp.count_nonzero(marked & valid), xp.count_nonzero(valid)]))
    return float(count / max(total, 1))
