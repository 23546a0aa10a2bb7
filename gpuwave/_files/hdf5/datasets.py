"""A dataset's stored samples, left on disk."""

import os
from contextlib import suppress
from math import prod
from typing import Any

import h5py
import numpy as np

from gpuwave._files import signals
from gpuwave._files.hdf5.links import BrokenLink, Container, as_name, file_of
from gpuwave._files.limits import check_claim, is_array_of_numbers
from gpuwave._files.stored import Stored

with suppress(ImportError):
    import hdf5plugin  # noqa: F401  It registers its filters with HDF5.

_FILTER_NAMES = {32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}  # by their registered numbers
_COMPLEX_PARTS = "real", "imag"  # as MATLAB names them; h5py knows only "r" and "i"


def number_type(dataset: h5py.Dataset) -> np.dtype | None:
    """The type of a dataset's samples, in the machine's byte order; None unless it is an array of numbers."""
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):  # NumPy has no such type.
        return None
    if dtype.names == _COMPLEX_PARTS:
        dtype = np.result_type(dtype[0], np.complex64)
    return dtype.newbyteorder("=") if is_array_of_numbers(dataset.shape, dtype) else None


class StoredDataset(Stored):
    """A dataset that is opened for each read, so that it holds no lock and can be sent to another process."""

    def __init__(self, container: Container, dataset: h5py.Dataset) -> None:
        self._has_raw_files = bool(dataset.external)
        for part in container.parts_of(dataset):
            if part != dataset:
                _check_working_folder(container, part)
            _check_filters(part)
            check_claim(part.shape or (1,), np.uint8, plane=prod(part.chunks or ()))
        super().__init__(dataset.shape, number_type(dataset) or dataset.dtype)
        self._path = file_of(dataset)
        self._name = h5py.h5i.get_name(dataset.id)

    def __getitem__(self, index: Any) -> np.ndarray:
        with signals.held(), h5py.File(self._path) as file:
            try:
                values = self._dataset_in(file)[self._window(index)]
            except OSError as error:
                raise ValueError(f"{as_name(self._name)} in {self._path.name} is damaged ({error})") from error
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.astype(self.dtype, copy=False)

    def _dataset_in(self, file: h5py.File) -> h5py.Dataset:
        """Open the dataset so that any raw files are looked for beside its own file, and not in the working folder."""
        if not self._has_raw_files:
            return file[self._name]
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(b"${ORIGIN}")
        return h5py.Dataset(h5py.h5d.open(file.id, self._name, access))


def _check_working_folder(container: Container, part: h5py.Dataset) -> None:
    """Raise BrokenLink unless the library would find the raw files of a virtual dataset's part.

    It looks for those in the working folder, and cannot be told otherwise.
    """
    for (name, *_), path in zip(part.external or (), container.raw_files(part), strict=True):
        if not (os.path.exists(name) and path.samefile(name)):
            raise BrokenLink(f"HDF5 finds {name} only from within {path.parent}; run there", path)


def _check_filters(dataset: h5py.Dataset) -> None:
    """Raise ValueError if a dataset is compressed by a filter that is not installed."""
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"{dataset.name} needs HDF5's filter {_FILTER_NAMES.get(code, code)}, which is not installed; "
                "gpuwave's formats extra has the usual ones: pip install 'gpuwave[formats]'"
            )
