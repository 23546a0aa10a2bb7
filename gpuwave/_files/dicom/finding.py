"""Find the series among files."""

import gzip
import io
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset

from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.mosaics import tiles_of
from gpuwave._files.formats import is_gzip
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.slices import natural_key

PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_MOST_FRAMES = 1 << 20
_SAME_WAY = 1e-2


@dataclass(eq=False)
class Series:
    """Frames of one DICOM series that have one size and face one way."""

    frames: list[Frame]
    number: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), *self.frames[0].shape

    @property
    def description(self) -> str:
        return " ".join(str(self.frames[0].dataset.get(key) or "") for key in ("Modality", "SeriesDescription")).strip()


def find(paths: list[Path], errors: dict[Path, ValueError] | None = None) -> list[Series]:
    """Scouts are left out if there is anything else. A damaged file is an error, unless `errors` is to list it."""
    groups: dict[tuple, list[Frame]] = {}
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every value that bends the standard.
        for path in sorted(paths, key=natural_key):
            try:
                frames = frames_in(path)
            except ValueError as error:
                if errors is None:
                    raise
                errors[path], frames = error, []
            for frame in frames:
                header = frame.dataset
                is_scout = "LOCALIZER" in (header.get("ImageType") or ())
                key = is_scout, str(header.get("SeriesInstanceUID")), frame.shape, header.get("SamplesPerPixel")
                groups.setdefault(key, []).append(frame)
        wanted = [frames for key, frames in groups.items() if not key[0]] or list(groups.values())
        return _numbered([Series(frames) for group in wanted for frames in _by_orientation(group)])


def _by_orientation(frames: list[Frame]) -> list[list[Frame]]:
    """Views that each face another way stay together, as do the frames of one file."""
    ways: list[list[Frame]] = []
    for frame in frames:
        own = next((way for way in ways if same_way(way[0], frame)), None)
        ways.append([frame]) if own is None else own.append(frame)
        if 2 * len(ways) > len(frames) + 2 or len(ways) > 64:
            return [frames]
    return [frames] if len(ways) == len(frames) or any(frame.count > 1 for frame in frames) else ways


def same_way(a: Frame, b: Frame) -> bool:
    if a.orientation is None or b.orientation is None:
        return a.orientation is b.orientation
    return bool(np.abs(a.orientation - b.orientation).max() <= _SAME_WAY)


def _numbered(found: list[Series]) -> list[Series]:
    """Each keeps its series number if no other has it. The rest get their place in the list, or the next free one."""
    own = [series.frames[0].number("SeriesNumber") for series in found]
    unique = {int(number) for number, count in Counter(own).items() if number is not None and count == 1}
    taken = set(unique)
    for place, (series, number) in enumerate(zip(found, own, strict=True), 1):
        if number is not None and int(number) in unique:
            series.number = int(number)
        else:
            series.number = next(free for free in range(place, place + len(found) + 1) if free not in taken)
            taken.add(series.number)
    return sorted(found, key=lambda series: series.number) if len(unique) == len(found) else found


def _dataset(path: Path) -> Dataset:
    with path.open("rb") as file:
        if not is_gzip(file.read(2)):
            return pydicom.dcmread(path, defer_size=1 << 16, force=True)
    content = io.BytesIO()
    with gzip.open(path) as packed:
        while piece := packed.read(1 << 24):
            check_fits((3, content.tell()), np.uint8)
            content.write(piece)
    size, _ = content.tell(), content.seek(0)
    dataset = pydicom.dcmread(content, force=True)
    dataset.inflated_size, dataset.buffer = size, None
    return dataset


def size_of(path: Path, dataset: Dataset) -> int:
    return getattr(dataset, "inflated_size", None) or path.stat().st_size


def frames_in(path: Path) -> list[Frame]:
    """None for a file that is no image."""
    try:
        dataset = _dataset(path)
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
    if count > min(_MOST_FRAMES, size_of(path, dataset)):
        raise ValueError(f"{path.name} claims {count} frames, more than it can hold or past the limit of 2**20")
    if "PhotometricInterpretation" not in dataset:  # Old files leave it out.
        dataset.SamplesPerPixel = dataset.get("SamplesPerPixel") or 1
        dataset.PhotometricInterpretation = "MONOCHROME2" if dataset.SamplesPerPixel == 1 else "RGB"
    return [tile for index in range(count) for tile in tiles_of(Frame(path, dataset, index, count))]
