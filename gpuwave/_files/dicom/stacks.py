"""Put a series' frames in order: as items (echoes, phases, time points, passes), each a stack of slices."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gpuwave._files.dicom.copies import without_copies
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.series import same_way
from gpuwave._files.dicom.volumes import has_one_contrast, in_volumes

_SAME_POSITION = 1e-2  # mm
_POSITION_TOLERANCE = 0.1  # of the distance between slices: the error that even spacing may leave
_OVERLAPPING = 0.75  # of their thickness: slices that lie closer overlap


@dataclass(frozen=True, eq=False)
class Stacks:
    """Frames by item and slice."""

    items: list[list[Frame]]
    step: np.ndarray | None = None  # from one slice to the next
    misplaced: str | None = None  # why one origin and one step do not place them all
    is_time_series: bool = False


def in_order(frames: list[Frame]) -> Stacks:
    """Sort a series' frames into items and slices: by position, and at one position as `in_volumes` does.

    Frames that have no position go by their instance numbers.
    """
    frames = without_copies(frames)
    if len(frames) == 1 or any(frame.position is None or frame.orientation is None for frame in frames):
        frames = sorted(frames, key=lambda frame: frame.number("InstanceNumber") or 0)
        by_file: dict[int, list[Frame]] = {}
        for frame in frames:
            by_file.setdefault(id(frame.dataset), []).append(frame)
        if len(by_file) == 1 and frames[0].is_cine:
            return Stacks([[frame] for frame in frames], is_time_series=True)
        sizes = {len(of_file) for of_file in by_file.values()}
        if len(by_file) > 1 and sizes != {1}:  # Several runs, or mosaics.
            return Stacks(list(by_file.values()) if len(sizes) == 1 else [frames])
        return Stacks([frames])
    if turned := next((frame for frame in frames if not same_way(frames[0], frame)), None):
        return _apart(frames, f"{frames[0].name} and {turned.name} face different ways")

    by_position: list[list[Frame]] = []
    for frame in sorted(frames, key=_height):
        if by_position and _height(frame) - _height(by_position[-1][0]) < _SAME_POSITION:
            by_position[-1].append(frame)
        else:
            by_position.append([frame])
    if len({len(together) for together in by_position}) > 1:
        a, b, *_ = max(by_position, key=len)
        return _apart(frames, f"{a.name} and {b.name} have the same position, and other positions have fewer frames")
    if len(by_position[0]) == 1:
        return _placed(_passes([frame for (frame,) in by_position]), is_time_series=False)
    try:
        volumes = in_volumes(by_position)
    except ValueError as reason:
        return _apart(frames, str(reason))
    return _placed(volumes, is_time_series=has_one_contrast(by_position[0]))


def _height(frame: Frame) -> float:
    """A frame's position along its normal, in mm."""
    assert frame.position is not None and frame.orientation is not None
    return float(frame.position @ frame.orientation[2])


def _apart(frames: list[Frame], reason: str) -> Stacks:
    """Each frame as an item of its own, since for this `reason` they make no stack."""
    return Stacks([[frame] for frame in sorted(frames, key=lambda f: f.number("InstanceNumber") or 0)], None, reason)


def _passes(frames: list[Frame]) -> list[list[Frame]]:
    """Frames in order of height as one stack; or as several, if acquisitions each cover the range and overlap."""
    passes: dict[Any, list[Frame]] = {}
    for frame in frames:
        passes.setdefault(frame.number("AcquisitionNumber"), []).append(frame)
    changes = sum(a.number("AcquisitionNumber") != b.number("AcquisitionNumber") for a, b in pairwise(frames))
    distance = np.median(np.diff([_height(frame) for frame in frames]))
    overlap = distance < _OVERLAPPING * (frames[0].number("SliceThickness") or np.inf)
    return list(passes.values()) if overlap and changes >= 2 * len(passes) else [frames]


def _placed(items: list[list[Frame]], is_time_series: bool) -> Stacks:
    """The stacks with their step from slice to slice, and a sentence if one origin and one step misplace any."""
    first = items[0]
    if len({len(item) for item in items}) > 1:
        return _apart(
            [frame for item in items for frame in item],
            f"{first[0].name} and {items[1][0].name} are of different passes",
        )
    positions = np.array([[frame.position for frame in item] for item in items])
    step = (positions[0, -1] - positions[0, 0]) / (len(first) - 1) if len(first) > 1 else None
    even = positions[0, 0] + (0 if step is None else np.arange(len(first))[:, None] * step)
    errors = np.linalg.norm(positions - even, axis=2)
    misplaced = None
    tolerance = _POSITION_TOLERANCE * (1 if step is None else np.linalg.norm(step))
    if errors[0].max() > tolerance:
        distances = np.linalg.norm(np.diff(positions[0], axis=0), axis=1)
        usual = np.sort(distances)[(len(distances) - 1) // 2]
        worst = int(np.abs(distances - usual).argmax())
        misplaced = (
            f"the slices are uneven, or have a gap: {first[worst].name} and {first[worst + 1].name} are "
            f"{distances[worst]:.4g} mm apart and most {usual:.4g} mm, so even spacing puts some "
            f"{errors[0].max():.2g} mm out of place"
        )
    elif errors.max() > tolerance:
        other = items[int(errors.max(axis=1).argmax())][0]
        misplaced = f"{first[0].name} and {other.name} are of different passes, which lie {errors.max():.2g} mm apart"
    return Stacks(items, step, misplaced, is_time_series)
