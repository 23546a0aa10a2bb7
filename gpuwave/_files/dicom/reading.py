"""A series' pixels, in the scanner's units."""

import warnings
from collections.abc import Iterator

import numpy as np
from pydicom import Dataset, uid
from pydicom.pixels import apply_color_lut, apply_modality_lut, pixel_array

from gpuwave._api.masks import valid_region
from gpuwave._files.dicom.decoders import plugin_for
from gpuwave._files.dicom.frames import Frame
from gpuwave._files.dicom.series import PIXELS, Series, in_order
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.volume import Volume, usable_spacing

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def open_volume(series: Series) -> Volume:
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every value that bends the standard.
        if "MOSAIC" in (series.header.get("ImageType") or ()):
            raise ValueError("it is a Siemens mosaic, whose slices are tiled in one picture; convert it to NIfTI first")
        frames, step = in_order(series.frames)
        stored = list(_stored_planes(frames, series.shape))
        data, tagged = _rescaled(frames, stored), _tagged_padding(frames[0].dataset, stored)
        (spacing, affine), colour = _geometry(frames[0], step), data.ndim == 4
        if len(frames) == 1:
            data, spacing, tagged = data[0], spacing and spacing[1:], None if tagged is None else tagged[0]
        metadata = {"dicom_frames": frames, "description": series.description, "series": series.number}
    volume = Volume(data, spacing, None, metadata, channel_axis=-1 if colour else None, unit="mm", affine=affine)
    volume.mask = None if colour else valid_region(data, None if tagged is None else ~tagged, axes=volume.axes)
    return volume


def _stored_planes(frames: list[Frame], shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    decoded: dict[int, np.ndarray] = {}
    for frame in frames:
        if id(frame.dataset) not in decoded:
            decoded[id(frame.dataset)] = _decoded(frame, shape)
        yield decoded[id(frame.dataset)][frame.index]


def _decoded(frame: Frame, series_shape: tuple[int, ...]) -> np.ndarray:
    """All frames of a file. Its pixel data are then dropped from the header."""
    dataset = frame.dataset
    try:
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little = dataset.original_encoding
            explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
        syntax = dataset.file_meta.TransferSyntaxUID
        if not (syntax.is_compressed or syntax.is_deflated):
            check_claim(
                (frame.count, *series_shape[1:]),
                np.uint8,
                frame.path.stat().st_size * 8 // dataset.BitsAllocated,
            )
        check_fits(series_shape, np.float64)
        pixels = pixel_array(dataset, decoding_plugin=plugin_for(syntax), allow_excess_frames=False)
    except Exception as error:  # The decoders have error types of their own.
        raise ValueError(f"the pixels of {frame.path.name} are truncated, damaged or unsupported ({error})") from error
    pixels = pixels[None] if frame.count == 1 else pixels
    for keyword in PIXELS:
        dataset.pop(keyword, None)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(pixels, dataset)[..., :3]
    return apply_modality_lut(pixels, dataset) if dataset.get("ModalityLUTSequence") else pixels


def _rescaled(frames: list[Frame], stored: list[np.ndarray]) -> np.ndarray:
    """In the narrowest type that holds the values exactly."""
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
        data[i] = plane * slopes[i] + intercepts[i]
    return data


def _tagged_padding(dataset: Dataset, stored: list[np.ndarray]) -> np.ndarray | None:
    """Where the padding tag applies. Tags are often wrong, so it is believed only if it names a border value."""
    given = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    values = [int.from_bytes(v, "little") if isinstance(v, bytes) else v for v in given if isinstance(v, int | bytes)]
    if not values or stored[0].ndim > 2:
        return None
    # The tag is often stored with the wrong signedness.
    values = np.array(values).astype(np.int16 if dataset.PixelRepresentation else np.uint16).tolist()
    tagged = np.stack([(plane >= min(values)) & (plane <= max(values)) for plane in stored])
    corners = tagged[:, :: max(tagged.shape[1] - 1, 1), :: max(tagged.shape[2] - 1, 1)]
    at_an_extreme = min(values) <= min(map(np.min, stored)) or max(values) >= max(map(np.max, stored))
    return tagged if corners.any() and at_an_extreme else None


def _geometry(first: Frame, step: np.ndarray | None) -> tuple[tuple[float, ...] | None, np.ndarray | None]:
    """The spacing as (slice, row, column), and the affine."""
    in_plane = usable_spacing(first.numbers("PixelSpacing", 2))
    if in_plane is None:
        return None, None
    stated = (usable_spacing(first.numbers(keyword, 1)) for keyword in ("SpacingBetweenSlices", "SliceThickness"))
    (thickness,) = next(filter(None, stated), (1.0,))
    if first.orientation is None or first.position is None:
        return (thickness, *in_plane), None
    along_row, down_column, normal = first.orientation
    step, affine = normal * thickness if step is None else step, np.eye(4)
    affine[:3] = np.transpose([along_row * in_plane[1], down_column * in_plane[0], step, first.position])
    return (round(float(step @ normal), 9), *in_plane), _LPS_TO_RAS @ affine
