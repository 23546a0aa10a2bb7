"""Raw binary, as CT reconstructors write it: samples with no header, whose layout the user states."""

import warnings
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from gpuwave._files.axes import colour_axis
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import RawFile
from gpuwave._files.volume import Volume
from gpuwave._types import Shape


@dataclass(frozen=True)
class RawLayout:
    """How the samples lie in a raw file."""

    shape: Shape  # the slowest axis first
    dtype: np.dtype  # with its byte order
    offset: int | None = None  # the bytes before the first sample, if the user has said


def open_volume(path: Path, layout: RawLayout) -> Volume:
    """Open a raw file. Its samples stay on disk.

    A wrong layout gives nonsense and no error, so the file must have just the size that it implies. With an offset,
    the file may be longer.
    """
    check_claim(layout.shape, layout.dtype)
    size = path.stat().st_size
    needed = (layout.offset or 0) + prod(layout.shape) * layout.dtype.itemsize
    if size < needed or (size > needed and layout.offset is None):
        remedy = f"; if the other {size - needed:,} are a header, pass --raw-offset {size - needed}" * (size > needed)
        raise ValueError(
            f"it has {size:,} bytes, but shape {layout.shape} of {layout.dtype.name} needs {needed:,}{remedy}"
        )
    if size > needed:
        warnings.warn(f"the last {size - needed:,} bytes of {path.name} are not read", stacklevel=2)
    data = RawFile(path, layout.shape, layout.dtype, layout.offset or 0)
    return Volume(data, channel_axis=colour_axis(layout.shape))
