"""The table of formats, and telling a file's format from its first bytes, or failing that from its name.

A format's module has ``images(path)``, which lists what a file holds, or else ``open_volume(path)``.
One that is written has ``create(path, volume, suffix)``, a context with an array to fill in any order, or else
``write(path, volume, suffix)``. It may have ``check(volume, suffix)``, to refuse before anything is computed;
``stored_type(volume, asked)``, the type that it stores, given any that was asked for; and
``kept(volume, suffix)``, the names in ``metadata["extras"]`` that it carries over.
"""

import gzip
import os
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Format:
    """How a format is recognised, and where its code is."""

    label: str  # its name in messages
    written: tuple[str, ...] = ()  # suffixes; the first is the usual one
    read_only: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()  # what its files can begin with
    instead: str = ""  # the suffix of a result, for a source that cannot be written


FORMATS = {
    "dicom": Format("DICOM", (".dcm", ".dicom", ".ima"), (".dcm.gz",), instead=".dcm"),
    "nifti": Format("NIfTI", (".nii.gz", ".nii"), (".hdr", ".img", ".hdr.gz", ".img.gz"), instead=".nii.gz"),
    "tiff": Format("TIFF", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), magic=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "png": Format("PNG", (".png",), magic=(b"\x89PNG",)),
    "jpeg": Format("JPEG", (), (".jpg", ".jpeg"), (b"\xff\xd8\xff",), ".png"),
    "npy": Format("NumPy", (".npy",), magic=(b"\x93NUMPY",)),
    "zarr": Format("Zarr", (".zarr", ".ome.zarr"), (".zarr.zip", ".ome.zarr.zip", ".ozx"), instead=".zarr"),
    "nrrd": Format("NRRD", (".nrrd",), (".nhdr",), (b"NRRD00",), ".nrrd"),
    "metaimage": Format("MetaImage", (".mha",), (".mhd",), instead=".mha"),
    "mgh": Format("MGZ", (".mgz", ".mgh")),
    "mrc": Format("MRC", (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), (".mrc.gz", ".map.gz"), instead=".mrc"),
    "hdf5": Format("HDF5", (".h5", ".hdf5", ".nxs", ".nx", ".hdf"), magic=(b"\x89HDF\r\n",)),
    "gwz": Format("gwz", (), (".gwz",), (b"\x89GWZ",), ".npy"),
}
PICTURES = ("tiff", "png", "jpeg")
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
_KIND_OF = {
    suffix: kind for kind, description in FORMATS.items() for suffix in (*description.written, *description.read_only)
}
# Other programs use these too, for text.
_SHARED_SUFFIXES = (".map", ".rec", ".st", ".ali", ".hdf", ".img", ".hdr")
_DICOM_MARK = slice(128, 132)  # where "DICM" follows the preamble
_MRC_MARK = slice(208, 211)  # where the header says "MAP"
_START = 212  # bytes that show a file's format, those marks included


def module_of(kind: str) -> Any:
    """The module that reads and writes a format in `FORMATS`."""
    return import_module(f"gpuwave._files.{kind}")


def suffix_of(path: Path) -> str:
    """The longest of the path's suffixes that the table knows, in lower case; empty if there is none."""
    return max((suffix for suffix in _KIND_OF if path.name.lower().endswith(suffix)), key=len, default="")


def by_name(path: Path) -> str | None:
    """The format that the path's suffix stands for, or None."""
    return _KIND_OF.get(suffix_of(path))


def of_file(path: Path) -> str | None:
    """The format of an existing file, by its first bytes or else by its name; None if it is none that we know."""
    with path.open("rb") as file:
        start = file.read(_START)
    if by_name(path) == "mrc" and start[_DICOM_MARK] != b"DICM" and b"\0" in start:
        return "mrc"
    if _is_dicom(start) or (is_gzip(start) and _is_dicom(_inflated_start(path))):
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


def entries(folder: Path) -> list[Path]:
    """The files and the Zarr stores in a folder and below it, leaving out hidden ones."""
    listed = []
    for parent, folders, names in os.walk(folder):
        stores = [name for name in folders if is_zarr(Path(parent, name))]
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in stores)
        paths = (Path(parent, name) for name in sorted(names + stores) if not name.startswith("."))
        listed += [path for path in paths if path.is_file() or path.is_dir()]
    return listed
