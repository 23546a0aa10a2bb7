"""A derived series of uncompressed files: one for each of the source's, or for each frame that can stand alone."""

import warnings
from datetime import datetime
from math import prod
from pathlib import Path

import numpy as np
from pydicom import DataElement, Dataset, uid

from gpuwave._files import progress
from gpuwave._files.checked import new_file
from gpuwave._files.conversion import Converter, clipped, scaled_limits
from gpuwave._files.dicom import classic, elements, headers
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.reader import UNEVEN_TIMES, VALUE_TABLE, has_table, stored_limits
from gpuwave._files.names import zero_padded
from gpuwave._files.volume import INTERVAL, INVERTED, UNKNOWN_DISTANCE, Volume

_FLOATS = {"FloatPixelData": ("OF", "<f4"), "DoubleFloatPixelData": ("OD", "<f8")}
_SHORT_INTEGERS = "<u1", "<i1", "<u2", "<i2"
_LARGEST_PLAIN_INTERCEPT = 2**16  # Added to a short integer, it stays far below 2**24, up to which float32 is exact.
_16_TO_8_BITS = 257  # 65535 / 255


def _files(frames: list[Frame], single_file: bool) -> list[list[int]]:
    """The frames that go into each file, by their places in the list."""
    by_file: dict[int, list[int]] = {}
    for i, frame in enumerate(frames):
        stands_alone = classic.has_classic_form(frame) and not single_file
        by_file.setdefault(-1 - i if stands_alone else id(frame.dataset), []).append(i)
    return list(by_file.values())


def _file_name(number: int, count: int) -> str:
    """The name of one of a series' `count` files."""
    return f"{zero_padded(number, count)}.dcm"


def stack_files(volume: Volume, suffix: str) -> tuple[list[str], str]:
    """The names of the files in a folder with the series, and the mark that they carry."""
    frames = volume.metadata["dicom_frames"]
    count = len(_files(frames, single_file=False))
    return [_file_name(number, count) for number in range(1, count + 1)], headers.series_mark(frames[0])


def _grey_shape(volume: Volume) -> tuple[int, ...]:
    """The shape of the data without their colour."""
    return tuple(volume.data.shape)[: volume.channel_axis]


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless the volume still matches a DICOM source, and that can be written under this suffix."""
    frames = volume.metadata.get("dicom_frames")
    if not frames:
        raise ValueError("DICOM takes its patient and study from a DICOM source, and there is none; write .nii or .tif")
    shape = _grey_shape(volume)
    if (prod(shape[:-2]), *shape[-2:]) != (len(frames), *frames[0].shape):
        raise ValueError(f"data of shape {shape} no longer match their DICOM source; write .nii or .tif")
    if suffix and len(_files(frames, single_file=True)) > 1:
        raise ValueError(f"a series of {len(frames)} slices is a folder of files; give a name with no suffix")
    if frames[0].dataset.BitsAllocated not in (8, 16, 32, 64):
        raise ValueError("the source has 1-bit pixels, which gpuwave does not write; write .nii or .tif")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type of the values on their way, which is the data's. Each file then stores them as its source did."""
    if asked is not None and asked != volume.metadata.get("stored_type"):
        raise ValueError(f"DICOM keeps its source's type, so dtype cannot be {asked.name}; write .nii or .tif for that")
    return np.dtype(volume.data.dtype)


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that DICOM carries over."""
    return {INVERTED, INTERVAL, UNKNOWN_DISTANCE, VALUE_TABLE, UNEVEN_TIMES}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write the volume as a new series: into the folder `path`, or as that one file if there is a suffix."""
    frames = volume.metadata["dicom_frames"]
    series = uid.generate_uid()
    now = datetime.now()
    colours = volume.data.shape[len(_grey_shape(volume)) :]
    planes = np.asarray(volume.data[...]).reshape(len(frames), *frames[0].shape, *colours)
    with Converter() as convert, warnings.catch_warnings(action="ignore"):
        files = _files(frames, single_file=bool(suffix))
        for number, indices in enumerate(progress.counted(files), 1):
            first = frames[indices[0]]
            alone = classic.has_classic_form(first) and not suffix
            dataset = classic.header_of(first, number) if alone else headers.copied(first.dataset)
            headers.mark_derived(dataset, first, series, now, volume.metadata.get("derivation", "Processed"))
            scale = _describe_pixels(dataset, first.dataset, planes)
            vr, dtype = _element(dataset, first.dataset)
            keyword = first.dataset.pixel_keyword
            pixels = np.zeros((1 if alone else first.count, dataset.Rows, dataset.Columns, *planes.shape[3:]), dtype)
            for frame, plane in ((frames[i], planes[i]) for i in indices):
                limits = None if keyword in _FLOATS else stored_limits(dataset)
                if limits and volume.metadata.get("bounded") and scale == 1:  # Each frame has a range of its own.
                    plane = clipped(plane, scaled_limits(*limits, *frame.rescale))
                stored = _unscaled(plane, frame.rescale[0] * scale, frame.rescale[1], dtype)
                pixels[0 if alone else frame.index][frame.tile or ...] = convert(stored, dtype, limits)
            dataset.add(DataElement(keyword, vr, pixels.tobytes()))
            elements.write_copies_as_they_are(dataset)
            with new_file(path if suffix else path / _file_name(number, len(files))) as file:
                dataset.save_as(file, enforce_file_format=True)


def _unscaled(plane: np.ndarray, slope: float, intercept: float, dtype: str) -> np.ndarray:
    """The values to store as `dtype` for a `plane` of real ones. They may be rounded already."""
    # As for most CT, an even offset is all. Rounding first is then exact in single precision, ties included.
    is_even_offset = slope == 1 and intercept % 2 == 0 and abs(intercept) <= _LARGEST_PLAIN_INTERCEPT
    if is_even_offset and plane.dtype.kind == "f" and dtype in _SHORT_INTEGERS:
        return np.rint(plane) - np.float32(intercept)
    return (plane.astype(float) - intercept) / slope


def _describe_pixels(dataset: Dataset, source: Dataset, planes: np.ndarray) -> int:
    """Make `dataset` describe the new pixels, and return what their values must be divided by.

    They keep the source's depth, unless they have been through a table.
    """
    is_colour = planes.ndim == 4
    scale = 1
    if has_table(source):
        tables = source.get("ModalityLUTSequence")
        deep = (tables[0].LUTDescriptor if tables else source.RedPaletteColorLookupTableDescriptor)[2] > 8
        # The classes that have palettes allow colour in 8 bits only.
        bits = 8 if is_colour or not deep else 16
        scale = _16_TO_8_BITS if is_colour and deep and planes.max() > 255.5 else 1
        dataset.BitsAllocated = bits
        dataset.BitsStored = bits
        dataset.PixelRepresentation = 0
    if is_colour:
        dataset.SamplesPerPixel = 3
        dataset.PhotometricInterpretation = "RGB"
        dataset.PlanarConfiguration = 0
    if source.pixel_keyword not in _FLOATS:
        dataset.HighBit = dataset.setdefault("BitsStored", dataset.BitsAllocated).value - 1
    return scale


def _element(dataset: Dataset, source: Dataset) -> tuple[str, str]:
    """The value representation of the pixels, and their type."""
    integers = f"<{'ui'[bool(dataset.get('PixelRepresentation'))]}{dataset.BitsAllocated // 8}"
    return _FLOATS.get(source.pixel_keyword, ("OB" if dataset.BitsAllocated == 8 else "OW", integers))
