"""The valid region of a host array, as `denoise` finds it, for the file formats and the codec."""

from typing import Any

import numpy as np

from gpuwave._engines.dtypes import real_type
from gpuwave._engines.select import cpu_engine
from gpuwave._noise import region
from gpuwave._pipeline.conditioning import real_parts
from gpuwave._pipeline.settings import check_settings
from gpuwave._pipeline.source import open_source
from gpuwave._pipeline.survey import Survey
from gpuwave.methods import Visu


def valid_region(data: np.ndarray, mask: Any = None, **layout: Any) -> np.ndarray | None:
    """True where samples are neither missing, masked out nor padding; None if all are."""
    engine, source, settings = (
        cpu_engine(),
        open_source(data, mask),
        check_settings(data.shape, Visu(), **layout),
    )
    items = settings.layout.all_items
    conditioning, whole = (
        Survey(engine, source, settings, items).conditioning,
        source.folded(engine, settings.layout),
    )
    valid = conditioning.valid(engine, whole, real_parts(engine, whole.data, real_type(engine, data.dtype, True)))
    return None if valid is None else settings.layout.unfold(np, valid, items)


def smoothly_filled(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """With the invalid samples continuing the valid ones, within the planes of the last two axes."""
    rim = region.rim_level(cpu_engine(), *(a.reshape(1, 1, 1, -1, a.shape[-1]) for a in (x, valid)))[0]
    level = rim if np.isfinite(rim) else x[valid].mean() if valid.any() else 0
    return region.fill(cpu_engine(), x[None], valid[None], np.full((1,) * (x.ndim + 1), level, x.dtype), False)[0]
