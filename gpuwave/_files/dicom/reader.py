"""A series' pixels, in the scanner's units."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from pydicom import Dataset

from gpuwave._api.masks import valid_region
from gpuwave._files.conversion import scaled_limits
from gpuwave._files.dicom import timing
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.pixels import stored_planes
from gpuwave._files.dicom.series import Series, find
from gpuwave._files.dicom.stacks import Stacks, in_order
from gpuwave._files.geometry import LPS_TO_RAS
from gpuwave._files.images import Image
from gpuwave._files.volume import Volume, extras

VALUE_TABLE = "the table from stored to real-world values"
UNEVEN_TIMES = "the volumes' uneven times"


def images(paths: list[Path]) -> list[Image]:
    """The series in these files. A damaged file raises ValueError."""
    all_series = list(map(_image, find(paths)))
    if not all_series:
        raise ValueError("it holds no DICOM image, only reports, plans or other data")
    return all_series


def images_or_errors(paths: list[Path]) -> tuple[list[Image], dict[Path, ValueError]]:
    """The series among the files that can be read, and what is wrong with the others."""
    errors: dict[Path, ValueError] = {}
    return list(map(_image, find(paths, errors))), errors


def _image(series: Series) -> Image:
    """A series, as an image that can be listed before it is opened."""
    files = list(dict.fromkeys(frame.path for frame in series.frames))
    with warnings.catch_warnings(action="ignore"):
        return Image(series.number, series.description, series.shape, partial(_open, series), files=files)


def _open(series: Series) -> Volume:
    """Read a series into memory, as (items, slices, rows, columns, colours) without the axes that it lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # It remarks on every value that bends the standard.
        stacks = in_order(series.frames)
        frames = [frame for item in stacks.items for frame in item]
        first = frames[0]
        stored = list(stored_planes(frames, series.shape))
        data = _rescaled(frames, stored)
        tagged = _tagged_padding(first.dataset, stored)
        spacing, affine = _geometry(first, stacks.step)
        colour = data.ndim == 4
        lead = tuple(count for count in (len(stacks.items), len(stacks.items[0])) if count > 1)
        rank = 2 + (len(stacks.items[0]) > 1)
        interval, has_uneven_times = _timing(stacks)
        facts = {"inverted": first.dataset.PhotometricInterpretation == "MONOCHROME1", "interval": interval}
        is_mapped = first.rescale == (1, 0) and "RealWorldValueLUTData" in (first.value_map or ())
        metadata = facts | {
            "dicom_frames": frames,
            "description": series.description,
            "series": series.number,
            "modality": str(first.dataset.get("Modality", "")),
            "misplaced": stacks.misplaced,
            "extras": extras(**facts) + [VALUE_TABLE] * is_mapped + [UNEVEN_TIMES] * has_uneven_times,
            "assumed_spacing": spacing if stacks.step is None and _slice_distance(first) is None else None,
            **_limits(frames, stored[0].dtype),
        }
    data = data.reshape(*lead, *data.shape[1:])
    tagged = None if tagged is None else tagged.reshape(*lead, *tagged.shape[1:])
    axes = tuple(range(len(lead) + 2))[-rank:]
    volume = Volume(data, spacing and spacing[-rank:], None, metadata, axes, -1 if colour else None, "mm", affine)
    volume.mask = None if colour else valid_region(volume.data, None if tagged is None else ~tagged, axes=axes)
    return volume


def stored_limits(dataset: Dataset) -> tuple[int, int]:
    """The least and the greatest integer that the stored bits can hold."""
    bits = dataset.get("BitsStored") or dataset.BitsAllocated
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dataset.get("PixelRepresentation") else (0, 2**bits - 1)


def has_table(dataset: Dataset) -> bool:
    """Whether stored values are read through a table: a palette, or a modality LUT."""
    return dataset.PhotometricInterpretation == "PALETTE COLOR" or bool(dataset.get("ModalityLUTSequence"))


