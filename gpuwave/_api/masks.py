"""The valid region of a host array, as `denoise` finds it, for the file formats and the codec."""

from functools import partial
from typing import Any

import numpy as np

from gpuwave._api.arguments import transformed_axes
from gpuwave._engines.dtypes import real_type
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.preprocessing import boundary_level, real_parts
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import arrange
from gpuwave._pieces.source import open_source


def valid_region(
    data: np.ndarray, mask: Any = None, axes: Any = None, channel_axis: Any = None, spares_counts: bool = True
) -> np.ndarray | None:
    """True where samples are neither missing, masked out nor padding; None if all are.

    Unless it `spares_counts`, the zeros of sparse counts are padding too, as they are to the named methods.
    """
    engine = cpu_engine()
    source = open_source(data, mask)
    layout = arrange(data.shape, *transformed_axes(data.shape, axes, channel_axis), None)
    items = Items(engine, layout.all_items, partial(source.read, engine, layout, layout.all_items))
    survey = Survey(items, layout, "symmetric", finds_padding=True, for_default=False, spares_counts=spares_counts)
    region = survey.preprocessing.region
    whole = source.folded(engine, layout)
    valid = region.mask(engine, whole, real_parts(engine, whole.data, real_type(engine, data.dtype, True)))
    return None if valid is None else layout.unfold(np, valid, layout.all_items)


def smoothly_filled(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`x`, with its invalid samples continuing the `valid` ones, within the planes of the last two axes."""
    one_block = (1, 1, 1, -1, x.shape[-1])
    (level,) = boundary_level(cpu_engine(), x.reshape(one_block), valid.reshape(one_block))
    if not np.isfinite(level):
        level = x[valid].mean() if valid.any() else 0
    return cpu_engine().fill_invalid(x[None], valid[None], np.full((1,) * (x.ndim + 1), level, x.dtype), False)[0]
