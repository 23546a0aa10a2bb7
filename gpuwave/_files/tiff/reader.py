"""The images in a TIFF file, left on disk."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from gpuwave._engines.cpu.threads import core_count
from gpuwave._files.images import Image, beside
from gpuwave._files.limits import check_claim
from gpuwave._files.logs import captured
from gpuwave._files.stored import Planes, RawFile
from gpuwave._files.tiff import imagej, ome
from gpuwave._files.volume import PYRAMID, Volume, alpha_mask, extras, spacing_from
from gpuwave._types import Array

OME_HEADER = "the rest of the OME header"
_PHOTOMETRIC = tifffile.PHOTOMETRIC
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}  # the codes of the tag ResolutionUnit, as tifffile has them


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF file, and raise ValueError if its chain of pages is broken. tifffile would only log that."""
    with captured(tifffile.logger()) as records, tifffile.TiffFile(path, **options) as file:
        yield file
    for record in records:
        if record.levelno >= logging.ERROR and any(word in record.getMessage() for word in ("TiffPages", "ImageJ")):
            raise ValueError("it is truncated or damaged: some of its pages are missing")


def software_of(path: Path) -> str:
    """The program that a TIFF file says wrote it; empty if it does not say, or is damaged."""
    try:
        with _opened(path, is_ome=False) as file:
            return file.pages.first.software
    except (ValueError, IndexError, struct.error):
        return ""


def _header(path: Path) -> tuple[Element | None, list[Path], dict[str, Any]]:
    """A file's OME header if it has one, the files that it names, and tifffile's options for opening it.

    The names are checked here, since tifffile would follow any.
    """
    with _opened(path) as file:
        try:
            root = ElementTree.fromstring(file.ome_metadata or "") if file.is_ome else None
        except ElementTree.ParseError:
            return None, [], {"is_ome": False}
    if root is None:
        return None, [], {}
    files = [beside(path, name) for name in ome.linked_files(root)]
    stub = root.find("{*}BinaryOnly")
    if stub is None or not files[-1].is_file():
        return root, files, {}
    with files[-1].open("rb") as companion:
        is_xml = companion.read(64).lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<")
    if is_xml:
        root = ElementTree.parse(files[-1]).getroot()
    else:
        with _opened(files[-1]) as file:
            root = ElementTree.fromstring(file.ome_metadata or "")
    files += [beside(path, name) for name in ome.linked_files(root)]
    return root, files, {"omexml": '<?xml version="1.0"?>' + ElementTree.tostring(root).decode("ascii")}


def images(path: Path) -> list[Image]:
    """The images in a TIFF file, without their thumbnails. Series of one shape with no OME header make one stack."""
    root, files, options = _header(path)
    with _opened(path, **options) as file:
        if not file.series:
            raise ValueError("it is truncated or damaged: it has no pages")
        full_size = [(i, series) for i, series in enumerate(file.series) if not i or not series.keyframe.is_reduced]
        alike = (
            root is None and len({(series.shape, series.dtype) for _, series in full_size}) == 1
        )  # Pages appended one at a time.
        groups = [[i for i, _ in full_size]] if alike else [[i] for i, _ in full_size]
        return [
            Image(
                number,
                series.name or "",
                series.shape,
                partial(_open, path, group, root, files, options),
                companions=files,
            )
            for number, group in enumerate(groups, 1)
            for series in [file.series[group[0]]]
        ]


