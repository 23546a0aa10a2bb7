"""When frames were taken, and the time between the volumes of a series."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np

from gpuwave._files.dicom.frames import Frame
from gpuwave._files.units import in_seconds
from gpuwave._files.volume import even_interval

_DAY = 86400.0  # seconds
_LONGEST_HEARTBEAT = 2.0  # seconds, at 30 beats a minute
_SHORTEST_SCAN = 0.2  # seconds; a shorter repetition time is that of one line of an image, and not of a volume
_SAME_TIME = 0.01  # relative: what a clock's ticks leave between the repetition time and the measured step
_TIME = re.compile(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d*)?)?")  # Old files have the colons.
_TRIGGERS = "TriggerTime", "NominalCardiacTriggerDelayTime"  # in ms after the R wave


def acquisition_times(frames: Sequence[Frame]) -> np.ndarray | None:
    """The seconds at which frames were acquired, from any origin; None unless all of them say."""
    stamps = [_stamp(frame) for frame in frames]
    clocks = [_TIME.match(clock) for _, clock in stamps]
    if not all(clocks):
        return None
    times = np.array([[float(part or 0) for part in clock.groups()] for clock in clocks if clock]) @ [3600, 60, 1]
    try:
        days = np.array([date.fromisoformat(day.replace(".", "")).toordinal() for day, _ in stamps])
    except ValueError:
        days = np.zeros(len(frames))
    if np.ptp(days) == 0 and np.diff(np.sort(times)).max(initial=0) > _DAY / 2:  # It ran past midnight.
        days = days + (times < _DAY / 2)
    return times + _DAY * (days - days.min())


def _stamp(frame: Frame) -> tuple[str, str]:
    """A frame's date and time of acquisition, as DICOM writes them; either may be empty."""
    own = frame.get("FrameAcquisitionDateTime") or frame.get("FrameReferenceDateTime")
    if own is None and frame.get("AcquisitionTime") is not None:
        return str(frame.get("AcquisitionDate") or ""), str(frame.get("AcquisitionTime"))
    stamp = str(own or frame.get("AcquisitionDateTime") or "")
    return stamp[:8], stamp[8:]


def trigger_time(frame: Frame) -> float | None:
    """The milliseconds from the R wave to a frame, or None."""
    return next((time for time in map(frame.number, _TRIGGERS) if time is not None), None)


def is_one_heartbeat(frames: Sequence[Frame]) -> bool:
    """Whether frames at one position are the phases of a heartbeat. In gated perfusion, each is of another beat."""
    times = acquisition_times(frames)
    is_cine = frames[0].number("CardiacNumberOfImages") == len(frames)
    has_phases = len({frame.number("NominalPercentageOfCardiacPhase") for frame in frames}) > 1
    if is_cine or has_phases:
        return True
    if times is None or np.ptp(times) == 0:
        return len({frame.number("AcquisitionNumber") for frame in frames}) == 1
    triggers = [trigger_time(frame) or 0 for frame in frames]
    # Within one beat, the clock moves no further than the trigger time does.
    return bool(np.ptp(times) < min(_LONGEST_HEARTBEAT, 2 * np.ptp(triggers) / 1000))


def volume_times(frames: Sequence[Frame]) -> np.ndarray | None:
    """The seconds at which the frames at one position, in order, were taken; None if nothing tells them apart."""
    triggers = [trigger_time(frame) or 0 for frame in frames]
    are_phases = triggers == sorted(triggers) and is_one_heartbeat(frames)
    candidates: list[tuple[Any, float]] = [
        (triggers if are_phases else None, 1e-3),
        ([frame.number("TemporalPositionTimeOffset") for frame in frames], 1),
        ([frame.number("FrameReferenceTime") for frame in frames], 1e-3),
        (acquisition_times(frames), 1),
    ]
    for times, to_seconds in candidates:
        if times is not None and None not in list(times) and np.ptp(np.array(times, float)) > 0:
            return to_seconds * np.array(times, float)
    return None


def interval_of(frames: Sequence[Frame]) -> float | None:
    """The seconds between the volumes of which these are one slice; None if they are unknown or uneven."""
    first = frames[0]
    repetition = in_seconds(first.number("RepetitionTime"), "ms")
    times = volume_times(frames)
    if times is None:
        stated = in_seconds(first.number("TemporalResolution"), "ms")
        return repetition if _is_single_shot(first, repetition) else stated
    measured = even_interval(times.tolist())
    is_repetition = measured and repetition and abs(measured / repetition - 1) < _SAME_TIME
    return repetition if is_repetition else measured


def _is_single_shot(frame: Frame, repetition: float | None) -> bool:
    """Whether each `repetition` of an MR sequence gives a whole volume, as in 2-D echo-planar imaging."""
    if not repetition or repetition < _SHORTEST_SCAN or frame.get("MRAcquisitionType") == "3D":
        return False
    if (is_echo_planar := frame.get("EchoPlanarPulseSequence")) is not None:
        return is_echo_planar == "YES"
    sequence = frame.get("ScanningSequence")
    return "EP" in sequence if sequence else frame.number("TemporalResolution") is None


def cine_interval(frame: Frame) -> float | None:
    """The seconds between the frames of a cine loop, as in ultrasound; None if they are unknown or uneven."""
    steps = frame.numbers("FrameTimeVector", frame.count)
    milliseconds = frame.number("FrameTime") if steps is None else even_interval(np.cumsum(steps).tolist())
    return in_seconds(milliseconds, "ms")
