"""Put a series' frames in order: as items (echoes, phases, time points, passes), each a stack of slices."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gpuwave._files.dicom.finding import same_way
from gpuwave._files.dicom.frames import Frame

_SAME_PLACE = 1e-2  # mm
_IN_PLACE = 0.1  # of the distance between slices
# What tells frames at one position apart: first their contrast, then their time.
_CONTRASTS = """ImageType FrameType ComplexImageComponent EchoNumbers EchoTime EffectiveEchoTime InversionTime
FlipAngle""".split()  # noqa: SIM905
_TIMES = """TemporalPositionIdentifier TemporalPositionIndex FrameReferenceTime TriggerTime
NominalCardiacTriggerDelayTime NominalPercentageOfCardiacPhase AcquisitionNumber AcquisitionDate AcquisitionTime
InstanceNumber""".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class Stacking:
    """Frames by item and slice."""

    items: list[list[Frame]]
    step: np.ndarray | None = None  # from one slice to the next
    misplaced: str | None = None  # why one origin and one step do not place them all
    is_time_series: bool = False


def in_order(frames: list[Frame]) -> Stacking:
    frames = _without_copies(frames)
    if len(frames) == 1 or any(frame.position is None or frame.orientation is None for frame in frames):
        frames = sorted(frames, key=lambda frame: frame.number("InstanceNumber") or 0)
        by_file: dict[int, list[Frame]] = {}
        for frame in frames:
            by_file.setdefault(id(frame.dataset), []).append(frame)
        sizes = {len(own) for own in by_file.values()}
        if len(by_file) > 1 and sizes != {1}:  # Several runs, or mosaics.
            return Stacking(list(by_file.values()) if len(sizes) == 1 else [frames])
        return Stacking([frames])
    if turned := next((frame for frame in frames if not same_way(frames[0], frame)), None):
        return _apart(frames, f"{frames[0].name} and {turned.name} face different ways")

    places: list[list[Frame]] = []
    for frame in sorted(frames, key=_height):
        places[-1].append(frame) if places and _height(frame) - _height(places[-1][0]) < _SAME_PLACE else places.append(
            [frame]
        )
    if len({len(place) for place in places}) > 1:
        a, b, *_ = max(places, key=len)
        return _apart(frames, f"{a.name} and {b.name} have the same position, and other positions have fewer frames")
    if len(places[0]) == 1:
        return _placed(_passes([frame for (frame,) in places]), False)
    ordered = [sorted(place, key=lambda frame: _key(frame, _CONTRASTS + _TIMES)) for place in places]
    one_contrast = _key(ordered[0][0], _CONTRASTS) == _key(ordered[0][-1], _CONTRASTS)
    return _placed([list(item) for item in zip(*ordered, strict=True)], one_contrast)


def _height(frame: Frame) -> float:
    assert frame.position is not None and frame.orientation is not None
    return float(frame.position @ frame.orientation[2])


def _key(frame: Frame, keywords: list[str]) -> list[tuple[float, str]]:
    numbers = ((frame.number(keyword), keyword) for keyword in keywords)
    return [(0, str(frame.get(keyword))) if number is None else (number, "") for number, keyword in numbers]


def _without_copies(frames: list[Frame]) -> list[Frame]:
    """Anonymisers can give all files one UID, so a copy must have the same bytes too."""
    first: dict[Any, Frame] = {}
    copies = {}
    for frame in frames:
        place = None if frame.position is None else frame.position.tobytes()
        original = first.setdefault((str(frame.dataset.get("SOPInstanceUID")), place, frame.index), frame)
        if original.path != frame.path and frame.path not in copies and frame.index == 0:
            copies[frame.path] = original if original.path.read_bytes() == frame.path.read_bytes() else None
    if named := [f"{path.name} is a copy of {original.path.name}" for path, original in copies.items() if original]:
        more = f", and {len(named) - 3} more are copies" if len(named) > 3 else ""
        warnings.warn(f"{', '.join(named[:3])}{more}; each is read once", stacklevel=2)
    return [frame for frame in frames if not copies.get(frame.path)]


def _apart(frames: list[Frame], reason: str) -> Stacking:
    """Frames that make no stack are each an item."""
    return Stacking([[frame] for frame in sorted(frames, key=lambda f: f.number("InstanceNumber") or 0)], None, reason)


def _passes(frames: list[Frame]) -> list[list[Frame]]:
    """Acquisitions that each cover the range, their slices overlapping those of the others, are not one stack."""
    passes: dict[Any, list[Frame]] = {}
    for frame in frames:
        passes.setdefault(frame.number("AcquisitionNumber"), []).append(frame)
    changes = sum(a.number("AcquisitionNumber") != b.number("AcquisitionNumber") for a, b in pairwise(frames))
    distance = np.median(np.diff([_height(frame) for frame in frames]))
    overlap = distance < 0.75 * (frames[0].number("SliceThickness") or np.inf)
    return list(passes.values()) if overlap and changes >= 2 * len(passes) else [frames]


def _placed(items: list[list[Frame]], is_time_series: bool) -> Stacking:
    first = items[0]
    if len({len(item) for item in items}) > 1:
        return _apart(
            [frame for item in items for frame in item],
            f"{first[0].name} and {items[1][0].name} are of different passes",
        )
    positions = np.array([[frame.position for frame in item] for item in items])
    step = (positions[0, -1] - positions[0, 0]) / (len(first) - 1) if len(first) > 1 else None
    even = positions[0, 0] + (0 if step is None else np.arange(len(first))[:, None] * step)
    errors, misplaced = np.linalg.norm(positions - even, axis=2), None
    tolerance = _IN_PLACE * (1 if step is None else np.linalg.norm(step))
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
    return Stacking(items, step, misplaced, is_time_series)
