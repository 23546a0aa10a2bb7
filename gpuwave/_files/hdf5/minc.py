"""MINC2, which stores integers with a real range for each slice. It is read only."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files import geometry
from gpuwave._files.hdf5 import attributes
from gpuwave._files.hdf5.datasets import StoredDataset
from gpuwave._files.hdf5.links import Container
from gpuwave._files.images import Image
from gpuwave._files.limits import check_fits
from gpuwave._files.stored import Computed
from gpuwave._files.units import in_seconds, short_unit
from gpuwave._files.volume import Volume, extras
from gpuwave._types import Array, Window

_IMAGE = "/minc-2.0/image/0/image"
_SPACE = "xspace", "yspace", "zspace"  # along RAS, unless they give their own directions
_HEADER = "the rest of the MINC header"


def is_in(container: Container) -> bool:
    """Whether a file is MINC2."""
    return isinstance(container.find(_IMAGE), h5py.Dataset)


def images(container: Container) -> list[Image]:
    """The one image."""
    return [Image(1, "", container.get(_IMAGE).shape, partial(_open, container.path))]


def _dimension_names(dataset: h5py.Dataset) -> list[str]:
    """The names of a dataset's axes."""
    return attributes.text(dataset, "dimorder").split(",")[: dataset.ndim]


def _open(path: Path) -> Volume:
    """The image in real values, with its place in space."""
    with Container(path) as container:
        dataset = container.get(_IMAGE)
        names = _dimension_names(dataset)
        if len(names) != dataset.ndim or set(names).isdisjoint(_SPACE):
            raise ValueError(f"its header names the axes {names}, which do not fit an image of shape {dataset.shape}")
        data = _real_values(container, dataset, names)
        dimensions = {
            name: container.get(f"/minc-2.0/dimensions/{name}") for name in names if name in (*_SPACE, "time")
        }
        spatial = [name for name in names if name in _SPACE]
        affine = _affine({name: dimensions[name] for name in spatial[::-1]})
        unit = short_unit(attributes.text(dimensions[spatial[-1]], "units")) or "mm"
        uneven = [name for name in dimensions if attributes.text(dimensions[name], "spacing") == "irregular"]
        interval = None
        if "time" in dimensions and "time" not in uneven:
            time = dimensions["time"]
            interval = in_seconds(attributes.number(time, "step"), attributes.text(time, "units") or "s")
    volume = Volume(
        data,
        geometry.spacing_of(affine, len(spatial)),
        metadata={"interval": interval, "extras": [_HEADER, *extras(interval=interval)]},
        axes=tuple(map(names.index, spatial)),
        channel_axis=-1 if names[-1] == "vector_dimension" and data.shape[-1] == 3 else None,
        unit=unit,
        affine=affine,
    )
    if misplaced := [name for name in uneven if name in spatial]:
        volume.metadata["misplaced"] = f"the samples along {misplaced[0]} are uneven, so even spacing misplaces some"
    return volume


def _affine(dimensions: dict[str, Any]) -> np.ndarray:
    """The affine for the spatial `dimensions`, the fastest first. Each starts somewhere along its own direction."""
    steps = []
    origin = np.zeros(3)
    for name, dimension in dimensions.items():
        direction = attributes.numbers(dimension, "direction_cosines")
        direction = direction if direction.size == 3 else np.eye(3)[_SPACE.index(name)]
        steps.append(direction * attributes.number(dimension, "step", 1.0))
        origin += direction * attributes.number(dimension, "start", 0.0)
    return geometry.affine_of(np.array(steps), origin)


def _real_values(container: Container, dataset: h5py.Dataset, names: list[str]) -> Array:
    """A view in which the valid range of stored integers spans each slice's real range. Floats are real already."""
    stored = StoredDataset(container, dataset)
    ends = [container.find(f"{_IMAGE}-{end}") for end in ("min", "max")]
    if stored.dtype.kind not in "iu" or any(end is None for end in ends):
        return stored
    valid = attributes.numbers(dataset, "valid_range").astype(float)
    low, high = sorted(valid) if valid.size == 2 else (np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max)
    least, greatest = (_by_sample(container, end, names, stored.shape) for end in ends)
    scaled = partial(_scaled, stored, (low, high), least, greatest)
    return Computed(stored.shape, np.result_type(stored.dtype, np.float32), scaled)


def _by_sample(container: Container, end: h5py.Dataset, names: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """One end of the real range, broadcast to the image's `shape`. It varies along the slowest axes, or not at all."""
    check_fits(end.shape, float)
    values = StoredDataset(container, end)[...] if end.ndim else np.asarray(end[()])
    if values.size > 1 and "dimorder" in end.attrs and _dimension_names(end) != names[: end.ndim]:
        raise ValueError(f"{end.name} does not follow the image's slowest axes")
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape)


def _scaled(stored: Array, valid: tuple[float, float], least: Array, greatest: Array, window: Window) -> np.ndarray:
    """The real values in a window."""
    low, high = valid
    share = (stored[window].astype(float).clip(low, high) - low) / (high - low)
    return least[window] + share * (greatest[window] - least[window])
