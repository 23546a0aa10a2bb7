"""Tell a file's format from its first bytes, or failing that from its name."""

import os
from pathlib import Path

_MAGIC = {
    b"\x93NUMPY": "npy",
    b"\x89PNG": "png",
    b"\x89GWZ": "gwz",
    b"\xff\xd8\xff": "jpeg",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}
SUFFIXES = {
    ".npy": "npy",
    ".png": "png",
    ".gwz": "gwz",
    ".zarr": "zarr",
    **dict.fromkeys((".jpg", ".jpeg"), "jpeg"),
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    **dict.fromkeys((".nii", ".nii.gz", ".hdr", ".img"), "nifti"),
    **dict.fromkeys((".dcm", ".dicom", ".ima"), "dicom"),
}
PICTURES = ("tiff", "png", "jpeg")
ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")


def by_name(path: Path) -> str | None:
    return next((kind for suffix, kind in SUFFIXES.items() if path.name.lower().endswith(suffix)), None)


def of_file(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(132)
    # Old DICOM files have no preamble, and begin with a low element of group 2 or 8.
    bare = start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0" and start[2] < 0x20
    if start[128:] == b"DICM" or bare or (start[:3] == b"\0\x08\0" and start[4:6].isalpha()):
        return "dicom"
    return next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None) or by_name(path)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ZARR_HEADERS)


def visible_files(folder: Path) -> list[Path]:
    """In the folder and below it, leaving out hidden files and Zarr stores."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".") and not is_zarr(Path(parent, name))]
        found += [path for name in names if not name.startswith(".") and (path := Path(parent, name)).is_file()]
    return found