def _limits(frames: list[Frame], stored: np.dtype) -> dict[str, tuple[float, float] | None]:
    """The metadata ``"limits"``: the range of real values that the frames can store; none for floats or tables."""
    if stored.kind == "f" or has_table(frames[0].dataset):
        return {}
    ends = np.array([scaled_limits(*stored_limits(frame.dataset), *frame.rescale) for frame in frames])
    return {"limits": (float(ends.min()), float(ends.max()))}


def _rescaled(frames: list[Frame], stored: list[np.ndarray]) -> np.ndarray:
    """The frames' real values, stacked, in the narrowest type that holds them exactly."""
    slopes, intercepts = np.transpose([frame.rescale for frame in frames])
    if (slopes == 1).all() and not intercepts.any():
        return np.stack(stored, dtype=np.result_type(*{plane.dtype.newbyteorder("=") for plane in stored}))
    ends = np.array([[plane.min(), plane.max()] for plane in stored]) * slopes[:, None] + intercepts[:, None]
    whole = stored[0].dtype.kind != "f" and not (slopes % 1).any() and not (intercepts % 1).any()
    dtype = (
        np.int16
        if whole and ends.min() >= -(2**15) and ends.max() < 2**15
        else np.result_type(stored[0].dtype, np.float32)
    )
    data = np.empty((len(stored), *stored[0].shape), dtype)
    for i, plane in enumerate(stored):
        if dtype == np.int16 and slopes[i] == 1:  # Sums that wrap around come out right, since the result fits.
            np.add(plane, np.int64(intercepts[i]).astype(np.int16), out=data[i], dtype=np.int16, casting="unsafe")
        else:
            data[i] = plane * slopes[i] + intercepts[i]
    return data


def _tagged_padding(dataset: Dataset, stored: list[np.ndarray]) -> np.ndarray | None:
    """True where the padding tag applies, or None.

    Tags are often wrong, so it must name an extreme that is in a corner.
    """
    given = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    values = [int.from_bytes(v, "little") if isinstance(v, bytes) else v for v in given if isinstance(v, int | bytes)]
    if not values or stored[0].ndim > 2:
        return None
    # The tag is often stored with the wrong signedness.
    values = np.array(values).astype(np.int16 if dataset.get("PixelRepresentation") else np.uint16).tolist()
    low = min(values)
    high = max(values)
    corners = np.array([plane[[0, 0, -1, -1], [0, -1, 0, -1]] for plane in stored])
    if not ((corners >= low) & (corners <= high)).any():
        return None
    at_an_extreme = low <= min(map(np.min, stored)) or high >= max(map(np.max, stored))
    return np.stack([(plane >= low) & (plane <= high) for plane in stored]) if at_an_extreme else None


def _timing(stacks: Stacks) -> tuple[float | None, bool]:
    """The seconds between a series' volumes, or None; and whether they have times that no one step describes."""
    one_slice = [item[0] for item in stacks.items]
    if not stacks.is_time_series:
        return None, False
    if one_slice[0].is_cine:
        return timing.cine_interval(one_slice[0]), False
    interval = timing.interval_of(one_slice)
    return interval, interval is None and timing.volume_times(one_slice) is not None


def _slice_distance(frame: Frame) -> float | None:
    """The mm between slices that a frame states, or else its thickness, or None."""
    return abs(frame.number("SpacingBetweenSlices") or frame.number("SliceThickness") or 0) or None


def _geometry(first: Frame, step: np.ndarray | None) -> tuple[tuple[float, ...] | None, np.ndarray | None]:
    """The spacing in mm as (slice, row, column), and the affine. `step` leads from the `first` slice to the next."""
    in_plane = first.pixel_spacing
    if in_plane is None:
        return None, None
    thickness = _slice_distance(first) or 1.0
    if first.orientation is None or first.position is None:
        return (thickness, *in_plane), None
    along_row, down_column, normal = first.orientation
    step = normal * thickness if step is None else step
    affine = np.eye(4)
    affine[:3] = np.transpose([along_row * in_plane[1], down_column * in_plane[0], step, first.position])
    return (round(float(step @ normal), 9), *in_plane), LPS_TO_RAS @ affine
