"""Open whatever a path holds."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._checks import as_integer
from gpuwave._files import kinds, slices
from gpuwave._files.limits import check_fits
from gpuwave._files.volume import Volume

_READABLE = "DICOM, NIfTI, TIFF, PNG, JPEG, .npy, Zarr or .gwz"


def read(path: str | os.PathLike, *, series: int | None = None) -> Volume:
    """Read a scan into memory, in the scanner's units.

    Parameters
    ----------
    path : path
        A DICOM, NIfTI, TIFF, PNG, JPEG, ``.npy`` or ``.gwz`` file; a folder of DICOM files or of slices; or a Zarr
        store.
    series : int, optional
        Which DICOM series, by its number, where the folder holds several.

    Returns
    -------
    Volume

    Raises
    ------
    ValueError
        If the content is unknown, damaged or too large, with the cause.

    Examples
    --------
    >>> gw.io.write(folder / "noisy.tif", gw.io.Volume(noisy, spacing=(0.5, 0.5), unit="mm"))
    >>> volume = gw.io.read(folder / "noisy.tif")
    >>> gw.denoise(volume.data, **volume.options).shape, volume.spacing
    ((64, 64), (0.5, 0.5))
    """
    return loaded(open_volume(Path(path), series), Path(path))


def loaded(volume: Volume, path: Path) -> Volume:
    with explaining(path):
        check_fits(volume.data.shape, volume.data.dtype)
        return replace(volume, data=np.asarray(volume.data[...]))


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Readers raise all sorts of errors on a damaged file. Each becomes one line that names it."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        cause = " ".join(str(error).split())
        if not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def open_volume(path: Path, series: int | None = None, **options: Any) -> Volume:
    """The data stay on disk where the format allows."""
    path.stat()
    series = None if series is None else as_integer(series, "series")
    with explaining(path):
        kind, paths = contents(path)
        if kind == "dicom":
            from gpuwave._files.dicom import reading
            from gpuwave._files.dicom.series import choose, find

            volume = reading.open_volume(choose(find(paths), series))
        elif series is not None:
            raise ValueError(f"series {series} was asked for, but it is not DICOM")
        else:
            volume = (
                slices.open_volume(paths, _open_picture)
                if path.is_dir() and kind in kinds.PICTURES
                else _open(kind, paths[0], **options)
            )
    volume.metadata = {"format": kind, "stored_type": volume.data.dtype, "sources": paths} | volume.metadata
    return volume


def all_series(path: Path) -> list[Any]:
    """The DICOM series in a folder; none for anything else."""
    if not path.is_dir():
        return []
    with explaining(path):
        kind, paths = contents(path)
        return import_module("gpuwave._files.dicom.series").find(paths) if kind == "dicom" else []


def contents(path: Path) -> tuple[str, list[Path]]:
    """The format, and the files that hold the data."""
    if not path.is_dir():
        if not path.is_file() or not (kind := kinds.of_file(path)):
            raise ValueError(f"it is not {_READABLE}")
        return kind, [path]
    if kinds.is_zarr(path):
        return "zarr", [path]
    found = {file: kind for file in kinds.visible_files(path) if (kind := kinds.of_file(file))}
    own = {file: kind for file, kind in found.items() if file.parent == path}
    commonest = next((kind for kind, _ in Counter(own.values()).most_common()), None)
    if "dicom" in own.values() or ("dicom" in found.values() and commonest not in kinds.PICTURES[:1]):
        return "dicom", [file for file, kind in found.items() if kind == "dicom"]
    if commonest is None or (commonest not in kinds.PICTURES and len(own) > 1):
        raise ValueError(
            "the folder holds no DICOM files and no TIFF, PNG or JPEG slices; give a file, or their folder"
        )
    return commonest, [file for file, kind in own.items() if kind == commonest]


def _open(kind: str, path: Path, **options: Any) -> Volume:
    module, function = ("pictures", f"open_{kind}") if kind in ("png", "jpeg") else (kind, "open_volume")
    return getattr(import_module(f"gpuwave._files.{module}"), function)(path, **options)


def _open_picture(path: Path) -> Volume:
    try:
        return _open(kinds.of_file(path) or "", path)
    except Exception as error:
        raise ValueError(f"{path.name} is truncated or damaged ({error})") from error
