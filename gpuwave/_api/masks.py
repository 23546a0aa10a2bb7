"""The valid region of a host array, as `denoise` finds it, for the file formats and the codec."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from gpuwave._api.arguments import transformed_axes
from gpuwave._engines.dtypes import real_type
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.preprocessing import boundary_level, real_parts
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout, arrange
from gpuwave._pieces.source import open_source

_SLAB_SIZE = 1 << 21  # samples; its floats then fit in memory that the allocator reuses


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
    dtype = real_type(engine, data.dtype, short_integers_single=True)
    valid = None
    # Validity depends only on a sample's own plane, and a few planes at a time need no large array of floats.
    for planes in _slabs(layout):
        within = planes, *(slice(0, length) for length in layout.extent[1:])
        slab = source.read(engine, layout, layout.all_items, within)
        of_slab = region.mask(engine, slab, real_parts(engine, slab.data, dtype))
        if of_slab is not None:
            valid = np.ones(data.shape, bool) if valid is None else valid
            valid[layout.index(layout.all_items, within)] = layout.unfold(np, of_slab, layout.all_items)
    return valid


def _slabs(layout: Layout) -> list[slice]:
    """Slices that cover the first transformed axis: several if it is a stack's, and else one."""
    length = layout.extent[0]
    step = max(_SLAB_SIZE * length // prod(layout.shape), 1) if len(layout.axes) > 2 else length
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def smoothly_filled(x: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`x`, with its invalid samples continuing the `valid` ones, within the planes of the last two axes."""
    one_block = (1, 1, 1, -1, x.shape[-1])
    (level,) = boundary_level(cpu_engine(), x.reshape(one_block), valid.reshape(one_block))
    if not np.isfinite(level):
        level = x[valid].mean() if valid.any() else 0
    return cpu_engine().fill_invalid(x[None], valid[None], np.full((1,) * (x.ndim + 1), level, x.dtype), False)[0]
