"""NIfTI-1, NIfTI-2 and Analyze. Their first axis is the fastest, so the array is turned around."""

import gzip
import logging
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib import recfunctions

from gpuwave._files import geometry
from gpuwave._files.checked import new_file
from gpuwave._files.conversion import scaled_limits
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.volume import INTERVAL, Volume, alpha_mask, extras, usable_spacing

_UNIT_NAMES = {"m": "meter", "mm": "mm", "um": "micron"}
# NIfTI's xyzt_units has a code for length in its lowest three bits, and one for time in the next three.
_LENGTH_BITS = 0b111
_TIME_BITS = 0b111000
_LENGTH_UNITS = {1: "m", 2: "mm", 3: "um"}
_IN_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_LONGEST_IN_NIFTI_1 = 32767  # samples along an axis, which it counts in 16 bits
_EXTENSIONS = "the NIfTI header's extensions"
_TYPES = f"{geometry.REAL_TYPES} c8 c16"


def open_volume(path: Path) -> Volume:
    """Read a NIfTI or Analyze image into memory, with its scaling applied."""
    with captured(logging.getLogger("nibabel.global")):
        image = nib.load(path, mmap=False)
    if not isinstance(image, nib.AnalyzeImage):
        raise ValueError(f"it is {type(image).__name__.removesuffix('Image')}, not a NIfTI image; convert it first")
    header = image.header
    stored = image.get_data_dtype()
    is_nifti = isinstance(image, nib.Nifti1Pair)
    samples = Path(str(image.file_map["image"].filename))
    if not samples.exists():
        raise ValueError(f"its samples are in {samples.name}, which is missing")
    holds = samples.stat().st_size * (DEFLATE_RATIO if samples.suffix.lower() == ".gz" else 1)
    check_claim(image.shape, stored[0] if stored.names else stored, holds)
    check_fits(image.shape, np.float64)
    data = _values(image)
    rank = len(image.shape)
    spatial = min(rank, 3)
    units = int(header["xyzt_units"]) if is_nifti else 2
    interval = float(header.get_zooms()[3]) * _IN_SECONDS.get(units & _TIME_BITS, 0) if rank > 3 else None
    metadata = {
        "nifti_header": header if is_nifti else None,
        "description": header["descrip"].item().decode("latin-1"),
        "sources": [Path(str(file.filename)) for file in image.file_map.values()],
        "interval": interval,
        "extras": extras(interval=interval) + [_EXTENSIONS] * bool(getattr(header, "extensions", None)),
    }
    proxy: Any = image.dataobj
    scaling = float(proxy.slope), float(proxy.inter)
    if stored.kind in "iu" and scaling != (1, 0):
        limits = scaled_limits(np.iinfo(stored).min, np.iinfo(stored).max, *scaling)
        metadata |= {"scaling": (stored.newbyteorder("="), *scaling), "limits": limits}
    return Volume(
        data,
        usable_spacing(np.abs(header.get_zooms()[:spatial][::-1])),
        alpha_mask(data.shape, rank, 3) if stored.names else None,
        metadata,
        axes=tuple(range(rank - spatial, rank)),
        channel_axis=rank if stored.names else None,
        unit=_LENGTH_UNITS.get(units & _LENGTH_BITS),
        affine=image.affine,
    )


def _values(image: Any) -> np.ndarray:
    """An image's scaled values, the slowest axis first, with any colour as a last axis."""
    data = np.asarray(image.dataobj).T
    if data.dtype.names:
        return recfunctions.structured_to_unstructured(data)
    # Scaling promotes to double, which short integers do not need.
    short = data.dtype == np.float64 and image.get_data_dtype().itemsize <= 2
    return np.ascontiguousarray(data, np.float32 if short else data.dtype.newbyteorder("="))


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or bytes for 8-bit colour, or else the narrowest that holds the data."""
    is_colour = _has_colour(volume) and volume.metadata.get("stored_type", volume.data.dtype) == np.uint8
    return np.dtype(np.uint8) if is_colour and not asked else geometry.nearest_type(volume, asked, _TYPES, "NIfTI")


def _has_colour(volume: Volume) -> bool:
    """Whether the volume has three or four channels."""
    return volume.channel_axis is not None and volume.data.shape[volume.channel_axis] in (3, 4)


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that NIfTI carries over."""
    return {INTERVAL, *[_EXTENSIONS] * _header_holds(volume)}


def _header_holds(volume: Volume) -> bool:
    """Whether the volume came from NIfTI, and that header still gives its affine."""
    header = volume.metadata.get("nifti_header")
    return header is not None and volume.affine is not None and np.array_equal(header.get_best_affine(), volume.affine)


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a NIfTI file, with the source's header if that still holds."""
    data = _in_file_order(volume)
    header = volume.metadata.get("nifti_header")
    kind = (
        nib.Nifti2Image
        if isinstance(header, nib.Nifti2Header) or max(data.shape) > _LONGEST_IN_NIFTI_1
        else nib.Nifti1Image
    )
    image = kind(data, None, header if _header_holds(volume) else None, dtype=data.dtype)
    if not _header_holds(volume):
        _set_geometry(image, volume)
    if volume.metadata.get("scaling"):
        image.header.set_slope_inter(*volume.metadata["scaling"][1:])
    with new_file(path) as file, gzip.GzipFile("", "wb", 1, file, 0) if suffix.endswith(".gz") else file as stream:
        image.to_stream(stream)


def _in_file_order(volume: Volume) -> np.ndarray:
    """The data with the fastest axis first: three spatial axes if there is a fourth, and colour within the samples."""
    data = geometry.space_last(volume)
    if _has_colour(volume) and data.dtype == np.uint8:
        data = recfunctions.unstructured_to_structured(data, names=list("RGBA"[: data.shape[-1]]))
    elif volume.channel_axis is not None:
        data = np.moveaxis(data, -1, 0)
    has_more = data.ndim > len(volume.axes)
    return np.expand_dims(data.T, tuple(range(len(volume.axes), 3))) if has_more else data.T


def _set_geometry(image: Any, volume: Volume) -> None:
    """Put the volume's affine, units and frame interval in a new image's header."""
    unit = volume.unit
    if unit not in (None, *_UNIT_NAMES):  # NIfTI has no code for it.
        unit = "um" if unit == "Å" else "mm"
    affine = geometry.affine_in(volume, unit)
    code = "aligned" if volume.affine is None else "scanner"
    # A tilted gantry shears the volume, which only the sform can say. The qform has the slices' own directions.
    upright = affine.copy()
    if geometry.is_sheared(affine):
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        upright[:3, 2] = normal * (normal @ affine[:3, 2]) / (normal @ normal)
    image.set_qform(upright, code)
    image.set_sform(affine, code)
    interval = volume.metadata.get("interval") if image.ndim > 3 else None
    image.header.set_xyzt_units(_UNIT_NAMES.get(unit or ""), "sec" if interval else None)
    if interval:
        image.header["pixdim"][4] = interval
