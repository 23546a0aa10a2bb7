"""TIFF, in the plainest flavour that holds the spacing, the axes and what the source had."""

import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpuwave._files.checked import new_file
from gpuwave._files.ownership import SOFTWARE
from gpuwave._files.stored import each_plane
from gpuwave._files.tiff import ome
from gpuwave._files.tiff.reader import IMAGEJ_HEADER, OME_HEADER
from gpuwave._files.volume import CHANNELS, INTERVAL, INVERTED, Volume

_CLASSIC_LIMIT = 2**32 - 2**26  # bytes of samples: classic TIFF has 32-bit offsets, and its tags need room too
# The entries of ImageJ's header that are written anew, and so not copied from a source.
_OF_THE_LAYOUT = "ImageJ", "images", "channels", "slices", "frames", "hyperstack", "spacing", "unit"


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or the data's. Colour keeps its integers, as few viewers show floats."""
    source = np.dtype(volume.metadata.get("stored_type", volume.data.dtype))
    data_type = np.dtype(volume.data.dtype)
    return asked or (source if volume.channel_axis is not None and source.kind == "u" else data_type).newbyteorder("=")


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a TIFF file, a plane at a time."""
    planes = each_plane(volume.data, 3 if "S" in _letters(volume) else 2)
    with warnings.catch_warnings(), new_file(path) as file:
        warnings.filterwarnings("ignore", ".*nonconformant")
        tifffile.imwrite(file, planes, shape=volume.data.shape, dtype=volume.data.dtype, **_options(volume, suffix))


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that the chosen flavour of TIFF carries over."""
    options = _options(volume, suffix)
    if "description" in options:
        return {INVERTED, INTERVAL, CHANNELS, OME_HEADER}
    if "ome" in options:
        return {INVERTED, INTERVAL, *[CHANNELS] * ("Channel" in options["metadata"])}
    return {INVERTED, INTERVAL, IMAGEJ_HEADER} if "imagej" in options else {INVERTED}


def _letters(volume: Volume) -> str:
    """A letter for each of the volume's axes, as tifffile names them: S is colour, and Q unknown."""
    rank = len(volume.data.shape)
    known = volume.metadata.get("tiff_axes", "")
    if len(known) == rank:
        return known
    letters = dict(zip(volume.axes[::-1], "XYZ", strict=False)) | {volume.channel_axis: "S"}
    others = iter("TCQQQQ")
    return "".join(letters.get(axis) or next(others) for axis in range(rank))


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless the volume's last axes are those of a plane."""
    if not _letters(volume).removesuffix("S").endswith("YX") or "S" in _letters(volume)[:-3]:
        raise ValueError(f"TIFF holds planes, not data of shape {tuple(volume.data.shape)} with these axes; write .npy")


def _options(volume: Volume, suffix: str) -> dict[str, Any]:
    """The arguments for tifffile, in the first flavour that serves: the source's OME header, OME, ImageJ, or plain."""
    metadata = volume.metadata
    letters = _letters(volume)
    shape = volume.data.shape
    dtype = np.dtype(volume.data.dtype)
    steps = (None, None, *volume.spacing)[-3:] if volume.spacing else metadata.get("tiff_spacing", (None,) * 3)
    between_slices, down, across = steps
    big = prod(shape) * dtype.itemsize > _CLASSIC_LIMIT
    samples = shape[volume.channel_axis] if volume.channel_axis is not None else 1
    grey = "miniswhite" if metadata.get("inverted") else "minisblack"
    options: dict[str, Any] = {
        "software": metadata.get("software", SOFTWARE),
        "bigtiff": big,
        "photometric": "rgb" if samples in (3, 4) else grey,
    }
    if samples > 1:
        options["planarconfig"] = "contig" if letters.endswith("S") else "separate"
        options["extrasamples"] = ["unassalpha"] if samples in (2, 4) else None
    if down and across:
        options["resolution"] = 1 / float(across), 1 / float(down)
    if (source := metadata.get("ome_xml")) and source[2] == (shape, volume.spacing):
        planes = prod(length for length, letter in zip(shape, letters, strict=True) if letter not in "YXS")
        return options | {"description": ome.alone(source[0], source[1], dtype, planes), "metadata": None, "ome": False}

    named = letters if "Z" in letters else letters.replace("Q", "Z", 1).replace("I", "Z", 1)
    is_hyperstack = named == "".join(letter for letter in "TZCYXS" if letter in named)
    fits_imagej = is_hyperstack and not big and dtype.char in ("B" if samples > 1 else "BHhf") and samples in (1, 3)
    needs_more = (
        between_slices
        or set(letters) & set("TC")
        or (across and volume.unit not in ("inch", "cm"))
        or metadata.get("imagej")
    )
    wants_ome = ".ome." in suffix or metadata.get("ome") or metadata.get("channels") or (needs_more and not fits_imagej)
    if wants_ome and len(set(named)) == len(named) and set(named) <= set("TZCYXS"):
        return options | {"ome": True, "metadata": _ome_fields(volume, named, steps)}
    if needs_more and fits_imagej:
        return options | {"imagej": True, "metadata": _imagej_fields(volume, named, between_slices)}
    return options | {"resolutionunit": {"inch": 2, "cm": 3}.get(volume.unit or "", 1), "metadata": {"axes": letters}}


def _ome_fields(volume: Volume, letters: str, steps: tuple[Any, ...]) -> dict[str, Any]:
    """What tifffile makes a new OME header from. `steps` is the spacing as (z, y, x)."""
    sizes = {f"PhysicalSize{axis}": float(step) for axis, step in zip("ZYX", steps, strict=True) if step}
    unit = {"um": "µm", "inch": "in", None: "pixel"}.get(volume.unit, volume.unit)
    fields: dict[str, Any] = {"axes": letters, **sizes, **{f"{key}Unit": unit for key in sizes}}
    channels = volume.metadata.get("channels") or []
    if len(channels) == (volume.data.shape[letters.index("C")] if "C" in letters else 1):
        fields["Channel"] = ome.channel_fields(channels)
    return fields | ({"TimeIncrement": volume.metadata["interval"]} if volume.metadata.get("interval") else {})


def _imagej_fields(volume: Volume, letters: str, between_slices: Any) -> dict[str, Any]:
    """What tifffile makes ImageJ's header from, with the source's own entries."""
    source = {key: value for key, value in (volume.metadata.get("imagej") or {}).items() if key not in _OF_THE_LAYOUT}
    ours = {"spacing": between_slices, "unit": volume.unit and volume.unit.replace("Å", "angstrom")}
    ours["finterval"] = volume.metadata.get("interval")
    return {"axes": letters, **{key: value for key, value in ours.items() if value}, **source}
