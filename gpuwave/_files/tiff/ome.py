"""The XML header of OME-TIFF."""

from copy import deepcopy
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gpuwave._files.volume import IN_METRES, IN_SECONDS, short_unit

_TYPES = {"float32": "float", "float64": "double", "complex64": "complex", "complex128": "double-complex"}


def linked_files(root: Element) -> list[str]:
    """Those with planes, and the one with the header if this has only a stub."""
    names = [entry.get("FileName") for entry in root.findall(".//{*}UUID")]
    return list(
        dict.fromkeys(filter(None, names + [entry.get("MetadataFile") for entry in root.findall("{*}BinaryOnly")]))
    )


def spacing(pixels: Element) -> tuple[tuple[Any, ...], str | None]:
    """(z, y, x), with None where the header does not say."""
    units = [short_unit(pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "ZYX"]
    sizes, metres = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"], [IN_METRES.get(u or "", 1e-6) for u in units]
    steps = zip(sizes, metres, strict=True)
    return tuple(size and float(size) * (1 if own == metres[2] else own / metres[2]) for size, own in steps), units[2]


def interval(pixels: Element) -> float | None:
    return float(pixels.get("TimeIncrement") or 0) * IN_SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0) or None


def channels(pixels: Element) -> list[tuple[str | None, int | None]]:
    """Each one's name, and its colour as 0xRRGGBB."""
    found = [(entry.get("Name"), entry.get("Color")) for entry in pixels.findall("{*}Channel")]
    named = [(name, None if colour is None else int(colour) >> 8 & 0xFFFFFF) for name, colour in found]
    return named if any(name or colour is not None for name, colour in named) else []


def channel_fields(found: list[tuple[str | None, int | None]]) -> list[dict[str, Any]]:
    """The inverse, as tifffile takes it."""
    fields = (
        {"Name": name, "Color": colour and int(np.uint32(colour << 8 | 255).view(np.int32))} for name, colour in found
    )
    return [{key: value for key, value in one.items() if value} for one in fields]


def alone(root: Element, index: int, dtype: np.dtype, planes: int) -> str:
    """The whole header, for a new file that holds one of its images, with the planes in their order."""
    root = deepcopy(root)
    space, image = root.tag.removesuffix("OME"), root.findall("{*}Image")[index]
    for other in list(root):
        if other is not image and other.tag.removeprefix(space) in ("Image", "Plate", "Screen", "Dataset", "Project"):
            root.remove(other)
    root.attrib.pop("UUID", None)
    (pixels,) = image.findall("{*}Pixels")
    for place in [entry for name in ("TiffData", "BinData", "MetadataOnly") for entry in pixels.findall(space + name)]:
        pixels.remove(place)
    pixels.insert(len(pixels.findall("{*}Channel")), Element(space + "TiffData", IFD="0", PlaneCount=str(planes)))
    pixels.set("Type", _TYPES.get(dtype.name, dtype.name))
    for stale in ("SignificantBits", "BigEndian"):
        pixels.attrib.pop(stale, None)
    for entry in root.iter():
        entry.tag = entry.tag.removeprefix(space)
    root.set("xmlns", space.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode("ascii")
