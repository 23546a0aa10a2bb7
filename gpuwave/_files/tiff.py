"""TIFF: multi-page, ImageJ, OME and BigTIFF."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from gpuwave._files.integers import Rounder
from gpuwave._files.limits import check_claim
from gpuwave._files.logs import captured
from gpuwave._files.stored import Planes, RawFile, each_plane
from gpuwave._files.volume import Volume, alpha_mask, short_unit, usable_spacing
from gpuwave._types import Array

SOFTWARE = "gpuwave"
_CLASSIC_LIMIT = 2**32 - 2**26
_PHOTOMETRIC = tifffile.PHOTOMETRIC


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and carries on with fewer."""
    with captured(tifffile.logger()) as records, tifffile.TiffFile(path) as file:
        yield file
    for record in records:
        if record.levelno >= logging.ERROR and any(word in record.getMessage() for word in ("TiffPages", "ImageJ")):
            raise ValueError("it is truncated or damaged: some of its pages are missing")


def open_volume(path: Path) -> Volume:
    with _opened(path) as file:
        if not file.series:
            raise ValueError("it is truncated or damaged: it has no pages")
        data, letters = _samples(path, file)
        page = file.series[0].keyframe
        if page.photometric == _PHOTOMETRIC.PALETTE and not file.is_imagej and page.colormap is not None:
            data, letters = _in_colour(data, page.colormap), letters + "S"
        # tifffile saves a stack of 3 or 4 slices as planar colour unless it is told otherwise.
        if letters.endswith("SYX") and file.is_shaped and "axes" not in (file.shaped_metadata or [{}])[0]:
            letters = letters.replace("S", "Q")
        depth = [
            axis for axis, letter in enumerate(letters) if letter == "Z" or (letter in "QI" and "Z" not in letters)
        ]
        axes = (*depth[-1:], *(letters.index(letter) for letter in "YX" if letter in letters))
        channel = letters.index("S") if "S" in letters else None
        spacing, unit = _spacing(file, page)
        colours = 1 if page.photometric <= _PHOTOMETRIC.MINISBLACK else 3
        has_alpha = channel is not None and any(page.extrasamples)
        metadata = {
            "tiff_axes": letters,
            "ome": file.is_ome,
            "inverted": page.photometric == _PHOTOMETRIC.MINISWHITE,
        }
        return Volume(
            data,
            usable_spacing(spacing[-len(axes) :]),
            alpha_mask(data.shape, channel, colours) if has_alpha and channel is not None else None,
            metadata | {"tiff_spacing": spacing},
            axes,
            channel,
            unit,
        )


def _samples(path: Path, file: tifffile.TiffFile) -> tuple[Array, str]:
    """The samples, left on disk, and a letter for each of their axes."""
    first, *others = (series for i, series in enumerate(file.series) if not i or not series.keyframe.is_reduced)
    page, shape, letters, size = first.keyframe, first.shape, first.axes, path.stat().st_size
    if any((other.shape, other.dtype) != (shape, first.dtype) for other in others) or (others and file.is_ome):
        raise ValueError(f"it holds {1 + len(others)} separate images; save the one that you want by itself")
    if others:  # Pages that were appended one at a time.
        shape, letters = (1 + len(others), *shape), "I" + letters
    packed = page.compression != tifffile.COMPRESSION.NONE or first.is_multifile or page.bitspersample % 8
    check_claim(shape, first.dtype, None if packed else size, plane=page.imagewidth * page.imagelength)
    if first.dataoffset is not None and not others and first.transform is None:
        check_claim(shape, first.dtype, size - first.dataoffset)
        return RawFile(path, shape, first.dtype.newbyteorder(file.byteorder), first.dataoffset), letters
    pages: list[Any] = [page for series in (first, *others) for page in series.pages]
    if any(page is None for page in pages) or len(pages) * page.size != prod(shape):
        raise ValueError("it is truncated or damaged: some of its pages are missing")
    places = [(Path(page.parent.filehandle.path), page.offset) for page in pages]
    rank = next(rank for rank in range(len(shape) + 1) if prod(shape[len(shape) - rank :]) == page.size)
    return Planes(shape, first.dtype, rank, partial(_load_page, places)), letters


def _load_page(places: list[tuple[Path, int]], number: int) -> np.ndarray:
    path, offset = places[number]
    try:
        with _opened(path) as file:
            file.filehandle.seek(offset)
            page = tifffile.TiffPage(file, index=number)
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
                raise ValueError("it ends too soon")
            return page.asarray()
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"page {number + 1} of {path.name} is truncated or damaged ({error})") from error


def _in_colour(indices: Array, colormap: np.ndarray) -> np.ndarray:
    return (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)[indices[...].astype(np.intp)]