def _open(path: Path, group: list[int], root: Element | None, files: list[Path], options: dict[str, Any]) -> Volume:
    """The volume that the series numbered in `group` make. The other arguments are those that `_header` gave."""
    with _opened(path, **options) as file:
        series = file.series[group[0]]
        data, letters, used = _samples(path, file, [file.series[i] for i in group])
        page = series.keyframe
        if page.photometric == _PHOTOMETRIC.PALETTE and not file.is_imagej and page.colormap is not None:
            data = _in_colour(data, page.colormap)
            letters = letters + "S"
        # tifffile saves a stack of 3 or 4 slices as planar colour unless it is told otherwise.
        if letters.endswith("SYX") and file.is_shaped and "axes" not in (file.shaped_metadata or [{}])[0]:
            letters = letters.replace("S", "Q")
        depth = [
            axis for axis, letter in enumerate(letters) if letter == "Z" or (letter in "QI" and "Z" not in letters)
        ]
        axes = (*depth[-1:], *(letters.index(letter) for letter in "YX" if letter in letters))
        channel = letters.index("S") if "S" in letters else None
        described = [] if root is None else root.findall("{*}Image/{*}Pixels")
        pixels = described[group[0]] if len(described) == len(file.series) else None
        steps, unit = _spacing(file, page) if pixels is None else ome.spacing(pixels)
        colours = 1 if page.photometric <= _PHOTOMETRIC.MINISBLACK else 3
        has_alpha = channel is not None and any(page.extrasamples)
        metadata = {
            "letters": letters,
            "ome": root is not None,
            "inverted": page.photometric == _PHOTOMETRIC.MINISWHITE,
            "sources": [*files, *used],
            **(imagej.facts(file, page) if pixels is None else _ome_facts(pixels)),
        }
        spacing, assumptions = spacing_from(steps[-len(axes) :], metadata.get("usual_distance"))
        metadata["extras"] += extras(**{key: metadata.get(key) for key in ("inverted", "channels", "interval")})
        metadata["extras"] += [PYRAMID] * series.is_pyramidal
        if pixels is not None and series.transform is None:
            metadata["ome_xml"] = root, group[0], (data.shape, spacing)
        return Volume(
            imagej.calibrated(data, file, page),
            spacing,
            alpha_mask(data.shape, channel, colours) if has_alpha and channel is not None else None,
            metadata | assumptions | {"tiff_spacing": steps},
            axes,
            channel,
            unit,
        )


def _ome_facts(pixels: Element) -> dict[str, Any]:
    """The metadata that an OME ``Pixels`` element gives."""
    has_more = pixels.find("{*}Plane") is not None or any("Wavelength" in "".join(entry.attrib) for entry in pixels)
    return {"channels": ome.channels(pixels), "interval": ome.interval(pixels), "extras": [OME_HEADER] * has_more}


def _samples(path: Path, file: tifffile.TiffFile, group: list[Any]) -> tuple[Array, str, set[Path]]:
    """The samples of a `group` of series, left on disk; a letter for each axis; and the files that hold them."""
    first, *others = group
    page = first.keyframe
    shape = first.shape
    letters = first.axes
    size = path.stat().st_size
    if others:
        shape = (1 + len(others), *shape)
        letters = "I" + letters
    packed = (
        page.compression != tifffile.COMPRESSION.NONE
        or first.is_multifile
        or page.parent is not file
        or page.bitspersample % 8
    )
    check_claim(shape, first.dtype, None if packed else size, plane=page.imagewidth * page.imagelength)
    if first.dataoffset is not None and not others and first.transform is None and page.parent is file:
        check_claim(shape, first.dtype, size - first.dataoffset)
        return RawFile(path, shape, first.dtype.newbyteorder(file.byteorder), first.dataoffset), letters, set()
    pages: list[Any] = [page for series in (first, *others) for page in series.pages]
    if any(page is None for page in pages) or len(pages) * page.size != prod(shape):
        raise ValueError("it is truncated or damaged: some of its pages are missing")
    locations = [(Path(page.parent.filehandle.path), page.offset) for page in pages]
    rank = next(rank for rank in range(len(shape) + 1) if prod(shape[len(shape) - rank :]) == page.size)
    return Planes(shape, first.dtype, rank, partial(_load_page, locations)), letters, {used for used, _ in locations}


def _load_page(locations: list[tuple[Path, int]], number: int) -> np.ndarray:
    """Decode the page with that `number`. `locations` has each page's file and offset."""
    path, offset = locations[number]
    try:
        with _opened(path, is_ome=False) as file:
            file.filehandle.seek(offset)
            page = tifffile.TiffPage(file, index=number)
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
                raise ValueError("it ends too soon")
            return page.asarray(maxworkers=min(page.maxworkers, core_count()) or 1)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"page {number + 1} of {path.name} is truncated or damaged ({error})") from error


def _in_colour(indices: Array, colormap: np.ndarray) -> np.ndarray:
    """The 8-bit RGB values of a picture with a palette."""
    return (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)[indices[...].astype(np.intp)]


def _spacing(file: tifffile.TiffFile, page: Any) -> tuple[tuple[Any, ...], str | None]:
    """The spacing as (z, y, x), with None where the file does not say, and its unit."""
    across, down = (1 / resolution if resolution else None for resolution in page.resolution)
    if stated := imagej.spacing(file.imagej_metadata or {}, down, across):
        return stated
    unit = _RESOLUTION_UNITS.get(page.resolutionunit) if "XResolution" in page.tags else None
    return ((None, down, across), unit) if unit else ((None,) * 3, None)
