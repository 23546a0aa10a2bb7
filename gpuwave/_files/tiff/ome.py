"""The XML header of OME-TIFF."""

from copy import deepcopy
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gpuwave._files.units import converted, in_seconds, short_unit
from gpuwave._files.volume import even_interval

_TYPES = {"float32": "float", "float64": "double", "complex64": "complex", "complex128": "double-complex"}


def linked_files(root: Element) -> list[str]:
    """The files that a header names: those with planes, and the one with the whole header if this is only a stub."""
    names = [entry.get("FileName") for entry in root.findall(".//{*}UUID")]
    return list(
        dict.fromkeys(filter(None, names + [entry.get("MetadataFile") for entry in root.findall("{*}BinaryOnly")]))
    )


def spacing(pixels: Element) -> tuple[tuple[Any, ...], str | None]:
    """The spacing as (z, y, x), with None where the header does not say; and its unit, which is that of x."""
    units = [short_unit(pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX"]
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    steps = (size and converted(float(size), unit, units[2]) for size, unit in zip(sizes, units, strict=True))
    return tuple(steps), units[2]


def interval(pixels: Element) -> float | None:
    """The time between frames in seconds: as it is stated, or else by the times of the first plane; or None."""
    stated = in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    planes = [plane for plane in pixels.findall("{*}Plane") if plane.get("TheZ") == plane.get("TheC") == "0"]
    if stated or not planes or not all(plane.get("DeltaT") for plane in planes):
        return stated
    step = even_interval(sorted(float(plane.attrib["DeltaT"]) for plane in planes))
    return in_seconds(step, planes[0].get("DeltaTUnit", "s"))


def channels(pixels: Element) -> list[tuple[str | None, int | None]]:
    """Each channel's name, and its colour as 0xRRGGBB. The list is empty if none has either."""
    entries = [(entry.get("Name"), entry.get("Color")) for entry in pixels.findall("{*}Channel")]
    named = [(name, None if colour is None else int(colour) >> 8 & 0xFFFFFF) for name, colour in entries]
    return named if any(name or colour is not None for name, colour in named) else []


def channel_fields(entries: list[tuple[str | None, int | None]]) -> list[dict[str, Any]]:
    """The inverse of `channels`, as tifffile takes it."""
    fields = (
        {"Name": name, "Color": colour and int(np.uint32(colour << 8 | 255).view(np.int32))} for name, colour in entries
    )
    return [{key: value for key, value in channel.items() if value} for channel in fields]


def alone(root: Element, index: int, dtype: np.dtype, planes: int) -> str:
    """The whole header as text, for a new file that holds only image `index`, with its `planes` in order."""
    root = deepcopy(root)
    space = root.tag.removesuffix("OME")
    image = root.findall("{*}Image")[index]
    for other in list(root):
        if other is not image and other.tag.removeprefix(space) in ("Image", "Plate", "Screen", "Dataset", "Project"):
            root.remove(other)
    root.attrib.pop("UUID", None)
    (pixels,) = image.findall("{*}Pixels")
    for entry in [entry for name in ("TiffData", "BinData", "MetadataOnly") for entry in pixels.findall(space + name)]:
        pixels.remove(entry)
    pixels.insert(len(pixels.findall("{*}Channel")), Element(space + "TiffData", IFD="0", PlaneCount=str(planes)))
    pixels.set("Type", _TYPES.get(dtype.name, dtype.name))
    for stale in ("SignificantBits", "BigEndian"):
        pixels.attrib.pop(stale, None)
    for entry in root.iter():
        entry.tag = entry.tag.removeprefix(space)
    root.set("xmlns", space.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode("ascii")
