"""Open whatever a path holds."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._checks import as_integer
from gpuwave._files import folders, formats, raw, slices, unreadable
from gpuwave._files.axes import restated
from gpuwave._files.images import Image, choose
from gpuwave._files.limits import check_fits
from gpuwave._files.names import as_path
from gpuwave._files.stored import Stored
from gpuwave._files.volume import Volume


def read(
    path: str | os.PathLike, *, series: int | None = None, dataset: str | None = None, axes: str | None = None
) -> Volume:
    """Read a scan into memory, in the scanner's units.

    Parameters
    ----------
    path : path
        A file in any format of docs/files.md, such as DICOM, NIfTI, TIFF, PNG, MRC, HDF5 or ``.npy``; a folder of
        DICOM files or of slices; or a Zarr store, zipped or not.
    series : int, optional
        Which image, where there are several: a DICOM series by its number, and others counted from 1.
    dataset : str, optional
        Which array of an HDF5, MAT, NPZ or FITS file or of a Zarr group, by its name.
    axes : str, optional
        A letter for each axis of the data, such as "TZYX", where the file does not say or is wrong: Z, Y and X for
        space, T for time, C for channels, S for colour, and Q for any other.

    Returns
    -------
    Volume

    Raises
    ------
    ValueError
        If the content is unknown, damaged or too large, with the cause.

    Warns
    -----
    UserWarning
        If the slices do not lie evenly, as `Volume.spacing` and `Volume.affine` would have them.

    Examples
    --------
    >>> gw.io.write(folder / "noisy.tif", gw.io.Volume(noisy, spacing=(0.5, 0.5), unit="mm"))
    >>> volume = gw.io.read(folder / "noisy.tif")
    >>> gw.denoise(volume.data, **volume.options).shape, volume.spacing
    ((64, 64), (0.5, 0.5))
    """
    path = as_path(path)
    volume = loaded(open_volume(path, series, dataset, axes), path)
    if volume.metadata.get("misplaced"):
        warnings.warn(volume.metadata["misplaced"], stacklevel=2)
    return volume


def loaded(volume: Volume, path: Path) -> Volume:
    """The volume that was opened from `path`, with its data and its mask in memory."""
    with explaining(path):
        check_fits(volume.data.shape, volume.data.dtype)
        data = np.asarray(volume.data[...])
        mask = volume.mask
        if isinstance(mask, Stored):
            mask = mask[...]
            mask = None if mask.all() else mask
        return replace(volume, data=data, mask=mask)


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """A context that turns any error of a reader into a ValueError of one line, which names `path`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Warning) or (isinstance(error, OSError) and error.errno and error.filename):
            raise
        cause = " ".join(str(error).split())
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            cause = "it does not fit in the memory that this process may use"
        elif not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})"
        raise ValueError(f"cannot read {path}: {cause.removeprefix(f'cannot read {path}: ')}") from error


def open_volume(
    path: Path,
    series: int | None = None,
    dataset: str | None = None,
    axes: str | None = None,
    layout: raw.RawLayout | None = None,
    **options: Any,
) -> Volume:
    """Open the image at `path` that `series` or `dataset` chooses. Its data stay on disk where the format allows."""
    series = None if series is None else as_integer(series, "series")
    images = images_in(path, dataset, layout, **options)
    with explaining(path):
        if series not in (None, 1) and len(images) == 1 and not images[0].files:
            raise ValueError(f"series {series} was asked for, but it is not DICOM, and holds a single image")
        image = choose(images, series, dataset)
    return opened(image, path, axes)


def opened(image: Image, path: Path, axes: str | None = None) -> Volume:
    """Open one of the images at `path`, with any `axes` that the user states."""
    with explaining(path):
        volume = image.open()
        return volume if axes is None else restated(volume, axes)


def images_in(
    path: Path, dataset: str | None = None, layout: raw.RawLayout | None = None, **options: Any
) -> list[Image]:
    """All the images that a file or a folder holds; there is at least one.

    In HDF5, the `dataset` that is wanted is found by any of its names. With a `layout`, the file is raw binary.
    `options` go to the format's reader.
    """
    path.stat()
    with explaining(path):
        if layout is not None and not path.is_file():
            raise ValueError("raw binary is read from one file; give that, or pass --each for all")
        kind, paths = contents(path) if layout is None else ("raw", [path])
        module = formats.module_of(kind)
        if layout is not None:
            images = [Image(1, "", (), partial(raw.open_volume, path, layout))]
        elif kind == "dicom":
            images = module.images(paths)
        elif path.is_dir() and kind in formats.PICTURES:
            images = [Image(1, "", (), partial(slices.open_volume, paths, _open_picture))]
        elif kind in formats.IN_HDF5:
            images = module.images(paths[0], dataset)
        elif hasattr(module, "images"):
            images = module.images(paths[0])
        else:
            companions = module.companions(paths[0]) if hasattr(module, "companions") else ()
            images = [Image(1, "", (), partial(module.open_volume, paths[0], **options), companions=companions)]
    return [described(image, kind, path, paths) for image in images]


def described(image: Image, kind: str, path: Path, paths: list[Path]) -> Image:
    """The same image at `path`, whose volume will say its format, its stored type, its origin and its sources.

    Those are `paths` and all other files that were used; none of them is ever replaced.
    """

    def open_image() -> Volume:
        volume = image.open()
        sources = [source.absolute() for source in (*paths, *image.companions, *volume.metadata.pop("sources", ()))]
        origin = f"{path.resolve()} {image.number} {image.name}"
        known = {
            "format": kind,
            "stored_type": volume.data.dtype.newbyteorder("="),
            "sources": sources,
            "origin": origin,
        }
        volume.metadata = known | volume.metadata
        return volume

    return replace(image, open=open_image)


def contents(path: Path) -> tuple[str, list[Path]]:
    """The format of a file or a folder, and the files that hold its data."""
    if path.is_dir():
        return ("zarr", [path]) if formats.is_zarr(path) else folders.scan_in(path)
    if not path.is_file():
        raise ValueError("it is neither a file nor a folder")
    if kind := formats.of_scan(path):
        return kind, [path]
    raise ValueError(unreadable.reason(path))


def _open_picture(path: Path) -> Volume:
    """Open one slice in a folder. An error names only the file, as the folder's name is put before it."""
    try:
        return open_volume(path)
    except ValueError as error:
        raise ValueError(f"{path.name}: {str(error).partition(f'{path}: ')[2]}") from error
