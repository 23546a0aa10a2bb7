"""A dataset as a volume, with all that the conventions in its file say of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.axes import colour_axis, volume_with_letters
from gpuwave._files.encoding import FILL
from gpuwave._files.hdf5 import attributes, coordinates, gaps, ilastik, nexus
from gpuwave._files.hdf5.datasets import StoredDataset
from gpuwave._files.hdf5.links import Container
from gpuwave._files.limits import check_claim
from gpuwave._files.units import short_unit
from gpuwave._files.views import joined, selected
from gpuwave._files.volume import INTERVAL, Volume, spacing_from
from gpuwave._types import Array

REST = "the rest of the HDF5 file"
OTHER_FRAMES = "the scan's other frames, such as its darks and flats"


@dataclass(frozen=True, eq=False)
class Origin:
    """Where in an HDF5 file a volume came from."""

    path: Path
    lengths: dict[str, int]  # along the first axis, by the names of the datasets that follow each other there
    whole: Array  # their real values
    is_taken: np.ndarray | None  # for each frame of that, whether the volume has it; None if it has all


def open_array(
    path: Path, names: Sequence[str], aliases: Sequence[str], has_more: bool, kind: str | None = None
) -> Volume:
    """The dataset with one of these `names`, or several that follow each other, as a volume that stays on disk.

    `aliases` are all the names of the first. The file `has_more` if there is anything else in it. Of a tomography scan
    it has the projections, or the frames of another `kind`.
    """
    with Container(path) as container:
        datasets = [container.get(name) for name in names]
        first = datasets[0]
        if other := next((other for other in datasets if other.shape[1:] != first.shape[1:]), None):
            raise ValueError(f"its runs of frames differ in shape: {first.shape} and {other.shape}")
        stored = joined([StoredDataset(container, dataset) for dataset in datasets])
        check_claim(stored.shape, stored.dtype)
        groups = nexus.related_groups(container, aliases)
        if not (nexus.is_marked(first) or any(nexus.is_signal_of(container, group, first) for group in groups)):
            groups = []
        encoding = marks = gaps.encoding_of(first)
        if stored.dtype.kind == "u" and any(map(nexus.numbered_parts, groups)):
            # Dectris' mark for the gaps between modules, and for bad pixels.
            marks = replace(encoding, fills=(*encoding.fills, np.iinfo(stored.dtype).max))
        mask = marks.mask(stored, gaps.written_samples(first) if len(datasets) == 1 else None)
        is_taken = nexus.frames_of_kind(container, groups if stored.ndim == 3 else [], stored.shape[0], kind)
        lengths = {name: len(dataset) for name, dataset in zip(names, datasets, strict=True)}
        origin = Origin(container.path, lengths, encoding.real_values(stored), is_taken)
        volume = _laid_out(container, groups, first, selected(origin.whole, is_taken))
    present = {
        REST: has_more,
        FILL: encoding.fills,
        OTHER_FRAMES: is_taken is not None,
        INTERVAL: volume.metadata.get("interval"),
    }
    metadata = {
        "hdf5_origin": origin,
        "description": names[0] if len(names) == 1 else f"{names[0]} to {names[-1].rpartition('/')[2]}",
        "extras": [name for name, is_there in present.items() if is_there],
        **encoding.metadata(stored),
    }
    return replace(volume, mask=None if mask is None else selected(mask, is_taken), metadata=volume.metadata | metadata)


def _laid_out(container: Container, groups: list[h5py.Group], dataset: h5py.Dataset, data: Array) -> Volume:
    """`data` with the axes and the spacing of their dataset. `groups` describe it, if it is a NeXus signal."""
    if "gpuwave_axes" in dataset.attrs:
        return _as_we_wrote_it(dataset, data)
    named = (nexus.axes_of(container, group, dataset) for group in groups)
    axes = next(filter(None, named), None) or coordinates.from_dimension_scales(dataset)
    letters, steps, unit, interval = coordinates.layout_of(axes)
    stated, stated_unit = _stated_steps(dataset)
    if tagged := ilastik.layout_of(dataset):
        letters, steps = tagged
    elif colour_axis(data.shape) is not None and not any(axis.name for axis in axes) and not stated:
        letters = "YXS"
    if data.ndim > 1 and not steps.get("X") and (pixel := nexus.detector_pixel(container, groups)):
        steps, unit = pixel, "um"
    if len(stated) >= len(set(letters) & set("ZYX")):
        steps, unit = dict(zip("XYZ", stated[::-1], strict=False)), stated_unit
    return volume_with_letters(data, letters, steps, unit, interval=interval)


def _stated_steps(dataset: h5py.Dataset) -> tuple[list[float], str | None]:
    """The spacing that a dataset's own attributes give, the slowest axis first, and its unit."""
    if in_microns := attributes.numbers(dataset, "element_size_um").tolist():  # as Fiji and ilastik write it
        return in_microns, "um"
    return attributes.numbers(dataset, "spacing").tolist(), short_unit(attributes.text(dataset, "spacing_unit"))


def _as_we_wrote_it(dataset: h5py.Dataset, data: Array) -> Volume:
    """`data` with the layout that `our_attributes` recorded."""
    axes = tuple(attributes.numbers(dataset, "gpuwave_axes").tolist())
    spacing, _ = spacing_from(attributes.numbers(dataset, "spacing"))
    affine = attributes.numbers(dataset, "affine")
    return Volume(
        data,
        spacing if spacing and len(spacing) == len(axes) else None,
        metadata={"interval": attributes.number(dataset, "frame_interval")},
        axes=axes,
        channel_axis=attributes.number(dataset, "channel_axis"),
        unit=short_unit(attributes.text(dataset, "spacing_unit")),
        affine=affine.reshape(4, 4) if affine.size == 16 else None,
    )


def our_attributes(volume: Volume) -> dict[str, Any]:
    """The attributes in which a dataset records a volume's layout. Those that it must not have are None."""
    return {
        "gpuwave_axes": volume.axes,
        "channel_axis": volume.channel_axis,
        "spacing": volume.spacing,
        "spacing_unit": volume.unit,
        "affine": volume.affine,
        "frame_interval": volume.metadata.get("interval") or None,
    }
