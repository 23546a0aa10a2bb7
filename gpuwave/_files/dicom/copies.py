"""Find the files of a series that were exported twice."""

import hashlib
import warnings
from functools import cache
from pathlib import Path
from typing import Any

from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.pixels import decoded
from gpuwave._files.dicom.volumes import identity_in_time


def without_copies(frames: list[Frame]) -> list[Frame]:
    """The frames, less those of files that are copies of others, with a warning if there are any.

    A copy may be wrapped or encoded otherwise. Anonymisers can give all files one UID, so it must have the same place,
    time and pixels too.
    """
    first_of_file: dict[Path, Frame] = {}
    for frame in frames:
        first_of_file.setdefault(frame.path, frame)
    time_of = cache(identity_in_time)
    digest_of = cache(_digest)
    alike: dict[Any, list[Frame]] = {}
    copies = {}
    for frame in first_of_file.values():
        position = None if frame.position is None else frame.position.tobytes()
        earlier = alike.setdefault((str(frame.dataset.get("SOPInstanceUID")), position), [])
        at_its_time = (other for other in earlier if time_of(other) == time_of(frame))
        if original := next((other for other in at_its_time if digest_of(other) == digest_of(frame)), None):
            copies[frame.path] = original
        else:
            earlier.append(frame)
    if named := [f"{path.name} is a copy of {original.path.name}" for path, original in copies.items()]:
        more = f", and {len(named) - 3} more are copies" if len(named) > 3 else ""
        warnings.warn(f"{', '.join(named[:3])}{more}; each is read once", stacklevel=2)
    return [frame for frame in frames if frame.path not in copies]


def _digest(frame: Frame) -> bytes:
    """A hash of the values in a frame's file."""
    pixels = decoded(frame)
    return hashlib.sha256(pixels.astype(float).tobytes()).digest()
