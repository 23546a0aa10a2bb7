"""What a folder holds."""

import os
from collections import Counter
from pathlib import Path

from gpuwave._files import formats
from gpuwave._files.names import name_pattern

# Previews and parameters lie beside scans in these formats, so they are the scan only where nothing else can be.
_OFTEN_BESIDE = "bmp", "webp", "pnm", "jpeg2000", "npz", "mat", "fits"


def entries(folder: Path) -> tuple[list[Path], dict[Path, str]]:
    """The files and the Zarr stores in a folder and below it; and all that is passed over there, with the reason."""
    listed = []
    skipped = {}

    def unlisted(error: OSError) -> None:
        skipped[Path(error.filename)] = f"it cannot be listed ({error.strerror})"

    for parent, subfolders, names in os.walk(folder, onerror=unlisted):
        paths = [Path(parent, name) for name in sorted(names + subfolders)]
        subfolders.clear()
        for path in paths:
            if reason := _reason_to_skip(path):
                skipped[path] = reason
            elif os.path.isfile(path) or formats.is_zarr(path):
                listed.append(path)
            else:
                subfolders.append(path.name)
    return listed, skipped


def _reason_to_skip(path: Path) -> str | None:
    """Why an entry is not looked at; None if it is."""
    if path.name.startswith("."):
        return "it is hidden"
    if os.path.islink(path) and not os.path.exists(path):
        return f"it is a link to {os.readlink(path)}, which is missing"
    if os.path.islink(path) and path.is_dir() and not formats.is_zarr(path):
        return "it is a link to a folder, which is not followed; give it as IN"
    return None if os.path.isfile(path) or os.path.isdir(path) else "it is neither a file nor a folder"


def pictures_in(folder: Path) -> list[Path]:
    """The pictures at the top of a folder, in whatever formats."""
    files = (path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith("."))
    return [file for file in files if formats.of_file(file) in formats.PICTURES]


def scan_in(folder: Path) -> tuple[str, list[Path]]:
    """The format of the scan in a folder, and its files: DICOM at any depth, or else slices or one file at the top."""
    listed, _ = entries(folder)
    below = {file: kind for file in listed if file.is_file() and (kind := formats.of_file(file))}
    at_top = _without_previews({file: kind for file, kind in below.items() if file.parent == folder})
    commonest = next((kind for kind, _ in Counter(at_top.values()).most_common()), None)
    if "dicom" in at_top.values() or ("dicom" in below.values() and commonest != "tiff"):
        return "dicom", [file for file, kind in below.items() if kind == "dicom"]
    if commonest is None or (commonest not in formats.PICTURES and len(at_top) > 1):
        raise ValueError(
            "the folder holds no DICOM files and no pictures of slices; give a file, or pass --each for all"
        )
    if commonest not in formats.PICTURES:
        return commonest, list(at_top)
    return commonest, [file for file, kind in at_top.items() if kind in formats.PICTURES]


def _without_previews(kinds: dict[Path, str]) -> dict[Path, str]:
    """The files and their formats, less those that only lie beside a scan.

    Pictures in such formats stay if they are named like the others, or outnumber them under one pattern.
    """
    main = {file: kind for file, kind in kinds.items() if kind not in _OFTEN_BESIDE}
    other_pictures = (file for file, kind in kinds.items() if file not in main and kind in formats.PICTURES)
    patterns = Counter(map(name_pattern, other_pictures))
    wanted = {pattern for pattern, count in patterns.items() if count > len(main)}
    wanted |= {name_pattern(file) for file, kind in main.items() if kind in formats.PICTURES}
    slices = {file for file, kind in kinds.items() if kind in formats.PICTURES and name_pattern(file) in wanted}
    return {file: kind for file, kind in kinds.items() if file in main or file in slices} or kinds
