"""The roles of axes and their spacing, from the names and the coordinates that a file attaches to them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from gpuwave._files.axes import NOT_SPACE, space_letters
from gpuwave._files.hdf5 import attributes
from gpuwave._files.units import converted, in_seconds, short_unit

_EVEN = 0.01  # of the mean step: how far coordinates may stray and still count as evenly spaced
_LONGEST = 1 << 24  # coordinates along an axis


@dataclass(frozen=True)
class Axis:
    """What is known of one axis."""

    name: str = ""
    step: float | None = None
    unit: str = ""  # as the file spells it

    @property
    def role(self) -> str | None:
        """T or C, if it is time or channels."""
        is_timed = in_seconds(1, self.unit) is not None or " since " in self.unit
        return "T" if is_timed else NOT_SPACE.get(self.name.lower())


def axis_from(name: str, coordinates: Any) -> Axis:
    """The axis with this name, whose `coordinates` are a dataset or None."""
    if not isinstance(coordinates, h5py.Dataset):
        return Axis(name)
    unit = attributes.text(coordinates, "units")
    is_plain = not coordinates.is_virtual and not coordinates.external and coordinates.dtype.kind in "iuf"
    if not is_plain or coordinates.ndim != 1 or not 1 < coordinates.size <= _LONGEST:
        return Axis(name, None, unit)
    steps = np.diff(coordinates[...].astype(float)) * attributes.number(coordinates, "scale_factor", 1)
    step = abs(float(steps.mean()))
    return Axis(name, float(f"{step:.7g}") if np.ptp(steps) <= _EVEN * step else None, unit)


def from_dimension_scales(dataset: h5py.Dataset) -> list[Axis]:
    """The axes of a dataset, by its dimension scales and labels, as netCDF-4 and xarray write them."""
    labels = attributes.texts(dataset, "DIMENSION_LABELS")
    labels = labels if len(labels) == dataset.ndim else [""] * dataset.ndim
    axes = list(map(Axis, labels))
    with suppress(KeyError, ValueError, OSError, TypeError, IndexError):  # There are none, or they lead nowhere.
        for axis, references in enumerate(dataset.attrs["DIMENSION_LIST"]):
            for scale in (dataset.file[reference] for reference in references[:1]):
                axes[axis] = axis_from(labels[axis] or str(scale.name).rpartition("/")[2], scale)
    return axes


def layout_of(axes: list[Axis]) -> tuple[str, dict[str, Any], str | None, float | None]:
    """The axes' letters, the steps along those of space, the unit of these, and the seconds between frames.

    Space is the last three axes that are neither time nor channels. If that leaves no plane, the names are ignored.
    """
    spatial = [index for index, axis in enumerate(axes) if axis.role is None][-3:]
    if len(spatial) < 2:
        spatial = list(range(len(axes)))[-3:]
    in_space = dict(zip(spatial, space_letters(len(spatial)), strict=True))
    letters = ""
    for index, axis in enumerate(axes):
        role = axis.role if axis.role and axis.role not in letters else "Q"
        letters += in_space.get(index, role)
    unit = short_unit(axes[spatial[-1]].unit)
    steps = {
        letter: converted(axis.step, short_unit(axis.unit), unit)
        for axis, letter in zip(axes, letters, strict=True)
        if unit and axis.step and short_unit(axis.unit)
    }
    time = axes[letters.index("T")] if "T" in letters else Axis()
    return letters, steps, unit, in_seconds(time.step, time.unit.partition(" since ")[0])
