"""MATLAB's version 7.3: HDF5 behind a block of its own, with each array's axes in reverse."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.axes import colour_axis, space_letters, volume_with_letters
from gpuwave._files.checked import CheckedFile
from gpuwave._files.conversion import Converted
from gpuwave._files.hdf5 import attributes
from gpuwave._files.hdf5.copier import Copier
from gpuwave._files.hdf5.datasets import StoredDataset, number_type
from gpuwave._files.hdf5.links import Container
from gpuwave._files.hdf5.output import Output, new_output
from gpuwave._files.images import Image, likeness_to_image, numbered
from gpuwave._files.stored import chunks_for, copy
from gpuwave._files.views import reversed_axes
from gpuwave._files.volume import Volume
from gpuwave._types import Array

OTHERS = "the MAT-file's other variables"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
# MATLAB's numeric classes.
TYPES: dict[str, np.dtype] = {"single": np.dtype("f4"), "double": np.dtype("f8"), "logical": np.dtype(bool)}
TYPES |= {name: np.dtype(name) for name in _INTEGERS}
_BLOCK_SIZE = 512  # bytes
# Text, no position of any objects' data, and version 2 in little-endian order.
_BLOCK = b"MATLAB 7.3 MAT-file, written by gpuwave, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"


def as_volume(data: Array, **metadata: Any) -> Volume:
    """An array of MATLAB's shape as a volume. There, space or a picture's colour comes first, and time after it."""
    rank = min(data.ndim, 3)
    first = "YXS" if colour_axis(data.shape[:3]) is not None else space_letters(rank)
    return volume_with_letters(data, (first + "T").ljust(data.ndim, "Q")[: data.ndim], **metadata)


def images(path: Path) -> list[Image]:
    """The numeric variables, and such fields of structures. Only the likeliest to be images get a number."""
    ranks = {}
    with Container(path) as container:
        datasets = [(name[1:], node) for name, node in container.walk() if isinstance(node, h5py.Dataset)]
        for name, dataset in datasets:
            class_type = TYPES.get(attributes.text(dataset, "MATLAB_class"))
            if class_type is not None and number_type(dataset) is not None and "MATLAB_empty" not in dataset.attrs:
                open_variable = partial(_open, container.path, name, container.named, has_others=len(datasets) > 1)
                is_image, *others = likeness_to_image(dataset.shape, class_type)
                is_in_a_cell = name.startswith("#")
                ranks[Image(0, name, dataset.shape[::-1], open_variable, name)] = is_image, not is_in_a_cell, *others
    return numbered(ranks)


def _open(path: Path, name: str, linked: set[Path], has_others: bool) -> Volume:
    """A variable as a volume that stays on disk."""
    with Container(path) as container:
        data = reversed_axes(StoredDataset(container, container.get(name)))
    metadata = {"description": name, "sources": sorted(linked), "extras": [OTHERS] * has_others}
    return as_volume(data, mat_7_3_source=(path, name), **metadata)


def write(path: Path, volume: Volume, name: str) -> None:
    """Write a file: a copy of the source's if that was version 7.3, and else with one variable of that `name`."""
    source, name = volume.metadata.get("mat_7_3_source", (None, name))
    with new_output(path, userblock_size=_BLOCK_SIZE) as output:
        with output.step():
            dataset = _new_variable(output, volume)
            if source is None:
                output.file[name] = dataset
            else:
                with Container(source) as container:
                    Copier(container, output, {name: dataset}).copy_all()
        in_parts = Converted(output.array(dataset), volume.data.dtype, partial(_viewed_as, dataset.dtype))
        copy(reversed_axes(volume.data), in_parts)
    with CheckedFile(path, "r+") as file:
        file.write(_BLOCK if source is None else _block_of(source))


def _viewed_as(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    """Values as they are stored: complex ones as pairs of fields."""
    return np.ascontiguousarray(values).view(dtype)


def _block_of(path: Path) -> bytes:
    """The block at the start of a file."""
    with path.open("rb") as file:
        return file.read(_BLOCK_SIZE)


def _new_variable(output: Output, volume: Volume) -> h5py.Dataset:
    """A dataset for the volume's data, with its class and as yet no name."""
    dtype = np.dtype(volume.data.dtype)
    real_type = np.zeros(0, dtype).real.dtype
    stored_type = np.dtype([("real", real_type), ("imag", real_type)]) if dtype.kind == "c" else dtype
    dataset = output.file.create_dataset(None, volume.data.shape[::-1], stored_type, chunks=chunks_for(volume)[::-1])
    dataset.attrs["MATLAB_class"] = np.bytes_(next(name for name, known in TYPES.items() if known == real_type))
    return dataset
