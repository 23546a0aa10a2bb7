"""Open whatever a path holds."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._checks import as_integer
from gpuwave._files import formats, slices
from gpuwave._files.images import Image, choose
from gpuwave._files.limits import check_fits
from gpuwave._files.volume import Volume


def read(path: str | os.PathLike, *, series: int | None = None, dataset: str | None = None) -> Volume:
    """Read a scan into memory, in the scanner's units.

    Parameters
    ----------
    path : path
        A DICOM, NIfTI, Analyze, TIFF, PNG, JPEG, NRRD, MetaImage, MGZ, MRC, HDF5, ``.npy`` or ``.gwz`` file; a folder
        of DICOM files or of slices; or a Zarr store, zipped or not.
    series : int, optional
        Which image, where there are several: a DICOM series by its number, and others counted from 1.
    dataset : str, optional
        Which dataset of an HDF5 file, or which member of a Zarr group, by its name.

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
    volume = loaded(open_volume(Path(path), series, dataset), Path(path))
    if volume.metadata.get("misplaced"):
        warnings.warn(volume.metadata["misplaced"], stacklevel=2)
    return volume


def loaded(volume: Volume, path: Path) -> Volume:
    """The volume that was opened from `path`, with its data in memory."""
    with explaining(path):
        check_fits(volume.data.shape, volume.data.dtype)
        return replace(volume, data=np.asarray(volume.data[...]))


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """A context that turns any error of a reader into a ValueError of one line, which names `path`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        cause = " ".join(str(error).split())
        if not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})"
        raise ValueError(f"cannot read {path}: {cause}") from error


def open_volume(path: Path, series: int | None = None, dataset: str | None = None, **options: Any) -> Volume:
    """Open the image at `path` that `series` or `dataset` chooses. Its data stay on disk where the format allows."""
    series = None if series is None else as_integer(series, "series")
    images = images_in(path, **options)
    with explaining(path):
        if series not in (None, 1) and len(images) == 1 and not images[0].files:
            raise ValueError(f"series {series} was asked for, but it is not DICOM, and holds a single image")
        image = choose(images, series, dataset)
    return opened(image, path)


def opened(image: Image, path: Path) -> Volume:
    """Open one of the images at `path`."""
    with explaining(path):
        return image.open()


def images_in(path: Path, **options: Any) -> list[Image]:
    """All the images that a file or a folder holds; there is at least one. `options` go to the format's reader."""
    path.stat()
    with explaining(path):
        kind, paths = contents(path)
        if kind == "dicom":
            images = formats.module_of(kind).images(paths)
        elif path.is_dir() and kind in formats.PICTURES:
            images = [Image(1, "", (), partial(slices.open_volume, paths, _open_picture))]
        elif hasattr(module := formats.module_of(kind), "images"):
            images = module.images(paths[0])
        else:
            images = [Image(1, "", (), partial(module.open_volume, paths[0], **options))]
    return [described(image, kind, path, paths) for image in images]


def described(image: Image, kind: str, path: Path, paths: list[Path]) -> Image:
    """The same image at `path`, whose volume will say its format, its stored type, its origin and its sources.

    Those are `paths` and all other files that were used; none of them is ever replaced.
    """

    def open_image() -> Volume:
        volume = image.open()
        sources = [*paths, *volume.metadata.pop("sources", ())]
        origin = f"{path.resolve()} {image.number} {image.name}"
        known = {"format": kind, "stored_type": volume.data.dtype, "sources": sources, "origin": origin}
        volume.metadata = known | volume.metadata
        return volume

    return replace(image, open=open_image)


def contents(path: Path) -> tuple[str, list[Path]]:
    """The format of a file or a folder, and the files that hold its data."""
    if not path.is_dir():
        if not path.is_file() or not (kind := formats.of_file(path)):
            labels = [known.label for known in formats.FORMATS.values()]
            raise ValueError(f"it is not {', '.join(labels[:-1])} or {labels[-1]}")
        return kind, [path]
    if formats.is_zarr(path):
        return "zarr", [path]
    below = {file: kind for file in formats.entries(path) if file.is_file() and (kind := formats.of_file(file))}
    at_top = {file: kind for file, kind in below.items() if file.parent == path}
    commonest = next((kind for kind, _ in Counter(at_top.values()).most_common()), None)
    if "dicom" in at_top.values() or ("dicom" in below.values() and commonest != "tiff"):
        return "dicom", [file for file, kind in below.items() if kind == "dicom"]
    if commonest is None or (commonest not in formats.PICTURES and len(at_top) > 1):
        raise ValueError(
            "the folder holds no DICOM files and no TIFF, PNG or JPEG slices; give a file, or pass --each for all"
        )
    return commonest, [file for file, kind in at_top.items() if kind == commonest or kind in formats.PICTURES]


def _open_picture(path: Path) -> Volume:
    """Open one slice in a folder. An error names only the file, as the folder's name is put before it."""
    try:
        return open_volume(path)
    except ValueError as error:
        raise ValueError(f"{path.name}: {str(error).partition(f'{path}: ')[2]}") from error
