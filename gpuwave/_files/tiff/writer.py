"""TIFF, in the plainest flavour that holds the spacing, the axes and what the source had."""

import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gpuwave._files.axes import letters_of
from gpuwave._files.checked import new_file
from gpuwave._files.ownership import SOFTWARE
from gpuwave._files.stored import each_plane
from gpuwave._files.tiff import imagej, ome
from gpuwave._files.tiff.reader import OME_HEADER
from gpuwave._files.volume import CHANNELS, INTERVAL, INVERTED, UNKNOWN_DISTANCE, Volume, lacks_slice_distance

_CLASSIC_LIMIT = 2**32 - 2**26  # bytes of samples: classic TIFF has 32-bit offsets, and its tags need room too


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or the data's. Colour keeps its integers, as few viewers show floats."""
    source = np.dtype(volume.metadata.get("stored_type", volume.data.dtype))
    data_type = np.dtype(volume.data.dtype)
    return asked or (source if volume.channel_axis is not None and source.kind == "u" else data_type).newbyteorder("=")


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a TIFF file, a plane at a time."""
    planes = each_plane(volume.data, 3 if "S" in letters_of(volume) else 2)
    with warnings.catch_warnings(), new_file(path) as file:
        warnings.filterwarnings("ignore", ".*nonconformant")
        tifffile.imwrite(file, planes, shape=volume.data.shape, dtype=volume.data.dtype, **_options(volume, suffix))


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that the chosen flavour of TIFF carries over."""
    options = _options(volume, suffix)
    always = {INVERTED, UNKNOWN_DISTANCE}
    if "description" in options:
        return always | {INTERVAL, CHANNELS, OME_HEADER}
    if "ome" in options:
        return always | {INTERVAL, *[CHANNELS] * ("Channel" in options["metadata"])}
    return always | {INTERVAL, imagej.HEADER} if "imagej" in options else always


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless the volume's last axes are those of a plane."""
    if not letters_of(volume).removesuffix("S").endswith("YX") or "S" in letters_of(volume)[:-3]:
        raise ValueError(f"TIFF holds planes, not data of shape {tuple(volume.data.shape)} with these axes; write .npy")


def _options(volume: Volume, suffix: str) -> dict[str, Any]:
    """The arguments for tifffile, in the first flavour that serves: the source's OME header, OME, ImageJ, or plain."""
    metadata = volume.metadata
    letters = letters_of(volume)
    shape = volume.data.shape
    dtype = np.dtype(volume.data.dtype)
    steps = (None, None, *volume.spacing)[-3:] if volume.spacing else metadata.get("tiff_spacing", (None,) * 3)
    steps = (None, *steps[1:]) if lacks_slice_distance(volume) else steps
    between_slices, down, across = steps
    is_restated = metadata.get("is_restated")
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
    if (source := metadata.get("ome_xml")) and source[2] == (shape, volume.spacing) and not is_restated:
        planes = prod(length for length, letter in zip(shape, letters, strict=True) if letter not in "YXS")
        return options | {"description": ome.alone(source[0], source[1], dtype, planes), "metadata": None, "ome": False}

    named = letters if "Z" in letters else letters.replace("Q", "Z", 1).replace("I", "Z", 1)
    is_hyperstack = named == "".join(letter for letter in "TZCYXS" if letter in named)
    # ImageJ would take an unknown distance between slices for 1.
    has_distance = between_slices or not across or "Z" not in named or metadata.get("imagej")
    has_imagejs_type = dtype.char in ("B" if samples > 1 else "BHhf") and samples in (1, 3)
    fits_imagej = is_hyperstack and has_distance and has_imagejs_type and not big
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
        return options | {"imagej": True, "metadata": imagej.fields(volume, named, between_slices)}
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
