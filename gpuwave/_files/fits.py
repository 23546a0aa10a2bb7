"""FITS, through astropy. A result has its source's header, and the file's other extensions as they were."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._files import compression, geometry
from gpuwave._files.axes import space_letters, volume_with_letters
from gpuwave._files.checked import new_file
from gpuwave._files.images import Image, likeness_to_image, numbered
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.units import converted, short_unit
from gpuwave._files.volume import Volume, lacks_slice_distance

try:
    from astropy.io import fits
except ImportError:
    raise ValueError("FITS needs astropy; install gpuwave's formats extra: pip install 'gpuwave[formats]'") from None

_HEADER = "the FITS header"
_OTHER_EXTENSIONS = "the FITS file's other extensions"
# The cards that describe the stored samples, and so are not copied from a source.
_OF_THE_STORAGE = "BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM"
_MOST_EXTENSIONS = 1 << 14  # in one file


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    """Open a FITS file. Instruments bend the standard in ways that astropy remarks on, and that do not matter here."""
    quietly = warnings.catch_warnings(action="ignore")
    with quietly, compression.open_content(path) as stream, fits.open(stream, memmap=False, **options) as hdus:
        yield hdus


def images(path: Path) -> list[Image]:
    """The images in a file, by the names of their extensions. If any is called SCI, only those are numbered."""
    ranks = {}
    with _opened(path) as hdus:
        for index, hdu in enumerate(hdus):
            if index >= _MOST_EXTENSIONS:
                raise ValueError("it has more extensions than the limit of 2**14")
            if hdu.is_image and hdu.shape and 0 not in hdu.shape:
                name = (hdu.name or str(index)) + f",{hdu.ver}" * (hdu.ver != 1)
                image = Image(0, name, hdu.shape, partial(_open, path, index), name)
                ranks[image] = likeness_to_image(hdu.shape, np.dtype(float)), hdu.name == "SCI"
    return numbered(ranks)


def _open(path: Path, index: int) -> Volume:
    """Read one image into memory, with its scaling applied and NaN for its blank samples."""
    with _opened(path) as hdus:
        hdu = hdus[index]
        header = hdu.header.copy()
        capacity = None if isinstance(hdu, fits.CompImageHDU) else compression.capacity(path)
        holds = capacity and capacity - hdu.fileinfo()["datLoc"]
        check_claim(hdu.shape, f"u{abs(header['BITPIX']) // 8}", holds)
        check_fits(hdu.shape, np.float64)
        data = hdu.data.astype(hdu.data.dtype.newbyteorder("="), copy=False)
        if "BLANK" in header and data.dtype.kind in "iu":  # astropy leaves these in unsigned data.
            is_blank = data == header["BLANK"] + int(header.get("BZERO", 0))
            data = np.where(is_blank, np.float32(np.nan), data) if is_blank.any() else data
        has_others = len(hdus) > 1
    unit = short_unit(header.get("CUNIT1"))
    steps = {letter: _step(header, number, unit) for number, letter in enumerate("XYZ", 1)}
    source = path.absolute() if has_others else None, index, header, data.shape
    return volume_with_letters(
        data,
        space_letters(data.ndim),
        steps,
        unit,
        fits_source=source,
        extras=[_HEADER] + [_OTHER_EXTENSIONS] * has_others,
    )


def _step(header: Any, number: int, unit: str | None) -> float | None:
    """The distance between samples along an axis, in that `unit`; None unless it is a length, as angles are not."""
    step = header.get(f"CDELT{number}")
    own_unit = short_unit(header.get(f"CUNIT{number}"))
    return converted(abs(step), own_unit, unit) if unit and own_unit and isinstance(step, int | float) else None


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless FITS can hold the volume."""
    shape = tuple(volume.data.shape)
    if np.dtype(volume.data.dtype).kind == "c":
        raise ValueError("FITS cannot hold complex values; write .npy, .nii or .zarr")
    is_space_last = volume.axes == tuple(range(len(shape)))[-len(volume.axes) :]
    if not is_space_last and volume.channel_axis is None and not _source(volume):
        raise ValueError(f"FITS holds planes, not data of shape {shape} with these axes; write .npy")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or else the narrowest that holds the data."""
    return geometry.nearest_type(volume, asked, geometry.REAL_TYPES, "FITS")


def _source(volume: Volume) -> tuple:
    """The source's path if it has other extensions, the image's index and its header; nothing if they do not fit."""
    *source, shape = volume.metadata.get("fits_source", (None,))
    return tuple(source) if shape == tuple(volume.data.shape) else ()


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that FITS carries over."""
    return {_HEADER, _OTHER_EXTENSIONS} if _source(volume) else set()


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a FITS file. Colour becomes planes, as astronomers' programs expect."""
    source, index, header = _source(volume) or (None, 0, _new_header(volume))
    check_fits(volume.data.shape, np.float64)
    data = np.asarray(volume.data[...])
    if volume.channel_axis is not None and not _source(volume):
        data = np.moveaxis(geometry.space_last(volume), -1, 0)
    header = header.copy()
    for card in _OF_THE_STORAGE:
        header.remove(card, ignore_missing=True, remove_all=True)
    with warnings.catch_warnings(action="ignore"), new_file(path) as file:
        image = fits.ImageHDU(data.copy(), header) if index else fits.PrimaryHDU(data.copy(), header)
        if source is None:
            fits.HDUList([image]).writeto(file, output_verify="ignore")
            return
        with _opened(source, do_not_scale_image_data=True, disable_image_compression=True) as hdus:
            hdus[index] = image
            hdus.writeto(file, output_verify="ignore")


def _new_header(volume: Volume) -> Any:
    """A header with the volume's spacing, as far as it is known."""
    header = fits.Header()
    known = (volume.spacing or ())[lacks_slice_distance(volume) :]
    for number, step in enumerate(known[::-1], 1):
        header[f"CDELT{number}"] = step
        if volume.unit:
            header[f"CUNIT{number}"] = volume.unit.replace("Å", "Angstrom")
    return header
