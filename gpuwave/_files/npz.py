"""NumPy's .npz archives of arrays, never with pickle."""

import shutil
import zipfile
from functools import partial
from pathlib import Path

from gpuwave._files.axes import colour_axis
from gpuwave._files.checked import new_file
from gpuwave._files.compression import read_array
from gpuwave._files.images import Image, likeness_to_image, numbered
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, is_array_of_numbers
from gpuwave._files.npy import header_for, read_header
from gpuwave._files.stored import each_plane
from gpuwave._files.volume import Volume

_OTHERS = "the archive's other arrays"
_SUFFIX = ".npy"
_DEFAULT_MEMBER = "data.npy"


def images(path: Path) -> list[Image]:
    """The arrays of numbers in an archive. Only the likeliest to be images get a number."""
    ranks = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.namelist() if member.endswith(_SUFFIX)):
            with archive.open(member) as file:
                shape, _, dtype = read_header(file)
            if is_array_of_numbers(shape, dtype):
                name = member.removesuffix(_SUFFIX)
                ranks[Image(0, name, shape, partial(_open, path, member), name)] = likeness_to_image(shape, dtype)
    return numbered(ranks)


def _open(path: Path, member: str) -> Volume:
    """Read one array into memory."""
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        shape, is_fortran, dtype = read_header(file)
        check_claim(shape, dtype, holds=min(archive.getinfo(member).file_size, DEFLATE_RATIO * path.stat().st_size))
        data = read_array(file, shape[::-1], dtype).T if is_fortran else read_array(file, shape, dtype)
        has_others = len(archive.namelist()) > 1
    metadata = {
        "npz_source": (path.absolute() if has_others else None, member),
        "description": member.removesuffix(_SUFFIX),
    }
    return Volume(data, metadata=metadata | {"extras": [_OTHERS] * has_others}, channel_axis=colour_axis(shape))


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that an archive carries over."""
    return {_OTHERS}


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write an archive: with the source's other arrays, and this one under its old name; or else as "data"."""
    source, member = volume.metadata.get("npz_source", (None, _DEFAULT_MEMBER))
    with new_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        if source is None:
            _add(archive, member, volume)
            return
        with zipfile.ZipFile(source) as original:
            for entry in original.infolist():
                if entry.filename == member:
                    _add(archive, member, volume)
                else:
                    with original.open(entry) as old, archive.open(entry.filename, "w", force_zip64=True) as new:
                        shutil.copyfileobj(old, new)


def _add(archive: zipfile.ZipFile, member: str, volume: Volume) -> None:
    """Add the volume's data to an archive, a plane at a time."""
    with archive.open(member, "w", force_zip64=True) as file:
        file.write(header_for(volume.data))
        for plane in each_plane(volume.data, 2 + (volume.channel_axis is not None)):
            file.write(plane.tobytes())
