"""NeXus: which dataset is the signal, its axes and its detector; NXtomo; and Eiger's and Arina's master files."""

import re
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from gpuwave._files.hdf5 import attributes
from gpuwave._files.hdf5.coordinates import Axis, axis_from
from gpuwave._files.hdf5.datasets import StoredDataset
from gpuwave._files.hdf5.links import Container, link_at
from gpuwave._files.units import converted, short_unit

_CORRECTIONS = "pixel_mask", "flatfield", "flatfield_errors"  # a detector's fields of the frames' shape
_NUMBERED_PART = re.compile(r"data_\d{6}")
# The codes in image_key. 3 is for invalid frames.
_PROJECTION = 0
CALIBRATION_KEYS = {"flats": 1, "darks": 2}


def numbered_parts(group: h5py.Group) -> list[str]:
    """The names under which a master file's group links to its runs of frames, in order."""
    return sorted(name for name in group if isinstance(name, str) and _NUMBERED_PART.fullmatch(name))


def signal_of(group: h5py.Group) -> list[str]:
    """The names of the members that together are a group's signal; none if it has none."""
    signal = attributes.text(group, "signal")
    if signal and link_at(group, signal.partition("/")[0] or ".") is not None:
        return [signal]
    is_data = attributes.text(group, "NX_class") == "NXdata"
    has_keys = link_at(group, "image_key") is not None
    if (is_data or has_keys) and link_at(group, "data") is not None:
        return ["data"]
    return numbered_parts(group)


def is_signal_of(container: Container, group: h5py.Group, dataset: h5py.Dataset) -> bool:
    """Whether a dataset is a group's signal, or the start of it."""
    names = signal_of(group)
    return bool(names) and _within_reach(container, group, names[0]) == dataset


def is_correction(name: str) -> bool:
    """Whether a dataset of this name is a detector's mask or flat field, and so no measurement."""
    return "/instrument/" in name and name.rpartition("/")[2] in _CORRECTIONS


def is_marked(dataset: h5py.Dataset) -> bool:
    """Whether a dataset calls itself the signal, as older files have it."""
    return attributes.text(dataset, "signal") == "1"


def default_group(container: Container) -> str:
    """The path of the group that a file says to plot: the root's default entry's default; empty if it names none."""
    entry = attributes.text(container.root, "default")
    group = container.find(entry) if entry else None
    data = attributes.text(group, "default") if isinstance(group, h5py.Group) else ""
    return f"/{entry}/{data}" if data else ""


def axes_of(container: Container, group: h5py.Group, dataset: h5py.Dataset) -> list[Axis] | None:
    """The signal's axes, by the coordinates that its group names; None if it names none."""
    listed = attributes.texts(group, "axes") or attributes.texts(dataset, "axes")
    names = [name for entry in listed for name in re.split(r"[:,]\s*", entry)]
    if len(names) != dataset.ndim:
        return None
    return [Axis() if name == "." else axis_from(name, _within_reach(container, group, name)) for name in names]


def _within_reach(container: Container, group: h5py.Group, name: str) -> Any:
    """A group's member; None if that is absent or its file is, which is told elsewhere."""
    try:
        return container.get(name, group)
    except ValueError:
        return None


def related_groups(container: Container, names: Sequence[str]) -> list[h5py.Group]:
    """The groups that may describe a dataset with these `names`: those that hold it, and its entry's detector."""
    parents = [name.rpartition("/")[0] for name in names]
    entries = [parent.rpartition("/")[0] for parent in parents if parent.endswith("/data")]
    paths = dict.fromkeys([*parents, *(f"{entry}/instrument/detector" for entry in entries)])
    groups = (_within_reach(container, container.root, path) for path in paths)
    return [group for group in groups if isinstance(group, h5py.Group)]


def detector_pixel(container: Container, groups: Sequence[h5py.Group]) -> dict[str, float]:
    """The height and the width of the detector's pixels in micrometres, by letter; empty if no group gives both."""
    for group in groups:
        fields = {letter: _within_reach(container, group, f"{letter.lower()}_pixel_size") for letter in "YX"}
        sizes = {
            letter: converted(float(f"{np.ravel(field)[0]:.7g}"), unit, "um")
            for letter, field in fields.items()
            if isinstance(field, h5py.Dataset) and field.size == 1 and field.dtype.kind in "iuf"
            if (unit := short_unit(attributes.text(field, "units")))
        }
        if len(sizes) == len(fields):
            return sizes
    return {}


def frames_of_kind(
    container: Container, groups: Sequence[h5py.Group], count: int, kind: str | None
) -> np.ndarray | None:
    """Which of a signal's `count` frames are of a `kind` in `CALIBRATION_KEYS`, by NXtomo's image_key; None if all are.

    With no kind they are the projections, or in a scan that has none, the commonest frames.
    """
    fields = (container.find("image_key", group) for group in groups)
    field = next((field for field in fields if isinstance(field, h5py.Dataset)), None)
    if field is None or count == 1:
        return None
    if field.shape != (count,):
        raise ValueError(
            f"its image_key has {field.size} entries for {count} frames, so its darks and flats are unknown"
        )
    keys = StoredDataset(container, field)[...]
    present, counts = np.unique(keys, return_counts=True)
    usual = _PROJECTION if _PROJECTION in present else present[counts.argmax()]
    wanted = usual if kind is None else CALIBRATION_KEYS[kind]
    if wanted not in present:
        raise ValueError(f"it has no {kind}")
    return keys == wanted if len(present) > 1 else None
