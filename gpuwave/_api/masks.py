"""The valid region of a host array, as `denoise` finds it, for the file formats and the codec."""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._api.arguments import transformed_axes
from gpuwave._engines.dtypes import real_type
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise import region
from gpuwave._noise.conditioning import real_parts
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import arrange
from gpuwave._pieces.source import open_source


def valid_region(data: np.ndarray, mask: Any = None, axes: Any = None, channel_axis: Any = None) -> np.ndarray | None:
    """True where samples are neither missing, masked out nor padding; None if all are."""
    engine, source = cpu_engine(), open_source(data, mask)
    layout = arrange(data.shape, *transformed_axes(data.shape, axes, channel_axis), None)
    items = Items(engine, layout.all_items, partial(source.read, engine, layout, layout.all_items))
    conditioning = Survey(items, layout, "symmetric", finds_padding=True, thorough=False).conditioning
    whole = source.folded(engine, layout)
    valid = conditioning.valid(engine, whole, real_parts(engine, whole.data, real_type(engine, data.dtype, True)))
    return None if valid is None else layout.unfold(np, valid, layout.all_items)


def smoothly_filled(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """With the invalid samples continuing the valid ones, within the planes of the last two axes."""
    rim = region.rim_level(cpu_engine(), *(a.reshape(1, 1, 1, -1, a.shape[-1]) for a in (x, valid)))[0]
    level = rim if np.isfinite(rim) else x[valid].mean() if valid.any() else 0
    return cpu_engine().fill_invalid(x[None], valid[None], np.full((1,) * (x.ndim + 1), level, x.dtype), False)[0]
