"""Find the series among files, and put one's frames in order."""

import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset

from gpuwave._files.dicom.frames import Frame
from gpuwave._files.limits import check_claim
from gpuwave._files.slices import natural_key

PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_SAME_PLACE = 1e-3  # mm
_UNEVEN = 0.25  # of the usual distance between slices
_MOST_FRAMES = 1 << 20


@dataclass(eq=False)
class Series:
    """The frames of one DICOM series."""

    frames: list[Frame]
    number: int = 0

    @property
    def header(self) -> Dataset:
        return self.frames[0].dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), self.header.Rows, self.header.Columns

    @property
    def description(self) -> str:
        return " ".join(str(self.header.get(key) or "") for key in ("Modality", "SeriesDescription")).strip()

    @property
    def is_scout(self) -> bool:
        return "LOCALIZER" in (self.header.get("ImageType") or ())

    def __str__(self) -> str:
        return f"{self.number} ({self.description}, {' x '.join(map(str, self.shape))})"


def find(paths: list[Path]) -> list[Series]:
    """Scouts are left out if there is anything else."""
    groups: dict[tuple, Series] = {}
    for path in sorted(paths, key=natural_key):
        for frame in _frames(path):
            header = frame.dataset
            key = (
                str(header.get("SeriesInstanceUID")),
                header.Rows,
                header.Columns,
                Series([frame]).is_scout,
            )
            groups.setdefault(key, Series([])).frames.append(frame)
    found = [series for series in groups.values() if not series.is_scout] or list(groups.values())
    numbers = [series.frames[0].numbers("SeriesNumber", 1) for series in found]
    own = [int(number[0]) for number in numbers if number is not None]
    for series, number in zip(found, own if len(set(own)) == len(found) else range(1, len(found) + 1), strict=True):
        series.number = number
    return sorted(found, key=lambda series: series.number)


def choose(found: list[Series], wanted: int | None) -> Series:
    if not found:
        raise ValueError("it holds no DICOM image, only reports, plans or other data")
    matches = [series for series in found if wanted in (None, series.number)]
    if not matches and wanted is not None and 1 <= wanted <= len(found):
        return found[wanted - 1]
    if len(matches) != 1:
        problem = f"it holds {len(found)} series" if wanted is None else f"it has no series {wanted}"
        raise ValueError(f"{problem}; choose one with --series N (series=N in Python): {', '.join(map(str, found))}")
    return matches[0]


def _frames(path: Path) -> list[Frame]:
    """None for a file that is no image."""
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = pydicom.dcmread(path, defer_size=1 << 16, force=True)
            kind = dataset.file_meta.get("MediaStorageSOPClassUID") or dataset.get("SOPClassUID")
            if "Rows" not in dataset or not any(keyword in dataset for keyword in PIXELS):
                if "Image Storage" in getattr(kind, "name", "") or not (kind or dataset):
                    raise EOFError("it should hold an image, but has no pixels")
                return []
            count = int(dataset.get("NumberOfFrames") or 1)
            shape = count, int(dataset.Rows), int(dataset.Columns)
    except Exception as error:  # pydicom passes on whatever its parsing runs into.
        if isinstance(error, OSError) and error.errno:
            raise
        raise ValueError(f"{path.name} is truncated or damaged ({error})") from error
    check_claim(shape, np.uint8, plane=shape[1] * shape[2])
    if count > min(_MOST_FRAMES, path.stat().st_size):
        raise ValueError(f"{path.name} claims {count} frames, more than it can hold or past the limit of 2**20")
    return [Frame(path, dataset, index, count) for index in range(count)]


def in_order(frames: list[Frame]) -> tuple[list[Frame], np.ndarray | None]:
    """Sorted along the slice normal, with the step from one slice to the next; with no geometry, by number."""
    if len(frames) == 1 or any(frame.position is None or frame.orientation is None for frame in frames):
        numbers = [frame.numbers("InstanceNumber", 1) for frame in frames]
        order = np.argsort([0 if number is None else number[0] for number in numbers], kind="stable")
        return [frames[i] for i in order], None
    directions, positions = (
        np.array([getattr(frame, name) for frame in frames]) for name in ("orientation", "position")
    )
    for frame, own in zip(frames, directions, strict=True):
        if np.abs(own - directions[0]).max() > 1e-2:
            raise ValueError(
                f"{frames[0].name} and {frame.name} face different ways, so they are not one stack; separate them"
            )
    heights = positions @ directions[0, 2]
    order = np.argsort(heights, kind="stable")
    frames = [frames[i] for i in order]
    _check_even(frames, np.diff(heights[order]))
    return frames, (positions[order[-1]] - positions[order[0]]) / (len(frames) - 1)


def _check_even(frames: list[Frame], distances: np.ndarray) -> None:
    pairs = [f"{a.name} and {b.name}" for a, b in pairwise(frames)]
    if distances.min() < _SAME_PLACE:
        raise ValueError(
            f"{pairs[distances.argmin()]} have the same position; remove duplicates, or separate the time points"
        )
    usual = np.sort(distances)[(len(distances) - 1) // 2]
    worst = np.abs(distances - usual).argmax()
    if abs(distances[worst] - usual) > _UNEVEN * usual:
        raise ValueError(
            f"there is a gap between {pairs[worst]}: they are {distances[worst]:g} mm apart, "
            f"and most slices {usual:g} mm; "
            "add the missing slices, or give each part its own folder"
        )
