"""The table of formats, and telling a file's format from its first bytes, or failing that from its name.

A format's module has ``images(path)``, which lists what a file holds, or else ``open_volume(path)`` and perhaps
``companions(path)``, the files that its header names. One that is written has ``create(path, volume, suffix)``, a
context with an array to fill in any order, or else ``write(path, volume, suffix)``. It may have
``check(volume, suffix)``, to refuse before anything is computed; ``stored_type(volume, asked)``, the type that it
stores, given any that was asked for; and ``kept(volume, suffix)``, the names in ``metadata["extras"]`` that it
carries over. One that writes a file for each slice has ``stack_files(volume, suffix)``.
"""

import gzip
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from gpuwave._files import compression, unreadable


@dataclass(frozen=True)
class Format:
    """How a format is recognised, and where its code is."""

    label: str  # its name in messages
    written: tuple[str, ...] = ()  # suffixes; the first is the usual one
    read_only: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()  # what its files can begin with
    instead: str = ""  # the suffix of a result, for a source that cannot be written
    module: str = ""  # if it is not named as the format is


def _compressed(*suffixes: str) -> tuple[str, ...]:
    """Each suffix with that of each compressor after it."""
    return tuple(suffix + ending for suffix in suffixes for ending in compression.SUFFIXES)


_MRC = ".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"
_PAIR = ".hdr", ".img"
_FITS = ".fits", ".fit", ".fts"
FORMATS = {
    "dicom": Format("DICOM", (".dcm", ".dicom", ".ima"), (".dcm.gz",), instead=".dcm"),
    "nifti": Format("NIfTI", (".nii.gz", ".nii"), (*_PAIR, *_compressed(".nii", *_PAIR)), instead=".nii.gz"),
    "tiff": Format("TIFF", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), magic=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "png": Format("PNG", (".png",), magic=(b"\x89PNG",)),
    "jpeg": Format("JPEG", (), (".jpg", ".jpeg"), (b"\xff\xd8\xff",), ".png", "pictures"),
    "bmp": Format("BMP", (), (".bmp",), instead=".png", module="pictures"),
    "webp": Format("WebP", (), (".webp",), instead=".png", module="pictures"),
    "pnm": Format("PNM", (), (".pgm", ".ppm", ".pbm", ".pnm"), instead=".png"),
    "jpeg2000": Format("JPEG 2000", (), (".jp2", ".j2k", ".j2c", ".jpx", ".jpf"), (b"\0\0\0\x0cjP  ",), ".tif"),
    "npy": Format("NumPy", (".npy",), magic=(b"\x93NUMPY",)),
    "npz": Format("NPZ", (".npz",)),
    "mat": Format("MAT", (".mat",), magic=(b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")),
    "zarr": Format("Zarr", (".zarr", ".ome.zarr"), (".zarr.zip", ".ome.zarr.zip", ".ozx"), instead=".zarr"),
    "nrrd": Format("NRRD", (".nrrd",), (".nhdr",), (b"NRRD00",), ".nrrd"),
    "metaimage": Format("MetaImage", (".mha",), (".mhd",), instead=".mha"),
    "mgh": Format("MGZ", (".mgz", ".mgh"), _compressed(".mgh"), instead=".mgz"),
    "mrc": Format("MRC", _MRC, _compressed(*_MRC), instead=".mrc"),
    "hdf5": Format("HDF5", (".h5", ".hdf5", ".nxs", ".nx", ".hdf"), magic=(b"\x89HDF\r\n",)),
    "minc": Format("MINC2", (), (".mnc",), instead=".nii.gz", module="hdf5"),
    "imaris": Format("Imaris", (), (".ims",), instead=".ome.tif", module="hdf5"),
    "velox": Format("Velox", (), (".emd",), instead=".tif", module="hdf5"),
    "fits": Format("FITS", _FITS, (".fits.fz", *_compressed(*_FITS)), (b"SIMPLE  =",), ".fits"),
    "gwz": Format("gwz", (), (".gwz",), (b"\x89GWZ",), ".npy"),
    "raw": Format("raw", instead=".npy"),
    "bioio": Format("BioIO", instead=".ome.tif"),
}
PICTURES = "tiff", "png", "jpeg2000", "pnm", "bmp", "webp", "jpeg"  # those that keep the most come first
IN_HDF5 = "hdf5", "minc", "imaris", "velox"
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
_KIND_OF = {
    suffix: kind for kind, description in FORMATS.items() for suffix in (*description.written, *description.read_only)
}
# Other programs use these too, for text.
_SHARED_SUFFIXES = (".map", ".rec", ".st", ".ali", ".hdf", ".img", ".hdr", ".mat", ".fit", ".ims", ".emd")
_DICOM_MARK = slice(128, 132)  # where "DICM" follows the preamble
_MRC_MARK = slice(208, 211)  # where the header says "MAP"
_START = 212  # bytes that show a file's format, those marks included


def module_of(kind: str) -> Any:
    """The module that reads and writes a format in `FORMATS`."""
    return import_module(f"gpuwave._files.{FORMATS[kind].module or kind}")


def suffix_of(path: Path) -> str:
    """The longest of the path's suffixes that the table knows, in lower case; empty if there is none."""
    return max((suffix for suffix in _KIND_OF if path.name.lower().endswith(suffix)), key=len, default="")


def stem_of(path: Path) -> str:
    """A path's name without its `suffix_of`."""
    return path.name[: len(path.name) - len(suffix_of(path))]


def by_name(path: Path) -> str | None:
    """The format that the path's suffix stands for, or None."""
    return _KIND_OF.get(suffix_of(path))


def of_file(path: Path) -> str | None:
    """The format of an existing file, by its first bytes or else by its name; None if it is none of ours."""
    kind = _of_start(path)
    return module_of("hdf5").format_of(path) if kind in IN_HDF5 else kind


def of_scan(path: Path) -> str | None:
    """`of_file`, but asking BioIO's plug-ins last. That is slow, and some claim all sorts of files."""
    return of_file(path) or ("bioio" if module_of("bioio").has_plug_in_for(path) else None)


def _of_start(path: Path) -> str | None:
    """`of_file`, without looking inside HDF5."""
    with path.open("rb") as file:
        start = file.read(_START)
    if start[_DICOM_MARK] == b"DICM":
        return "dicom"
    if unreadable.is_disguised(path, start):
        return None
    if by_name(path) == "mrc" and b"\0" in start:
        return "mrc"
    is_matlab = by_name(path) == "mat"  # Version 4 starts with small numbers, as old DICOM does.
    if not is_matlab and (_is_dicom(start) or (is_gzip(start) and _is_dicom(_inflated_start(path)))):
        return "dicom"
    kind = next((kind for kind, description in FORMATS.items() if start.startswith(description.magic)), None)
    if kind is None and start[_MRC_MARK] == b"MAP":
        return "mrc"
    if start.startswith(b"PK") and path.suffix.lower() == ".zip" and module_of("zarr").root_in_zip(path) is not None:
        return "zarr"
    is_text = bool(start) and b"\0" not in start and start.isascii()
    return kind or (None if is_text and suffix_of(path) in _SHARED_SUFFIXES else by_name(path))


def _is_dicom(start: bytes) -> bool:
    """Whether a file that begins with these bytes is DICOM."""
    if start[_DICOM_MARK] == b"DICM":
        return True
    # Old DICOM files have no preamble, and begin with a low element of group 2 or 8.
    little_endian = start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0" and start[2] < 0x20
    big_endian = start[:3] == b"\0\x08\0" and start[4:6].isalpha()
    return big_endian or (little_endian and start[_MRC_MARK] != b"MAP")


def is_gzip(start: bytes) -> bool:
    """Whether a file that begins with these bytes is gzipped."""
    return start.startswith(b"\x1f\x8b")


def _inflated_start(path: Path) -> bytes:
    """The first bytes inside a gzipped file; none if it is damaged."""
    try:
        with gzip.open(path) as file:
            return file.read(_START)
    except (OSError, EOFError, zlib.error):
        return b""


def is_zarr(path: Path) -> bool:
    """Whether `path` is a folder with a Zarr array or group in it."""
    return any((path / name).is_file() for name in ZARR_HEADERS)
