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

from gpuwave._files import progress
from gpuwave._files.dicom.elements import text_of
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.mosaics import tiles_of
from gpuwave._files.formats import is_gzip
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.names import natural_key

PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
HEADERS_SHARE = 0.4  # of the time that reading takes, roughly; it sets the progress bar
_MOST_FRAMES = 1 << 20  # in one file; a header that claims more is taken to be damaged
_SAME_WAY = 1e-2  # in any direction cosine: about half a degree
_MOST_ORIENTATIONS = 64  # A series with more is a set of views, and is not split.
_DEFERRED = 1 << 16  # bytes; larger elements are read only when they are used
_INFLATED_AT_A_TIME = 1 << 24  # bytes


@dataclass(eq=False)
class Series:
    """Frames of one DICOM series that have one size and face one way."""

    frames: list[Frame]
    number: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, rows, columns)."""
        return len(self.frames), *self.frames[0].shape

    @property
    def description(self) -> str:
        """The modality and the series description."""
        return " ".join(text_of(self.frames[0].dataset, key) for key in ("Modality", "SeriesDescription")).strip()


def find(paths: list[Path], errors: dict[Path, ValueError] | None = None) -> list[Series]:
    """The series in these files, each with a number. Scouts are left out if there is anything else.

    A damaged file raises ValueError, unless `errors` is given to collect it.
    """
    groups: dict[tuple, list[Frame]] = {}
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every value that bends the standard.
        for path in progress.counted(sorted(paths, key=natural_key), stop=HEADERS_SHARE):
            try:
                frames = frames_in(path)
            except ValueError as error:
                if errors is None:
                    raise
                errors[path] = error
                frames = []
            for frame in frames:
                header = frame.dataset
                is_scout = "LOCALIZER" in (header.get("ImageType") or ())
                key = is_scout, str(header.get("SeriesInstanceUID")), frame.shape, header.get("SamplesPerPixel")
                groups.setdefault(key, []).append(frame)
        wanted = [frames for key, frames in groups.items() if not key[0]] or list(groups.values())
        return _numbered([Series(frames) for group in wanted for frames in _by_orientation(group)])


def _by_orientation(frames: list[Frame]) -> list[list[Frame]]:
    """Split a series into groups that face one way.

    Views that each face another stay together, as do a file's frames.
    """
    groups: list[list[Frame]] = []
    for frame in frames:
        matching = next((group for group in groups if same_way(group[0], frame)), None)
        if matching is None:
            groups.append([frame])
        else:
            matching.append(frame)
        if 2 * len(groups) > len(frames) + 2 or len(groups) > _MOST_ORIENTATIONS:
            return [frames]
    return [frames] if len(groups) == len(frames) or any(frame.count > 1 for frame in frames) else groups


def same_way(a: Frame, b: Frame) -> bool:
    """Whether two frames have the same orientation, or both none."""
    if a.orientation is None or b.orientation is None:
        return a.orientation is b.orientation
    return bool(np.abs(a.orientation - b.orientation).max() <= _SAME_WAY)


def _numbered(all_series: list[Series]) -> list[Series]:
    """Give each series a number, and return them. It keeps its own if no other has that.

    The rest get their place in the list, or the next number that is free.
    """
    stated = [series.frames[0].number("SeriesNumber") for series in all_series]
    unique = {int(number) for number, count in Counter(stated).items() if number is not None and count == 1}
    taken = set(unique)
    for rank, (series, number) in enumerate(zip(all_series, stated, strict=True), 1):
        if number is not None and int(number) in unique:
            series.number = int(number)
        else:
            series.number = next(free for free in range(rank, rank + len(all_series) + 1) if free not in taken)
            taken.add(series.number)
    return sorted(all_series, key=lambda series: series.number) if len(unique) == len(all_series) else all_series


def _dataset(path: Path) -> Dataset:
    """Parse a DICOM file, which may be gzipped. A plain file's pixels are read only when they are used."""
    with path.open("rb") as file:
        if not is_gzip(file.read(2)):
            return pydicom.dcmread(path, defer_size=_DEFERRED, force=True)
    content = io.BytesIO()
    with gzip.open(path) as packed:
        while piece := packed.read(_INFLATED_AT_A_TIME):
            check_fits((3, content.tell()), np.uint8)
            content.write(piece)
    size = content.tell()
    content.seek(0)
    dataset = pydicom.dcmread(content, force=True)
    dataset.inflated_size = size
    dataset.buffer = None
    return dataset


def size_of(path: Path, dataset: Dataset) -> int:
    """A file's size in bytes; if it is gzipped, that of its content."""
    return getattr(dataset, "inflated_size", None) or path.stat().st_size


def frames_in(path: Path) -> list[Frame]:
    """The frames of a file, with each mosaic cut into its tiles. A file that is no image has none."""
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
