"""Zarr arrays, and the full resolution of OME-Zarr images."""

from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from gpuwave._files.limits import check_claim
from gpuwave._files.volume import Volume, long_unit, short_unit, usable_spacing
from gpuwave._pieces.tiles import item_groups
from gpuwave._types import Array, DType
from gpuwave._version import __version__

_CHUNK = {1: 1 << 18, 2: 512, 3: 64}


def open_volume(path: Path) -> Volume:
    node = zarr.open(path, mode="r")
    attributes: dict[str, Any] = dict(node.attrs)
    if isinstance(node, zarr.Array):
        check_claim(node.shape, node.dtype, plane=prod(node.chunks))
        known: dict[str, Any] = (
            {key: attributes.get(key) for key in ("axes", "channel_axis")} if "gpuwave" in attributes else {}
        )
        spacing = usable_spacing(attributes.get("spacing"))
        spacing = spacing if spacing and len(spacing) in (node.ndim, len(known.get("axes") or ())) else None
        affine = np.array(attributes["affine"], float).reshape(4, 4) if known and attributes.get("affine") else None
        metadata = {"zarr_format": node.metadata.zarr_format}
        return Volume(node, spacing, metadata=metadata, unit=short_unit(attributes.get("unit")), affine=affine, **known)
    images = attributes.get("ome", attributes).get("multiscales")
    if not images:
        names = ", ".join(sorted(node.keys())) or "nothing"
        raise ValueError(f"it is a Zarr group holding {names}, not an array or an OME-Zarr image; give the path of one")
    return _ome_volume(node, images[0])


def _ome_volume(group: zarr.Group, image: dict[str, Any]) -> Volume:
    dataset = image["datasets"][0]
    name = PurePosixPath(dataset["path"])
    if name.is_absolute() or ".." in name.parts:
        raise ValueError("its header points outside the store")
    array: Any = group[str(name)]
    check_claim(array.shape, array.dtype, plane=prod(array.chunks))
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in image.get("axes", "tczyx"[-array.ndim :])]
    spatial = tuple(
        i for i, axis in enumerate(axes) if axis.get("type", "space" if axis["name"] in "zyx" else "") == "space"
    )
    transforms = [*dataset.get("coordinateTransformations", []), *image.get("coordinateTransformations", [])]
    scales = [transform["scale"] for transform in transforms if "scale" in transform]
    spacing = usable_spacing(np.prod(scales, axis=0)[list(spatial)]) if scales else None
    metadata = {"ome_image": image, "ome_spacing": spacing, "zarr_format": group.metadata.zarr_format}
    return Volume(array, spacing, metadata=metadata, axes=spatial, unit=short_unit(axes[-1].get("unit")))


def create(path: Path, volume: Volume, dtype: DType, ome: bool) -> Array:
    """An empty store for data like the volume's."""
    shape, version = tuple(volume.data.shape), volume.metadata.get("zarr_format", 3)
    side = _CHUNK[min(len(volume.axes), 3)]
    chunks = [
        min(n, side) if axis in volume.axes else n if axis == volume.channel_axis else 1 for axis, n in enumerate(shape)
    ]
    options: dict[str, Any] = {"shape": shape, "dtype": np.dtype(dtype).newbyteorder("="), "chunks": chunks}
    if version == 3:  # Far faster on floats than the default, and no larger.
        options["compressors"] = BloscCodec(cname="lz4", shuffle="shuffle")
    if not ome and "ome_image" not in volume.metadata:
        attributes: dict[str, Any] = {
            "gpuwave": __version__,
            "spacing": volume.spacing,
            "unit": volume.unit,
            "axes": volume.axes,
        }
        attributes |= {
            "channel_axis": volume.channel_axis,
            "affine": None if volume.affine is None else volume.affine.tolist(),
        }
        return zarr.create_array(path, zarr_format=version, attributes=attributes, **options)
    image = _ome_image(volume)
    header: dict[str, Any]
    if version == 3:
        header, options["dimension_names"] = (
            {"ome": {"version": "0.5", "multiscales": [image]}},
            [a["name"] for a in image["axes"]],
        )
    else:
        header, options["chunk_key_encoding"] = (
            {"multiscales": [image | {"version": "0.4"}]},
            {"name": "v2", "separator": "/"},
        )
    group = zarr.create_group(path, zarr_format=version, attributes={"gpuwave": __version__, **header})
    return group.create_array("0", **options)


def _ome_image(volume: Volume) -> dict[str, Any]:
    """The source's axes and transforms, if they still hold."""
    source, rank = volume.metadata.get("ome_image", {}), len(volume.data.shape)
    axes = source.get("axes", [])
    if len(axes) == rank and isinstance(axes[0], dict) and volume.metadata.get("ome_spacing") == volume.spacing:
        kept = {key: source[key] for key in ("name", "axes", "coordinateTransformations") if key in source}
        return kept | {"datasets": [source["datasets"][0] | {"path": "0"}]}
    unit, names = (
        {"unit": long_unit(volume.unit)} if volume.unit else {},
        dict(zip(volume.axes[::-1], "xyz", strict=False)),
    )
    others = iter(
        [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}][
            volume.channel_axis is not None and rank - len(names) == 1 :
        ]
    )
    axes = [{"name": names[axis], "type": "space", **unit} if axis in names else next(others) for axis in range(rank)]
    steps = dict(zip(volume.axes, volume.spacing or (), strict=False))
    scale = {"type": "scale", "scale": [steps.get(axis, 1.0) for axis in range(rank)]}
    return {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}


def check_ome(volume: Volume) -> None:
    rank, spatial = len(volume.data.shape), len(volume.axes)
    if not 2 <= spatial <= 3 or rank > spatial + 2 or volume.axes != tuple(range(rank - spatial, rank)):
        raise ValueError("OME-Zarr holds (time, channel, z, y, x) in that order, which these data are not; write .zarr")


def write(path: Path, volume: Volume, ome: bool) -> None:
    array = create(path, volume, volume.data.dtype, ome)
    counts = tuple(-(-length // side) for length, side in zip(array.shape, array.chunks, strict=True))
    for group in item_groups(counts, max((1 << 24) // prod(array.chunks), 1), 1):
        window = tuple(
            slice(part.start * side, part.stop * side) for part, side in zip(group, array.chunks, strict=True)
        )
        array[window] = np.asarray(volume.data[window])
