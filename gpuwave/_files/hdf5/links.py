"""Follow HDF5's links by hand. The library would leave the file's folder, and reads what is missing as zeros."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from gpuwave._files.images import beside

_DEEPEST = 64  # groups within groups
_MOST_HOPS = 16  # links that lead to links; it is the library's own limit


class BrokenLink(ValueError):
    """A link that is not followed. `file` is the other file that it names, if that is the cause."""

    def __init__(self, message: str, file: Path | None = None) -> None:
        super().__init__(message)
        self.file = file


def as_bytes(name: str | bytes) -> bytes:
    """A name as HDF5 stores it."""
    return name.encode(errors="surrogateescape") if isinstance(name, str) else name


def as_name(name: str | bytes) -> str:
    """A stored name as text, from which `as_bytes` gives it back whatever its encoding."""
    return name.decode(errors="surrogateescape") if isinstance(name, bytes) else name


def file_of(node: Any) -> Path:
    """The file in which a group or a dataset is stored."""
    return Path(node.file.filename)


def identity_of(node: Any) -> tuple[str, Any]:
    """What is the same for an object under all its names: its file, and its address there."""
    return os.path.realpath(node.file.filename), h5py.h5g.get_objinfo(node.id).objno


def tracks_order(group: h5py.Group) -> bool:
    """Whether a group lists its members in the order in which they were made, as netCDF needs."""
    return bool(group.id.get_create_plist().get_link_creation_order())


def link_at(group: h5py.Group, name: str | bytes) -> Any:
    """The hard, soft or external link of that name, which may be in any encoding; None if there is none."""
    encoded = as_bytes(name)
    links = group.id.links
    if not links.exists(encoded):
        return None
    kind = links.get_info(encoded).type
    if kind == h5py.h5l.TYPE_SOFT:
        return h5py.SoftLink(as_name(links.get_val(encoded)))
    if kind == h5py.h5l.TYPE_EXTERNAL:
        return h5py.ExternalLink(*map(as_name, links.get_val(encoded)))
    return h5py.HardLink()


class Container:
    """An open HDF5 file, and the way to what it links to. `named` gathers the other files that it has met."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.abspath(path.parent.resolve() / path.name))
        self.root = h5py.File(self.path)
        self.named: set[Path] = set()

    def __enter__(self) -> "Container":
        return self

    def __exit__(self, *error: object) -> None:
        self.root.close()

    def get(self, name: str, start: Any = None, hops: int = 0) -> Any:
        """The object at a path, from the root or from the group `start`. Raises BrokenLink if it is out of reach."""
        if hops > _MOST_HOPS:
            raise BrokenLink(f"{name} lies behind more links than the limit of {_MOST_HOPS}")
        node = self.root if start is None else start
        node = node.file["/"] if name.startswith("/") else node
        for part in (part for part in name.split("/") if part not in ("", ".")):
            link = link_at(node, part) if isinstance(node, h5py.Group) else None
            if link is None:
                home = file_of(node)
                raise BrokenLink(f"{home.name} has no {name}", None if home == self.path else home)
            if isinstance(link, h5py.SoftLink):
                node = self.get(link.path, node, hops + 1)
            elif isinstance(link, h5py.ExternalLink):
                node = self.get(link.path, self._linked_root(node, link.filename), hops + 1)
            else:
                node = node[as_bytes(part)]
        return node

    def find(self, name: str, start: Any = None) -> Any:
        """`get`, or None if nothing has that name. A missing file still raises BrokenLink."""
        try:
            return self.get(name, start)
        except BrokenLink as error:
            if error.file is None:
                return None
            raise

    def linked_file(self, holder: Any, name: str) -> Path:
        """The file that an object names, checked to be there and within the folder.

        As in the library, a whole path that leads nowhere stands for the file of that name beside the object's.
        """
        has_moved = os.path.isabs(name) and not os.path.lexists(name)
        path = file_of(holder).parent / (os.path.basename(name) if has_moved else name)
        self.named.add(path)
        try:
            beside(self.path, path.resolve() if os.path.isabs(name) and not has_moved else path)
        except ValueError:
            raise BrokenLink(f"it links to {name}, outside its own folder; put the files together", path) from None
        if not path.is_file():
            raise BrokenLink(f"it links to {name}, which is missing", path)
        return path

    def _linked_root(self, holder: Any, name: str) -> h5py.File:
        """Open the file that an object names. It closes with the last of its objects."""
        path = self.linked_file(holder, name)
        try:
            return h5py.File(path)
        except OSError as error:
            raise BrokenLink(f"it links to {name}, which is truncated or damaged", path) from error

    def parts_of(self, dataset: h5py.Dataset, seen: set | None = None, hops: int = 0) -> Iterator[h5py.Dataset]:
        """A dataset, and all that a virtual one draws on. Raises BrokenLink if any of its samples are missing."""
        seen = set() if seen is None else seen
        seen.add(identity_of(dataset))
        yield dataset
        self.raw_files(dataset)
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            root = dataset.file if source.file_name == "." else self._linked_root(dataset, source.file_name)
            part = self.get(source.dset_name, root, hops + 1)
            if part == dataset or not _covers(part, source):
                message = f"{source.dset_name} in {file_of(part).name} lacks samples that {dataset.name} takes from it"
                raise BrokenLink(message, file_of(part))
            if identity_of(part) not in seen:
                yield from self.parts_of(part, seen, hops + 1)

    def raw_files(self, dataset: h5py.Dataset) -> list[Path]:
        """The plain files in which a dataset keeps its samples, if it does, checked to be long enough."""
        paths = []
        remaining = dataset.nbytes if dataset.external else 0
        for name, offset, size in dataset.external or ():
            path = self.linked_file(dataset, name)
            taken = min(size, remaining)
            remaining -= taken
            if taken and path.stat().st_size < offset + taken:
                raise BrokenLink(f"it links to {name}, which is truncated", path)
            paths.append(path)
        return paths

    def walk(self, group: Any = None, prefix: str = "", seen: set | None = None) -> Iterator[tuple[str, Any]]:
        """Each name below the root with its object, or with its BrokenLink. No group is entered twice."""
        group = self.root if group is None else group
        seen = {identity_of(group)} if seen is None else seen
        if prefix.count("/") > _DEEPEST:
            raise ValueError(f"its groups are nested past the limit of {_DEEPEST}")
        for name in map(as_name, group):
            try:
                node = self.get(name, group)
            except BrokenLink as error:
                node = error.with_traceback(None)
            yield f"{prefix}/{name}", node
            if isinstance(node, h5py.Group) and identity_of(node) not in seen:
                seen.add(identity_of(node))
                yield from self.walk(node, f"{prefix}/{name}", seen)


def _covers(part: Any, source: Any) -> bool:
    """Whether an object has all the samples that a virtual dataset's mapping takes from it."""
    if not isinstance(part, h5py.Dataset):
        return False
    with suppress(RuntimeError, ValueError):  # A selection without an end has neither a size nor bounds.
        if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return part.size >= source.vspace.get_select_npoints()
        _, last = source.src_space.get_select_bounds()
        return len(last) == part.ndim and all(index < length for index, length in zip(last, part.shape, strict=True))
    return True