def _spacing(file: tifffile.TiffFile, page: Any) -> tuple[tuple[Any, ...], str | None]:
    """(z, y, x), with None where the file does not say."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
        found = {} if pixels is None else pixels.attrib
        units = [short_unit(found.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX"]
        sizes = [found.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        pairs = zip(sizes, units, strict=True)
        return tuple(
            size and float(size) * (_IN_METRES[unit] / _IN_METRES[units[2]] if unit != units[2] else 1)
            for size, unit in pairs
        ), units[2]
    across, down = (1 / resolution if resolution else None for resolution in page.resolution)
    imagej = file.imagej_metadata or {}
    if "unit" in imagej or "spacing" in imagej or (imagej and (across, down) != (1, 1)):
        return (imagej.get("spacing", 1.0), down, across), short_unit(imagej.get("unit"))
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit) if "XResolution" in page.tags else None
    return ((None, down, across), unit) if unit else ((None,) * 3, None)


_IN_METRES: dict[str | None, float] = {
    "m": 1,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "nm": 1e-9,
    "inch": 0.0254,
    None: 1e-6,
}


def write(path: Path, volume: Volume, ome: bool) -> None:
    letters, dtype = _letters(volume), stored_type(volume)
    big = prod(volume.data.shape) * dtype.itemsize > _CLASSIC_LIMIT
    options = tiff_options(volume, letters, ome or volume.metadata.get("ome", False), big)
    with Rounder() as rounded, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant")
        rank = 3 if "S" in letters else 2
        planes = (converted(plane, dtype, rounded) for plane in each_plane(volume.data, rank))
        tifffile.imwrite(path, planes, shape=volume.data.shape, dtype=dtype, bigtiff=big, **options)


def stored_type(volume: Volume) -> np.dtype:
    """Colour keeps its integers, since few viewers show it in floats."""
    source, own = np.dtype(volume.metadata.get("stored_type", volume.data.dtype)), np.dtype(volume.data.dtype)
    return (source if volume.channel_axis is not None and source.kind == "u" else own).newbyteorder("=")


def converted(plane: np.ndarray, dtype: np.dtype, rounded: Rounder) -> np.ndarray:
    return rounded(plane, dtype) if dtype.kind == "u" and plane.dtype.kind == "f" else plane.astype(dtype, copy=False)


def _letters(volume: Volume) -> str:
    rank = len(volume.data.shape)
    known = volume.metadata.get("tiff_axes", "")
    if len(known) == rank:
        return known
    letters = dict(zip(volume.axes[::-1], "XYZ", strict=False)) | {volume.channel_axis: "S"}
    others = iter("TCQQQQ")
    return "".join(letters.get(axis) or next(others) for axis in range(rank))


def check(volume: Volume) -> None:
    if not _letters(volume).removesuffix("S").endswith("YX") or "S" in _letters(volume)[:-3]:
        raise ValueError(f"TIFF holds planes, not data of shape {tuple(volume.data.shape)} with these axes; write .npy")


def tiff_options(volume: Volume, letters: str, ome: bool, big: bool) -> dict[str, Any]:
    """The plainest flavour that holds the spacing and the axes."""
    steps = (None, None, *volume.spacing)[-3:] if volume.spacing else volume.metadata.get("tiff_spacing", (None,) * 3)
    (deep, down, across), dtype = steps, stored_type(volume)
    channels = volume.data.shape[volume.channel_axis] if volume.channel_axis is not None else 1
    grey = "miniswhite" if volume.metadata.get("inverted") else "minisblack"
    options: dict[str, Any] = {"software": SOFTWARE, "photometric": "rgb" if channels in (3, 4) else grey}
    if channels > 1:
        options["planarconfig"] = "contig" if letters.endswith("S") else "separate"
        options["extrasamples"] = ["unassalpha"] if channels in (2, 4) else None
    named = letters if "Z" in letters else letters.replace("Q", "Z", 1).replace("I", "Z", 1)
    if down and across:
        options["resolution"] = 1 / float(across), 1 / float(down)
    is_hyperstack = named == "".join(letter for letter in "TZCYXS" if letter in named)
    fits_imagej = is_hyperstack and not big and dtype.char in ("B" if channels > 1 else "BHhf") and channels in (1, 3)
    needs_more = deep or set(letters) & set("TC") or (across and volume.unit not in ("inch", "cm"))
    if (ome or (needs_more and not fits_imagej)) and len(set(named)) == len(named) and set(named) <= set("TZCYXS"):
        sizes = {f"PhysicalSize{axis}": float(step) for axis, step in zip("ZYX", steps, strict=True) if step}
        unit = {"um": "µm", "inch": "in", None: "pixel"}.get(volume.unit, volume.unit)
        return options | {
            "ome": True,
            "metadata": {"axes": named, **sizes, **{f"{key}Unit": unit for key in sizes}},
        }
    if needs_more and fits_imagej:
        known = {"spacing": deep, "unit": volume.unit}
        return options | {
            "imagej": True,
            "metadata": {"axes": named, **{k: v for k, v in known.items() if v}},
        }
    return options | {
        "resolutionunit": {"inch": 2, "cm": 3}.get(volume.unit or "", 1),
        "metadata": {"axes": letters},
    }
