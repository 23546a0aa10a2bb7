"""The header of an OME-Zarr image, from version 0.1 to 0.6."""

from copy import deepcopy
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from gpuwave._files.units import in_seconds, long_unit
from gpuwave._files.volume import Volume

Header = dict[str, Any]


def ome_part(attributes: Header) -> Header:
    """The OME header among a group's attributes: under "ome" from version 0.5 on, and before that at the top."""
    header = attributes.get("ome", attributes)
    return header if isinstance(header, dict) else {}


def level_names(image: Header) -> list[str]:
    """The paths of an image's resolution levels, the finest first, checked to stay inside the store."""
    names = [PurePosixPath(dataset["path"]) for dataset in image["datasets"]]
    if any(name.is_absolute() or ".." in name.parts for name in names):
        raise ValueError("its header points outside the store")
    return list(map(str, names))


def axes_of(image: Header, rank: int) -> list[Header]:
    """The `rank` axes of an image, each with its name and its type."""
    axes = image.get("axes", "tczyx"[-rank:])
    if systems := image.get("coordinateSystems"):
        output = image["datasets"][0]["coordinateTransformations"][-1].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        axes = next((system for system in systems if system["name"] == name), systems[0])["axes"]
    if len(axes) != rank:
        raise ValueError(f"its header names {len(axes)} axes, but its array has {rank}")
    named = (axis if isinstance(axis, dict) else {"name": axis} for axis in axes)
    kinds = {"t": "time", "c": "channel", **dict.fromkeys("zyx", "space")}
    return [axis | {"type": axis.get("type") or kinds.get(axis["name"], "")} for axis in named]


def _scales(transforms: list[Header]) -> list[list[float]]:
    """Every scale in a list of transforms, those inside sequences included."""
    return [
        scale
        for transform in transforms
        for scale in ([transform["scale"]] if "scale" in transform else _scales(transform.get("transformations", [])))
    ]


def scale_of(image: Header) -> np.ndarray | None:
    """The step along each axis at full resolution, or None. From 0.6 on, the image's own transforms lead elsewhere."""
    further = [] if "coordinateSystems" in image else image.get("coordinateTransformations", [])
    scales = _scales([*image["datasets"][0].get("coordinateTransformations", []), *further])
    return np.prod(scales, axis=0) if scales else None


def interval(axes: list[Header], scale: np.ndarray | None) -> float | None:
    """The time between frames, in seconds, or None."""
    times = [i for i, axis in enumerate(axes) if axis["type"] == "time"]
    return in_seconds(scale[times[0]], axes[times[0]].get("unit")) if times and scale is not None else None


def channels(header: Header) -> list[tuple[str | None, int | None]]:
    """Each channel's name, and its colour as 0xRRGGBB."""
    entries = [(entry.get("label"), str(entry.get("color"))) for entry in header.get("omero", {}).get("channels", [])]
    return [
        (name, int(colour, 16) if set(colour.lower()) <= set("0123456789abcdef") and colour else None)
        for name, colour in entries
    ]


def renumbered(attributes: Header) -> Header:
    """A copy of a group's attributes with the first image alone, its levels named 0, 1, 2 and so on."""
    attributes = deepcopy(attributes)
    header = ome_part(attributes)
    del header["multiscales"][1:]
    for level, dataset in enumerate(header["multiscales"][0]["datasets"]):
        for transform in dataset.get("coordinateTransformations", []):
            if isinstance(transform.get("input"), dict):
                transform["input"]["path"] = str(level)
            elif "input" in transform:
                transform["input"] = str(level)
        dataset["path"] = str(level)
    return attributes


def new_header(volume: Volume, order: list[int], version: int) -> Header:
    """A group's attributes for Zarr `version` 2 or 3, for data whose axes are put in `order`: time, channel, space."""
    metadata = volume.metadata
    rank = len(order)
    unit = {"unit": long_unit(volume.unit)} if volume.unit else {}
    axes: list[Any] = [{"name": name, "type": "space", **unit} for name in "zyx"[-len(volume.axes) :]]
    time = {"name": "t", "type": "time", **({"unit": "second"} if metadata.get("interval") else {})}
    letters = metadata.get("letters", "")
    others = order[: rank - len(axes)]
    is_channel = others and (others[0] == volume.channel_axis or letters[others[0] : others[0] + 1] == "C")
    axes = [time, {"name": "c", "type": "channel"}][bool(is_channel) :][: len(others)] + axes
    scale = [metadata.get("interval") or 1.0 if axis is time else 1.0 for axis in axes[: len(others)]]
    scale += volume.spacing or [1.0] * len(volume.axes)
    image = {
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}],
    }
    header: Header = {"multiscales": [image if version == 3 else image | {"version": "0.4"}]}
    if metadata.get("channels"):
        low, high = metadata.get("limits") or (0, 1 << 8 * min(np.dtype(metadata.get("stored_type", "u2")).itemsize, 2))
        window = {"min": low, "max": high, "start": low, "end": high}
        named = [
            (name or str(i), 0xFFFFFF if colour is None else colour)
            for i, (name, colour) in enumerate(metadata["channels"])
        ]
        header["omero"] = {"channels": [{"label": name, "color": f"{c:06X}", "window": window} for name, c in named]}
    return {"ome": {"version": "0.5", **header}} if version == 3 else header
