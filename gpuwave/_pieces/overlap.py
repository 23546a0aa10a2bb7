"""Find out whether `out` shares its storage with an input, through whatever wraps either of them."""

import gc
import os
from contextlib import suppress
from dataclasses import replace
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.stride_tricks import as_strided

from gpuwave._engines import engine_for
from gpuwave._engines.select import is_lazy, lives_on_host
from gpuwave._pieces.source import Source
from gpuwave._types import Array

_MEMORY = "memory"
# Limits to the search in a wrapper's attributes. xarray keeps an unloaded Zarr array several levels down.
_MOST_LEVELS = 16
_MOST_OBJECTS = 100_000


class _Extent(NamedTuple):
    """A range of bytes in memory or in a file, or the whole of a Zarr array or an HDF5 dataset."""

    storage: Any
    start: int = 0
    stop: int = 1

    def meets(self, other: "_Extent") -> bool:
        """Whether the two have a byte in common."""
        return self.start < other.stop and other.start < self.stop and self.storage == other.storage


def without_overlap(source: Source, out: Any, bounded: bool) -> Source:
    """The source, with a copy of each array that `out` overlaps, since tiles read their neighbours' samples.

    If memory is `bounded`, or that array is in a store, overlap is an error.
    """
    if out is None:
        return source
    copies = {}
    for name, array in vars(source).items():
        if array is None or not _overlaps(array, out):
            continue
        if bounded or is_lazy(array) or any(map(_is_dataset, _holders(array))):
            raise ValueError(
                f"out overlaps {name}, which tiles would overwrite while they read them; pass another array"
            )
        with (home := engine_for(array)).device_context():
            copies[name] = home.xp.asarray(array[(slice(None),) * len(array.shape)], copy=True)
    return replace(source, **copies)


def _overlaps(array: Array, out: Any) -> bool:
    """Whether writing to `out` may change what is read from `array`."""
    if array is out:
        return True
    if lives_on_host(array) != lives_on_host(out):
        return False
    if not lives_on_host(array):
        xp = engine_for(array).xp
        return hasattr(xp, "may_share_memory") and bool(xp.may_share_memory(array, out))
    written = _extents(out)
    return any(read.meets(extent) for read in _extents(array) for extent in written)


def _extents(array: Any) -> list[_Extent]:
    """Where the samples of an array on the host are kept."""
    extents = []
    for holder in _holders(array):
        if isinstance(holder, np.ndarray):
            extents += [_Extent(_MEMORY, *byte_bounds(holder)), *_mapped_extents(holder)]
        else:
            extents.append(_Extent(_dataset_identity(holder)))
    return extents


def _holders(array: Any) -> list[Any]:
    """The NumPy arrays, Zarr arrays and HDF5 datasets that an array reads from or writes to."""
    if isinstance(array, np.ndarray) or _is_dataset(array):
        return [array]
    if is_lazy(array):
        layers = (layer for name, layer in array.dask.layers.items() if name.startswith("original-"))
        wrapped = [leaf for layer in layers for leaf in layer.values() if hasattr(leaf, "shape")]
    else:
        array = getattr(array, "variable", array)  # xarray's coordinates are often shared, and are not written to.
        view = _view_behind(array)
        wrapped = _nearest_arrays(array) if view is None else [view]
    return [holder for inner in wrapped for holder in _holders(inner)]


def _view_behind(wrapper: Any) -> np.ndarray | None:
    """The view of which a wrapper hands out parts, judging by two opposite corners; None if it hands out copies."""
    first_corner = tuple(slice(0, 2) for _ in wrapper.shape)
    last_corner = tuple(slice(max(length - 2, 0), length) for length in wrapper.shape)
    with suppress(Exception):  # An output need not be readable.
        first = np.asarray(wrapper[first_corner])
        last = np.asarray(wrapper[last_corner])
        whole = as_strided(first, wrapper.shape, first.strides, writeable=False)
        if byte_bounds(whole[last_corner]) == byte_bounds(last):
            return whole
    return None


def _nearest_arrays(wrapper: Any) -> list[Any]:
    """The arrays of at least a plane's size that lie least deep in a wrapper's attributes."""
    plane_size = prod(wrapper.shape[-2:])
    seen = {id(wrapper)}
    level = [wrapper]
    for _ in range(_MOST_LEVELS):
        unseen = {id(x): x for x in gc.get_referents(*level) if id(x) not in seen}
        seen.update(unseen)
        level = [x for x in unseen.values() if not callable(x) and not isinstance(x, ModuleType)]
        arrays = [x for x in level if isinstance(x, np.ndarray) or _is_dataset(x) or is_lazy(x)]
        large = [x for x in arrays if prod(x.shape) >= plane_size]
        if large or len(seen) > _MOST_OBJECTS:
            return large
    return []


def _mapped_extents(view: np.ndarray) -> list[_Extent]:
    """The part of a file that a view shows, if it is one of a memory map; else nothing."""
    mapped = None
    owner: Any = view
    while owner is not None:  # Only the last map in the chain starts at its own `offset`.
        mapped = owner if isinstance(owner, np.memmap) else mapped
        owner = getattr(owner, "base", None)
    if mapped is None or not mapped.filename or not os.path.exists(mapped.filename):
        return []
    shift = mapped.offset - byte_bounds(mapped)[0]
    start, stop = byte_bounds(view)
    return [_Extent(_file_identity(mapped.filename), start + shift, stop + shift)]


def _is_dataset(candidate: Any) -> bool:
    """Whether it is a Zarr array or an HDF5 dataset. Only its class is asked, which runs no wrapper's code."""
    kind = type(candidate)
    is_in_store = hasattr(kind, "store_path") or (hasattr(kind, "id") and hasattr(kind, "file"))
    return is_in_store and hasattr(kind, "shape")


def _dataset_identity(array: Any) -> Any:
    """What identifies a Zarr array or an HDF5 dataset, under any spelling of its path."""
    if not hasattr(array, "store_path"):
        return array.id  # HDF5 compares the objects that these stand for, whichever way their file was opened.
    store = array.store_path.store
    inside = array.store_path.path
    on_disk = getattr(store, "root", None) or getattr(store, "path", None)
    if on_disk is not None and os.path.exists(on_disk):
        folder = os.path.join(on_disk, inside)
        return _file_identity(folder) if os.path.exists(folder) else (_file_identity(on_disk), inside)
    return id(store._store_dict) if hasattr(store, "_store_dict") else str(store), inside


def _file_identity(path: Any) -> tuple[int, int]:
    """The device and the inode, which are the same under every name of a file."""
    status = os.stat(path)
    return status.st_dev, status.st_ino
