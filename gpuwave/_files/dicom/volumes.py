"""Share out the frames at each position among a series' volumes, by what their headers say that they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwave._files.dicom import timing
from gpuwave._files.dicom.diffusion import weighting_of
from gpuwave._files.dicom.frames import Frame

_CONTRASTS = (
    "ImageType",
    "FrameType",
    "ComplexImageComponent",
    "EchoNumbers",
    "EchoTime",
    "EffectiveEchoTime",
    "InversionTime",
    "InversionTimes",
    "FlipAngle",
)
_STATED_ORDER = (
    "TemporalPositionIdentifier",
    "TemporalPositionIndex",
    "TemporalPositionTimeOffset",
    "FrameReferenceTime",
)
_PHASES = "NominalPercentageOfCardiacPhase", "NominalPercentageOfRespiratoryPhase"
# Gradients for imaging add a little to the b-value of each slice: this much in s/mm², and this share.
_B_MARGIN = 50
_B_SHARE = 0.1
_Weightings = dict[Frame, np.ndarray]  # the `weighting_of` each frame


def in_volumes(by_position: Sequence[Sequence[Frame]]) -> list[list[Frame]]:
    """The volumes, each with one frame of every position, in the order of the first position's.

    Raises ValueError, with the reason, if the positions do not all have the same echoes and b-values.
    """
    first, *others = (_in_order(frames) for frames in by_position)
    weightings = {frame: weighting_of(frame) for frames in by_position for frame in frames}
    matched = (_matched(frames, first, weightings) for frames in others)
    volumes = [list(volume) for volume in zip(first, *matched, strict=True)]
    for volume in volumes:
        if odd := next((frame for frame in volume if not _is_alike(volume[0], frame, weightings)), None):
            raise ValueError(
                f"{volume[0].name} and {odd.name} lie at positions that differ in their echoes or b-values"
            )
    return volumes


def has_one_contrast(frames: Sequence[Frame]) -> bool:
    """Whether frames differ only in time, or in their diffusion weighting."""
    return all(_key(frame, _CONTRASTS) == _key(frames[0], _CONTRASTS) for frame in frames)


def identity_in_time(frame: Frame) -> str:
    """All that tells a frame from others at its position."""
    keywords = *_CONTRASTS, *_STATED_ORDER, *_PHASES, "AcquisitionNumber", "AcquisitionTime", "InstanceNumber"
    return repr((_key(frame, keywords), timing.trigger_time(frame)))


def _key(frame: Frame, keywords: Sequence[str]) -> list[tuple[float, str]]:
    """What orders frames by these attributes, whether they are numbers or text."""
    numbers = ((frame.number(keyword), keyword) for keyword in keywords)
    return [(0, str(frame.get(keyword))) if number is None else (number, "") for number, keyword in numbers]


def _in_order(frames: Sequence[Frame]) -> list[Frame]:
    """The frames at one position: by contrast, dimension indices, stated order, phase, time and last instance."""
    times = timing.acquisition_times(frames)
    is_one_heartbeat = timing.is_one_heartbeat(frames)

    def key(index: int) -> tuple[Any, ...]:
        frame = frames[index]
        trigger = timing.trigger_time(frame) or 0
        indices = frame.get("DimensionIndexValues")
        return (
            _key(frame, _CONTRASTS),
            [] if indices is None else np.ravel(indices).tolist(),
            _key(frame, (*_STATED_ORDER, *_PHASES)),
            trigger if is_one_heartbeat else 0,
            0 if times is None else times[index],
            frame.number("AcquisitionNumber") or 0,
            trigger,  # Frames that agree so far are of one beat.
            frame.number("InstanceNumber") or 0,
        )

    return [frames[index] for index in sorted(range(len(frames)), key=key)]


def _matched(frames: list[Frame], first: list[Frame], weightings: _Weightings) -> list[Frame]:
    """Frames in order, rearranged so that their b-values and directions follow those at the `first` position.

    Those that are weighted alike keep their order, as the repeats of b = 0 must.
    """
    own = np.array([weightings[frame] for frame in frames])
    wanted = np.array([weightings[frame] for frame in first])
    if np.array_equal(own, wanted):
        return frames
    is_taken = np.zeros(len(frames), bool)
    matched = []
    for weighting in wanted:
        b_distance = np.abs(own[:, 0] - weighting[0]) / (_B_MARGIN + _B_SHARE * weighting[0])
        distance = b_distance + np.linalg.norm(own[:, 1:] - weighting[1:], axis=1)
        # The very weighting wins. Among others, differences too small to be meant leave the order as it is.
        rank = np.where(distance == 0, -1, distance.round(1))
        nearest = int(np.where(is_taken, np.inf, rank).argmin())
        is_taken[nearest] = True
        matched.append(frames[nearest])
    return matched


def _is_alike(a: Frame, b: Frame, weightings: _Weightings) -> bool:
    """Whether two frames may be slices of one volume."""
    b_values = weightings[a][0], weightings[b][0]
    is_weighted_alike = abs(b_values[0] - b_values[1]) <= _B_MARGIN + _B_SHARE * max(b_values)
    return bool(is_weighted_alike) and a.number("EchoNumbers") == b.number("EchoNumbers")
