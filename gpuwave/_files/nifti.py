"""NIfTI-1, NIfTI-2 and Analyze. Their first axis is the fastest, so the array is turned around."""

import glob
import io
import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.lib import recfunctions

from gpuwave._files import compression, formats, geometry
from gpuwave._files.conversion import scaled_limits
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.progress import CountedStream
from gpuwave._files.units import IN_METRES, as_text
from gpuwave._files.volume import INTERVAL, Volume, alpha_mask, extras, usable_spacing

_UNIT_NAMES = {"m": "meter", "mm": "mm", "um": "micron"}
# NIfTI's xyzt_units has a code for length in its lowest three bits, and one for time in the next three.
_LENGTH_BITS = 0b111
_TIME_BITS = 0b111000
_LENGTH_UNITS = {1: "m", 2: "mm", 3: "um"}
_IN_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_LONGEST_IN_NIFTI_1 = 32767  # samples along an axis, which it counts in 16 bits
_UNKNOWN, _SCANNER, _ALIGNED = range(3)  # the first codes for the space of an affine
_SINGLE_FILES: Any = nib.Nifti1Image, nib.Nifti2Image
_PAIRS: Any = nib.Nifti1Pair, nib.Nifti2Pair, nib.Spm2AnalyzeImage
_CIFTI_INTENTS = range(3000, 3100)
_EXTENSIONS = "the NIfTI header's extensions"
_TYPES = f"{geometry.REAL_TYPES} c8 c16"


def _beside(path: Path, suffix: str) -> Path | None:
    """The file with the same stem as `path` and this `suffix`, compressed or not, in any letter case."""
    stem = formats.stem_of(path)
    endings = [suffix + ending for ending in ("", *compression.SUFFIXES)]
    usual = (path.with_name(stem + ending) for ending in endings)
    others = (file for file in path.parent.glob(glob.escape(stem) + ".*") if file.name[len(stem) :].lower() in endings)
    return next((file for file in chain(usual, others) if file.is_file()), None)


def _files(path: Path) -> dict[str, Path]:
    """An image's files under nibabel's names for them: one, or a pair, and any in which SPM keeps its affine."""
    suffix = formats.suffix_of(path)
    if not suffix.startswith((".hdr", ".img")):
        return {"image": path}
    header, samples = (path if suffix.startswith(end) else _beside(path, end) for end in (".hdr", ".img"))
    if header is None or samples is None:
        missing = "header is in an .hdr" if header is None else "samples are in an .img"
        raise ValueError(f"its {missing} file of the same name, which is missing")
    affine = _beside(path, ".mat")
    return {"header": header, "image": samples} | ({"mat": affine} if affine else {})


def companions(path: Path) -> list[Path]:
    """All the files of an image."""
    return list(_files(path).values())


def _image(streams: dict[str, Any]) -> Any:
    """nibabel's image for the open files. Its own `load` goes by their names, and knows only some letter cases."""
    is_pair = "header" in streams
    start = streams["header" if is_pair else "image"].read(nib.Nifti2Header.sizeof_hdr)
    kinds = _PAIRS if is_pair else _SINGLE_FILES
    kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
    if kind is None:
        raise ValueError("it is truncated or damaged: it has no NIfTI or Analyze header")
    with captured(logging.getLogger("nibabel.global")):
        image = kind.from_file_map(kind.make_file_map({"mat": io.BytesIO()} | streams), mmap=False)
    if isinstance(image, nib.Nifti2Image) and int(image.header["intent_code"]) in _CIFTI_INTENTS:
        raise ValueError("it is CIFTI, not a NIfTI image; convert it first")
    return image


def _image_and_values(files: dict[str, Path], open_content: Callable[[Path], Any]) -> tuple[Any, np.ndarray]:
    """nibabel's image for the `files`, and its samples."""
    with ExitStack() as stack:
        streams = {role: stack.enter_context(open_content(file)) for role, file in files.items()}
        samples = CountedStream(streams["image"])
        image = _image(streams | {"image": samples})
        stored = image.get_data_dtype()
        check_claim(image.shape, stored[0] if stored.names else stored, compression.capacity(files["image"]))
        check_fits(image.shape, np.float64)
        samples.size = prod(image.shape) * stored.itemsize
        return image, _values(image)


def open_volume(path: Path) -> Volume:
    """Read a NIfTI or Analyze image into memory, with its scaling applied."""
    files = _files(path)
    image, data = compression.read_quickly(partial(_image_and_values, files))
    stored = image.get_data_dtype()
    header = image.header
    is_nifti = isinstance(image, nib.Nifti1Pair)
    rank = len(image.shape)
    spatial = min(rank, 3)
    units = int(header["xyzt_units"]) if is_nifti else 2
    interval = float(header.get_zooms()[3]) * _IN_SECONDS.get(units & _TIME_BITS, 0) if rank > 3 else None
    code = _xform_code(image, has_spm_affine="mat" in files)
    metadata = {
        "nifti_header": header if is_nifti else None,
        "xform_code": code,
        "assumed_affine": None if code else image.affine.copy(),
        "description": as_text(header["descrip"].item()),
        "interval": interval,
        "first_time": float(header["toffset"]) * _IN_SECONDS.get(units & _TIME_BITS, 0) if is_nifti else 0,
        "extras": extras(interval=interval) + [_EXTENSIONS] * bool(getattr(header, "extensions", None)),
    }
    scaling = float(image.dataobj.slope), float(image.dataobj.inter)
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


def _xform_code(image: Any, has_spm_affine: bool) -> int:
    """NIfTI's code for the space that an image's affine leads to. Analyze has none, unless SPM has placed it."""
    if isinstance(image, nib.Nifti1Pair):
        return int(image.header["sform_code"]) or int(image.header["qform_code"])
    return _ALIGNED if has_spm_affine or image.header["origin"][:3].any() else _UNKNOWN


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
    return geometry.nearest_type(volume, asked or geometry.colour_type(volume), _TYPES, "NIfTI")


def _has_colour(volume: Volume) -> bool:
    """Whether the volume has three or four channels."""
    return volume.channel_axis is not None and volume.data.shape[volume.channel_axis] in (3, 4)


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that NIfTI carries over."""
    return {INTERVAL, *[_EXTENSIONS] * _header_holds(volume)}


def _header_holds(volume: Volume) -> bool:
    """Whether the volume came from NIfTI, and that header still gives its affine."""
    header = volume.metadata.get("nifti_header")
    if header is None or volume.affine is None or volume.metadata.get("is_restated"):
        return False
    return np.array_equal(header.get_best_affine(), volume.affine)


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
    with compression.new_stream(path, is_gzipped=suffix.endswith(".gz")) as stream:
        image.to_stream(CountedStream(stream, data.nbytes))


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
    if unit is not None and unit not in _UNIT_NAMES:  # NIfTI has no code for it.
        unit = "um" if IN_METRES[unit] < IN_METRES["um"] else "mm"
    affine = geometry.affine_in(volume, unit)
    of_source = volume.metadata.get("xform_code", _ALIGNED if volume.affine is None else _SCANNER)
    code = of_source or (_ALIGNED if geometry.is_placed(volume) else _UNKNOWN)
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
        image.header["toffset"] = volume.metadata.get("first_time", 0)
