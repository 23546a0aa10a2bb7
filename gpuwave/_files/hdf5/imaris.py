"""Imaris, which has a dataset for each resolution, time point and channel, padded to whole chunks. It is read only."""

from datetime import datetime
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.axes import volume_with_letters, without_single_items
from gpuwave._files.hdf5 import attributes
from gpuwave._files.hdf5.datasets import StoredDataset
from gpuwave._files.hdf5.links import Container
from gpuwave._files.images import Image
from gpuwave._files.limits import check_claim
from gpuwave._files.stored import Computed
from gpuwave._files.units import short_unit
from gpuwave._files.volume import PYRAMID, Volume, even_interval, extras
from gpuwave._types import Array, Window

_FULL_RESOLUTION = "/DataSet/ResolutionLevel 0"
_HEADER = "the rest of the Imaris file"


def is_in(container: Container) -> bool:
    """Whether a file is Imaris'."""
    return isinstance(container.find(f"{_FULL_RESOLUTION}/TimePoint 0/Channel 0/Data"), h5py.Dataset)


def images(container: Container) -> list[Image]:
    """The one image."""
    return [Image(1, "", (), partial(_open, container.path))]


def _numbered(container: Container, group: h5py.Group, prefix: str) -> list[h5py.Group]:
    """A group's members whose names are the `prefix` and 0, 1, 2 and so on."""
    members = (container.find(f"{prefix} {number}", group) for number in count())
    return list(takewhile(lambda member: member is not None, members))


def _open(path: Path) -> Volume:
    """Every time point and channel at full resolution, without the padding."""
    with Container(path) as container:
        times = _numbered(container, container.get(_FULL_RESOLUTION), "TimePoint")
        groups = [_numbered(container, time, "Channel") for time in times]
        if len({len(channels) for channels in groups}) > 1:
            raise ValueError("it is truncated or damaged: its time points differ in their channels")
        stacks = [[StoredDataset(container, container.get("Data", group)) for group in channels] for channels in groups]
        about = container.find("/DataSetInfo/Image") or container.root
        sizes = {}
        steps = {}
        for number, (letter, padded) in enumerate(zip("XYZ", stacks[0][0].shape[::-1], strict=True)):
            stated = attributes.number(groups[0][0], f"ImageSize{letter}") or attributes.number(about, letter, padded)
            sizes[letter] = min(max(int(stated), 1), padded)
            extent = attributes.number(about, f"ExtMax{number}", 0) - attributes.number(about, f"ExtMin{number}", 0)
            steps[letter] = abs(extent) / sizes[letter]
        unit = short_unit(attributes.text(about, "Unit")) or "um"
        facts = {
            "channels": [_channel(container.find(f"/DataSetInfo/Channel {i}")) for i in range(len(groups[0]))],
            "interval": _interval(container.find("/DataSetInfo/TimeInfo"), len(times)),
        }
        has_pyramid = container.find("/DataSet/ResolutionLevel 1") is not None
    shape = len(times), len(groups[0]), sizes["Z"], sizes["Y"], sizes["X"]
    dtype = np.result_type(*{stack.dtype for channels in stacks for stack in channels})
    check_claim(shape, dtype)
    data, letters = without_single_items(Computed(shape, dtype, partial(_gathered, stacks)), "TCZYX")
    return volume_with_letters(
        data, letters, steps, unit, **facts, extras=[_HEADER, *extras(**facts), *[PYRAMID] * has_pyramid]
    )


def _gathered(stacks: list[list[Array]], window: Window) -> np.ndarray:
    """A window of (time, channel, z, y, x), from the stack of each time point and channel."""
    times, channels, *space = window
    return np.array([[stack[tuple(space)] for stack in at_a_time[channels]] for at_a_time in stacks[times]])


def _channel(about: Any) -> tuple[str | None, int | None]:
    """A channel's name, and its colour as 0xRRGGBB. Imaris gives red, green and blue from 0 to 1."""
    if about is None:
        return None, None
    colour = np.rint(255 * attributes.numbers(about, "Color").clip(0, 1)).astype(np.uint8)
    return attributes.text(about, "Name") or None, int.from_bytes(colour.tobytes()) if colour.size == 3 else None


def _interval(about: Any, frames: int) -> float | None:
    """The seconds between time points, which Imaris counts from 1; None if they are unknown or uneven."""
    if about is None:
        return None
    try:
        times = [datetime.fromisoformat(attributes.text(about, f"TimePoint{i + 1}")) for i in range(frames)]
    except ValueError:
        return None
    return even_interval([(time - times[0]).total_seconds() for time in times])
