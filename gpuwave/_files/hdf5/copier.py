"""Copy a whole HDF5 file into another, with some of its datasets replaced.

What it reaches in other files is copied in, so that the result is whole wherever it lies. References, and with them
dimension scales, lead to the copies.
"""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpuwave._files.hdf5.datasets import StoredDataset, number_type
from gpuwave._files.hdf5.links import (
    BrokenLink,
    Container,
    as_bytes,
    as_name,
    file_of,
    identity_of,
    link_at,
    tracks_order,
)
from gpuwave._files.hdf5.output import Output
from gpuwave._files.limits import check_fits
from gpuwave._files.stored import copy

_REFERENCED = "referenced"  # the group for objects in linked files that only a reference leads to


class Copier:
    """Copies a `container` to an `output`. `replacements` are new datasets there, by the names of the old ones.

    These take over the old ones' attributes, but for those that they have already and those that are `stale`.
    """

    def __init__(
        self, container: Container, output: Output, replacements: dict[str, h5py.Dataset], stale: Collection[str] = ()
    ) -> None:
        self._container = container
        self._output = output
        self._stale = {name.encode() for name in stale}
        self._replacements = {identity_of(container.get(name)): new for name, new in replacements.items()}
        self._copies: dict[Any, Any] = {}  # by the identity of the original
        self._unfinished: list[tuple[Path, bytes, Any]] = []  # (file, name, copy): their attributes and references wait
        # These wait until their originals are closed, as `StoredDataset` must open them in its own way.
        self._unfilled: list[tuple[StoredDataset, h5py.Dataset]] = []

    def copy_all(self) -> None:
        """Copy the objects, and then what may refer to any of them."""
        root = self._container.root["/"]
        self._note(root, self._output.file["/"])
        self._copy_members(root, self._output.file["/"])
        while self._unfinished:
            self._finish(*self._unfinished.pop())
            self._output.check()
        for samples, new in self._unfilled:
            copy(samples, self._output.array(new))

    def _finish(self, path: Path, name: bytes, new: Any) -> None:
        """Give a copy the attributes of the object with this `name` in the file at `path`, and any references in it."""
        old = (self._container.root if path == self._container.path else h5py.File(path))[name]
        self._copy_attributes(old, new)
        if isinstance(old, h5py.Dataset) and old.id.get_type().detect_class(h5py.h5t.REFERENCE) and old.size:
            check_fits(old.shape, object)
            new[...] = self._redirected(old[...], old.file)

    def _note(self, old: Any, new: Any) -> None:
        """Record that an object has been copied. Its file need not stay open: a master file may have thousands."""
        self._copies[identity_of(old)] = new
        self._unfinished.append((file_of(old), h5py.h5i.get_name(old.id), new))

    def _copy_members(self, old: h5py.Group, new: h5py.Group) -> None:
        """Copy a group's members. Soft links within the first file stay as they are."""
        for name in map(as_bytes, old):
            link = link_at(old, name)
            if isinstance(link, h5py.SoftLink) and file_of(old) == self._container.path:
                new.id.links.create_soft(name, as_bytes(link.path))
                continue
            try:
                self._copy(self._container.get(as_name(name), old), new, name)
            except BrokenLink:
                _link_back(old, new, name)
            self._output.check()

    def _copy(self, old: Any, group: h5py.Group, name: bytes) -> None:
        """Put the copy of an object in a `group`, making it if this is the first of its names."""
        identity = identity_of(old)
        if identity in self._copies:
            h5py.h5o.link(self._copies[identity].id, group.id, name)
            return
        if isinstance(old, h5py.Group):
            new = group.create_group(None, track_order=tracks_order(old))
        elif identity in self._replacements:
            new = self._replacements[identity]
        elif isinstance(old, h5py.Dataset) and (old.is_virtual or old.external):
            new = self._gathered(old)
        else:
            old.file.copy(old, group, name, without_attrs=True)
            self._note(old, group[name])
            return
        h5py.h5o.link(new.id, group.id, name)
        self._note(old, new)
        if isinstance(old, h5py.Group):
            self._copy_members(old, new)

    def _gathered(self, old: h5py.Dataset) -> h5py.Dataset:
        """A dataset that will itself hold the samples that `old` has in other places."""
        samples = StoredDataset(self._container, old)
        fill = None if number_type(old) is None else old.fillvalue
        new = self._output.file.create_dataset(None, old.shape, old.dtype, fillvalue=fill)
        if old.size:
            self._unfilled.append((samples, new))
        return new

    def _copy_attributes(self, old: Any, new: Any) -> None:
        """Copy attributes with their own types and bytes, whatever their encoding."""
        is_replaced = identity_of(old) in self._replacements
        for name in map(as_bytes, old.attrs):
            if h5py.h5a.exists(new.id, name) or (is_replaced and name in self._stale):
                continue
            attribute = h5py.h5a.open(old.id, name)
            file_type = memory_type = attribute.get_type().copy()
            values = np.zeros(attribute.shape or (), f"V{file_type.get_size()}")
            if _has_pointers(attribute):
                values = np.zeros(attribute.shape or (), attribute.dtype)
                memory_type = h5py.h5t.py_create(attribute.dtype)
                if file_type.get_class() == h5py.h5t.VLEN:  # MATLAB's lists of single letters would come back empty.
                    file_type = h5py.h5t.py_create(attribute.dtype, logical=True)
            created = h5py.h5a.create(new.id, name, file_type, attribute.get_space())
            if attribute.shape is not None and values.size:
                attribute.read(values, mtype=memory_type)
                created.write(self._redirected(values, old.file), mtype=memory_type)

    def _redirected(self, values: Any, file: h5py.File) -> Any:
        """Values from a `file`, with every reference in them, at any depth, leading to the copy of its object."""
        if isinstance(values, h5py.Reference):
            return self._reference(values, file)
        if isinstance(values, np.ndarray) and values.dtype.hasobject:
            for field in values.dtype.names or ():
                self._redirected(values[field], file)
            for index in () if values.dtype.names else np.ndindex(values.shape):
                values[index] = self._redirected(values[index], file)
        return values

    def _reference(self, reference: Any, file: h5py.File) -> Any:
        """The reference to the copy of what one in a `file` leads to; a null one if that is nothing."""
        try:
            old = file[reference]
            if identity_of(old) not in self._copies and h5py.h5i.get_name(old.id):
                group = self._output.file.require_group(_REFERENCED)
                self._copy(old, group, str(len(group)).encode())
            new = self._copies[identity_of(old)]
        except (KeyError, ValueError):
            return type(reference)()
        if isinstance(reference, h5py.RegionReference):
            return h5py.h5r.create(new.id, b".", h5py.h5r.DATASET_REGION, h5py.h5r.get_region(reference, old.id))
        return new.ref


def _has_pointers(attribute: Any) -> bool:
    """Whether an attribute's values lie elsewhere in the file: references, and text or lists of any length."""
    try:
        return bool(attribute.dtype.hasobject)
    except TypeError:  # NumPy has no such type.
        return False


def _link_back(old: h5py.Group, new: h5py.Group, name: bytes) -> None:
    """Stand in for a member that is out of reach by a link to it, which leads wherever the original does."""
    inside = h5py.h5i.get_name(old.id).rstrip(b"/") + b"/" + name
    new.id.links.create_external(name, os.fsencode(file_of(old)), inside)
