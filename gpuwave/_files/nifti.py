"""NIfTI-1 and NIfTI-2. Their first axis is the fastest, so the array is turned around."""

import gzip
import logging
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib import recfunctions

from gpuwave._files.integers import Rounder
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.volume import Volume, alpha_mask, short_unit, usable_spacing

_UNIT_NAMES = {"m": "meter", "mm": "mm", "um": "micron"}
_IN_MM = {"cm": 10.0, "nm": 1e-6, "inch": 25.4}


def open_volume(path: Path) -> Volume:
    with captured(logging.getLogger("nibabel.global")):
        image = nib.load(path, mmap=False)
    if not isinstance(image, nib.Nifti1Pair):
        raise ValueError(f"it is {type(image).__name__.removesuffix('Image')}, not a NIfTI image; convert it first")
    header, stored = image.header, image.get_data_dtype()
    samples = Path(str(image.file_map["image"].filename))
    if not samples.exists():
        raise ValueError(f"its samples are in {samples.name}, which is missing")
    holds = samples.stat().st_size * (DEFLATE_RATIO if samples.suffix.lower() == ".gz" else 1)
    check_claim(image.shape, stored[0] if stored.names else stored, holds)
    check_fits(image.shape, np.float64)
    data, rank = _values(image), len(image.shape)
    spatial = min(rank, 3)
    return Volume(
        data,
        usable_spacing(header.get_zooms()[:spatial][::-1]),
        alpha_mask(data.shape, rank, 3) if stored.names else None,
        {"nifti_header": header, "description": header["descrip"].item().decode("latin-1")},
        axes=tuple(range(rank - spatial, rank)),
        channel_axis=rank if stored.names else None,
        unit=short_unit({1: "m", 2: "mm", 3: "um"}.get(int(header["xyzt_units"]) % 8)),
        affine=image.affine,
    )


def _values(image: Any) -> np.ndarray:
    data = np.asarray(image.dataobj).T
    if data.dtype.names:
        return recfunctions.structured_to_unstructured(data)
    # Scaling promotes to double, which short integers do not need.
    short = data.dtype == np.float64 and image.get_data_dtype().itemsize <= 2
    return np.ascontiguousarray(data, np.float32 if short else data.dtype.newbyteorder("="))


def write(path: Path, volume: Volume, compress: bool) -> None:
    data, header = _in_file_order(volume), volume.metadata.get("nifti_header")
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) or max(data.shape) > 32767 else nib.Nifti1Image
    kept = header is not None and volume.affine is not None and np.array_equal(header.get_best_affine(), volume.affine)
    image = kind(data, None, header if kept else None, dtype=data.dtype)
    if not kept:
        _set_geometry(image, volume)
    with path.open("wb") as file, gzip.GzipFile("", "wb", 1, file, 0) if compress else file as stream:
        image.to_stream(stream)


def _in_file_order(volume: Volume) -> np.ndarray:
    """Three spatial axes first if there is a fourth, and colour within the samples."""
    check_fits(volume.data.shape, volume.data.dtype)
    data, channel = np.asarray(volume.data[...]), volume.channel_axis
    others = [axis for axis in range(data.ndim) if axis not in volume.axes and axis != channel]
    data = data.transpose(*volume.axes[::-1], *others[::-1], *([] if channel is None else [channel]))
    is_colour = (
        channel is not None and data.shape[-1] in (3, 4) and volume.metadata.get("stored_type", data.dtype) == np.uint8
    )
    if is_colour:
        with Rounder() as rounded:
            data = recfunctions.unstructured_to_structured(
                rounded(data, np.uint8), names=list("RGBA"[: data.shape[-1]])
            )
    if data.ndim > len(volume.axes):
        data = np.expand_dims(data, tuple(range(len(volume.axes), 3)))
    return data.astype({"?": np.uint8, "e": np.float32}.get(data.dtype.char, data.dtype), copy=False)


def _set_geometry(image: Any, volume: Volume) -> None:
    affine = volume.affine
    if affine is None:
        affine = np.diag([*(*(volume.spacing or ())[::-1], 1, 1, 1)[:3], 1.0])
    affine = np.diag([*[_IN_MM.get(volume.unit or "", 1.0)] * 3, 1.0]) @ affine
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    directions = affine[:3, :3] / lengths
    code = "aligned" if volume.affine is None else "scanner"
    # A tilted gantry shears the volume, which only the sform can say.
    image.set_qform(affine, code if np.allclose(directions.T @ directions, np.eye(3), atol=1e-4) else "unknown")
    image.set_sform(affine, code)
    image.header.set_xyzt_units("mm" if volume.unit in _IN_MM else _UNIT_NAMES.get(volume.unit or ""))
