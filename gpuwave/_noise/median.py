"""The papers' estimator of white noise."""

from math import log, sqrt

from gpuwave._types import Array
from gpuwave.methods import Sample

_MEDIAN_OF_NORMAL = 0.6744897501960817
_MEDIAN_OF_COMPLEX_NORMAL = sqrt(log(2))


def median_sigma(sample: Sample, is_complex: bool) -> Array:
    """From the finest diagonal band, whose ``sigma`` is that of unit noise; as (items, 1)."""
    xp = sample.xp
    median = sample._engine.median_magnitude(sample.values, xp.astype(sample.valid, sample._engine.index_type))
    return xp.astype(median, sample.sigma.dtype) / (
        sample.sigma * (_MEDIAN_OF_COMPLEX_NORMAL if is_complex else _MEDIAN_OF_NORMAL)
    )
