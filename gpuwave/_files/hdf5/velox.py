"""Velox's EMD, which keeps each image as (y, x, frame), beside its header as JSON. It is read only."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from gpuwave._files.axes import volume_with_letters, without_single_items
from gpuwave._files.hdf5.datasets import StoredDataset, number_type
from gpuwave._files.hdf5.links import Container
from gpuwave._files.images import Image, failing
from gpuwave._files.limits import check_fits
from gpuwave._files.units import as_text, converted, in_seconds, short_unit
from gpuwave._files.views import Transposed
from gpuwave._files.volume import Volume, extras

_IMAGES = "/Data/Image"
_HEADER = "the rest of the Velox file"


def is_in(container: Container) -> bool:
    """Whether a file is Velox's. Berkeley's EMD has the same suffix, and is plain HDF5."""
    version = container.find("/Version")
    return isinstance(version, h5py.Dataset) and version.size == 1 and "Velox" in str(version[...].ravel()[0])


def images(container: Container) -> list[Image]:
    """The images, each described by its detector."""
    listed: list[Image] = []
    for key in container.find(_IMAGES) or ():
        name = f"{_IMAGES}/{key}"
        dataset = container.find(f"{name}/Data")
        if isinstance(dataset, h5py.Dataset) and dataset.ndim == 3 and number_type(dataset) is not None:
            header = _header(container, name)
            rows, columns, frames = dataset.shape
            shape = (frames, rows, columns) if frames > 1 else (rows, columns)
            detector = str(header.get("BinaryResult", {}).get("Detector", ""))
            listed.append(Image(len(listed) + 1, detector, shape, partial(_open, container.path, name, header), name))
    refusal = ValueError("it is a Velox file with no image, only spectra or other data")
    return listed or [Image(1, "", (), failing(refusal))]


def _header(container: Container, name: str) -> dict[str, Any]:
    """The header of an image's first frame, which is a column of bytes; empty if it has none."""
    dataset = container.find(f"{name}/Metadata")
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 2:
        return {}
    check_fits(dataset.shape[:1], dataset.dtype)
    content = StoredDataset(container, dataset)[:, :1].tobytes().partition(b"\0")[0]
    try:
        return dict(json.loads(as_text(content)))
    except (ValueError, TypeError):
        return {}


def _open(path: Path, name: str, header: dict[str, Any]) -> Volume:
    """An image as (frame, y, x), with its pixel size in nanometres. A diffraction pattern has none."""
    with Container(path) as container:
        frames = Transposed(StoredDataset(container, container.get(f"{name}/Data")), (2, 0, 1))
    result = header.get("BinaryResult", {})
    steps = {}
    for letter, side in (("Y", "height"), ("X", "width")):
        size = result.get("PixelSize", {}).get(side)
        unit = short_unit(result.get(f"PixelUnit{letter}"))
        steps[letter] = converted(float(size), unit, "nm") if size and unit else None
    interval = in_seconds(header.get("Scan", {}).get("FrameTime"), "s") if frames.shape[0] > 1 else None
    data, letters = without_single_items(frames, "TYX")
    return volume_with_letters(
        data, letters, steps, "nm", interval=interval, extras=[_HEADER, *extras(interval=interval)]
    )
