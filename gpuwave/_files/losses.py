"""What a source had and its result lacks, in words."""

import re

from gpuwave._files.formats import FORMATS
from gpuwave._files.units import short_unit
from gpuwave._files.volume import UNKNOWN_DISTANCE, Volume, lacks_slice_distance

_NO_UNIT = None, "", "pixel", "pixels", "px"
_WITHOUT_DISTANCE = "npy", "npz", "mat", "png", "fits"  # formats that need state no distance between slices


def check_unit(volume: Volume) -> None:
    """Raise ValueError unless the volume's unit is a unit's name. One that is merely unknown is told as a loss."""
    if _has_unknown_unit(volume) and not re.fullmatch(r"[\w /^.-]+", str(volume.unit)):
        raise ValueError(f"unit must be a unit of length, such as 'mm' or 'um', not {volume.unit!r}")


def _has_unknown_unit(volume: Volume) -> bool:
    """Whether the volume has a unit, and that is none of length."""
    return volume.unit not in _NO_UNIT and short_unit(volume.unit) is None


def losses(volume: Volume, kind: str, kept: set[str]) -> list[str]:
    """What is lost of a volume in a format of that `kind`, which has `kept` some of its extras."""
    notes = []
    if lost := set(volume.metadata.get("extras", ())) - kept:
        notes.append(f"{FORMATS[kind].label} does not keep {', '.join(sorted(lost))}")
    if kind != "dicom" and volume.metadata.get("misplaced"):
        notes.append(f"{volume.metadata['misplaced']}; only DICOM keeps each slice's own position")
    if lacks_slice_distance(volume) and UNKNOWN_DISTANCE not in kept and kind not in _WITHOUT_DISTANCE:
        notes.append(assumed_distance(volume))
    if _has_unknown_unit(volume):
        notes.append(f"the unit {volume.unit!r} is no known unit of length, and was left out")
    return notes


def assumed_distance(volume: Volume) -> str:
    """What to say of a result that must state a distance between slices, where its source gave none."""
    assert volume.spacing is not None
    distance = f"{volume.spacing[0]:g} {volume.unit or ''}".strip()
    return f"the distance between slices is unknown, and is written as {distance}"
