"""ITK's MetaImage, with its header attached or not."""

import re
import zlib
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._files import detached, geometry
from gpuwave._files.checked import new_file
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.stored import RawFile, each_plane
from gpuwave._files.units import short_unit
from gpuwave._files.volume import INTERVAL, Volume, alpha_mask, extras
from gpuwave._types import Array, Shape

_FIELDS = "the MetaImage header's own fields"
_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
# Fields under each of their names, the one that wins first.
_SPACING = "ElementSpacing", "ElementSize"
_ORIGIN = "Origin", "Offset", "Position"
_DIRECTIONS = "TransformMatrix", "Rotation", "Orientation"
_BYTE_ORDER = "BinaryDataByteOrderMSB", "ElementByteOrderMSB"
# The fields that describe the stored samples, and so are not copied from a source.
_OF_THE_LAYOUT = {*_SPACING, *_ORIGIN, *_DIRECTIONS, *_BYTE_ORDER} | set(
    """ObjectType NDims DimSize ElementType ElementNumberOfChannels BinaryData CompressedData CompressedDataSize
    HeaderSize ElementMin ElementMax ElementNBits CenterOfRotation AnatomicalOrientation DistanceUnits""".split()  # noqa: SIM905
)
_LINE = re.compile(rb"([^=:]+)[=:][=:\s]*(.*)")  # MetaIO ends a key at either sign.
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32


@dataclass(frozen=True)
class _Header:
    """A header's fields, as Latin-1 so that every byte is kept, and where its samples are."""

    fields: dict[str, str]
    files: list[Path]
    start: int  # of the samples in those files, unless a field says otherwise

    def text(self, *names: str) -> str:
        """The first of these fields that is there; empty if none is."""
        return next((self.fields[name] for name in names if self.fields.get(name)), "")

    def is_set(self, *names: str) -> bool:
        """A field that is true or false."""
        return self.text(*names).startswith(("T", "t", "1"))

    def numbers(self, names: tuple[str, ...], default: np.ndarray) -> np.ndarray:
        """A field of numbers, shaped like its `default`."""
        words = self.text(*names).replace(",", ".").split()
        return np.array(words[: default.size], float).reshape(default.shape) if words else default


def _header(path: Path) -> _Header:
    """Read a header, which ends with the field that names the samples' file."""
    fields: dict[str, str] = {}
    with path.open("rb") as file:
        lines = detached.header_lines(file)
        for match in filter(None, map(_LINE.match, lines)):
            key, value = map(bytes.strip, match.groups())
            if key != b"ElementDataFile":
                fields[key.decode("latin-1")] = value.decode("latin-1")
            elif not fields.get("DimSize"):
                break
            elif value.upper() == b"LOCAL":
                return _Header(fields, [path], file.tell())
            else:
                slices = max(int(fields["DimSize"].split()[-1]), 1)
                return _Header(fields, detached.data_files(path, value, lines, slices), 0)
    raise ValueError("it is truncated or damaged: its header does not end")


def companions(path: Path) -> list[Path]:
    """The files that hold a header's samples."""
    return _header(path).files


def _samples(header: _Header, shape: Shape) -> Array:
    """The samples, of that `shape`. They stay on disk if they lie plainly in one file."""
    type_name = header.text("ElementType").removeprefix("MET_").removesuffix("_ARRAY")
    if type_name not in _TYPES:
        raise ValueError(f"its ElementType {header.text('ElementType')!r} is no type of numbers")
    dtype = np.dtype((">" if header.is_set(*_BYTE_ORDER) else "<") + _TYPES[type_name])
    is_compressed = header.is_set("CompressedData")
    is_text = "BinaryData" in header.fields and not header.is_set("BinaryData")
    size = sum(file.stat().st_size - header.start for file in header.files)
    check_claim(shape, np.uint8 if is_text else dtype, holds=size * (DEFLATE_RATIO if is_compressed else 1))
    count, left_over = divmod(prod(shape), len(header.files))
    if left_over:
        raise ValueError(f"its header names {len(header.files)} files, which cannot share shape {shape}")
    if len(header.files) == 1 and not (is_compressed or is_text):
        start = _start_in(header.files[0], header, count * dtype.itemsize)
        check_claim(shape, dtype, holds=header.files[0].stat().st_size - start)
        return RawFile(header.files[0], shape, dtype, start)
    check_fits(shape, np.float64)
    data = np.empty((len(header.files), count), dtype.newbyteorder("="))
    for part, file in zip(data, header.files, strict=True):
        content = file.read_bytes()[_start_in(file, header, part.nbytes) :]
        if is_compressed:
            content = zlib.decompressobj(_ZLIB_OR_GZIP).decompress(content, part.nbytes)
        if is_text:
            values = np.array(content.split(), float)
        else:
            values = np.frombuffer(content, dtype, len(content) // dtype.itemsize)
        if len(values) < count:
            raise ValueError(f"it is truncated or damaged: the samples in {file.name} end too soon")
        part[:] = values[:count]
    return data.reshape(shape)


def _start_in(file: Path, header: _Header, size: int) -> int:
    """The byte of a file at which its samples start. A HeaderSize of -1 puts their `size` bytes at its end."""
    skipped = int(header.text("HeaderSize") or 0)
    if skipped >= 0 or header.is_set("CompressedData"):
        return max(skipped, 0) or header.start
    return max(file.stat().st_size - size, header.start)


def open_volume(path: Path) -> Volume:
    """Open a MetaImage. The header lists the fastest axis first, and a fourth is time."""
    header = _header(path)
    lengths = [int(word) for word in header.text("DimSize").split()]
    dimension = int(header.text("NDims") or len(lengths))
    if not 1 <= dimension <= len(lengths):
        raise ValueError(f"its header has {dimension} axes, but the sizes of {len(lengths)}")
    channels = int(header.text("ElementNumberOfChannels") or 1)
    shape = tuple(lengths[:dimension][::-1])
    data = _samples(header, shape if channels == 1 else (*shape, channels))

    spacing = header.numbers(_SPACING, np.ones(dimension))
    origin = header.numbers(_ORIGIN, np.zeros(dimension))
    rank = min(dimension, 3)
    steps = (header.numbers(_DIRECTIONS, np.eye(dimension)) * spacing[:, None])[:rank, :rank]
    affine = geometry.LPS_TO_RAS @ geometry.affine_of(steps, origin[:rank])
    # ITK writes a step of 1 where it knows none.
    interval = float(spacing[3]) if dimension > 3 and spacing[3] != 1 and spacing[3] > 0 else None
    fields = {key: value for key, value in header.fields.items() if key not in _OF_THE_LAYOUT}
    fields = {key: value for key, value in fields.items() if not key.startswith("ITK_") and value != "MET_MOD_UNKNOWN"}
    metadata = {
        "metaimage_fields": fields,
        "has_components": channels > 1,
        "interval": interval,
        "first_time": float(origin[3]) if dimension > 3 else 0,
        "extras": [_FIELDS] * bool(fields) + extras(interval=interval),
    }
    colour = dimension if channels in (3, 4) and data.dtype == np.uint8 else None
    return Volume(
        data,
        geometry.spacing_of(affine, rank),
        None if colour is None else alpha_mask(data.shape, colour, 3),
        metadata,
        axes=tuple(range(dimension - rank, dimension)),
        channel_axis=colour,
        unit=short_unit(header.text("DistanceUnits").encode("latin-1")) or "mm",
        affine=affine,
    )


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless MetaImage can hold the volume."""
    if not 2 <= len(volume.axes) <= len(volume.data.shape) <= 4 or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"MetaImage holds real data of two to four axes, not of shape {volume.data.shape}; write .nii")


def stored_type(volume: Volume, asked: np.dtype | None) -> np.dtype:
    """The type to store: that `asked` for, or bytes for 8-bit colour, or else the narrowest that holds the data."""
    return geometry.nearest_type(volume, asked or geometry.colour_type(volume), geometry.REAL_TYPES, "MetaImage")


def kept(volume: Volume, suffix: str) -> set[str]:
    """The source's extras that MetaImage carries over."""
    has_time_axis = len(volume.data.shape) - _has_components(volume) > 3
    return {_FIELDS, INTERVAL} if has_time_axis else {_FIELDS}


def _has_components(volume: Volume) -> bool:
    """Whether an axis is stored within each sample: that of colour, or the only one beside a plane's."""
    has_items = len(volume.data.shape) > len(volume.axes)
    is_within = len(volume.axes) == 2 or volume.metadata.get("has_components", False)
    return volume.channel_axis is not None or (has_items and is_within)


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a .mha file, with the volume's geometry in millimetres."""
    data = geometry.space_last(volume)
    has_components = _has_components(volume)
    if has_components and volume.channel_axis is None:
        data = np.moveaxis(data, 0, -1)
    lengths = data.shape[: data.ndim - has_components][::-1]
    fields = {
        "ObjectType": "Image",
        "NDims": len(lengths),
        "BinaryData": "True",
        "BinaryDataByteOrderMSB": "False",
        "CompressedData": "False",
        **_placement_fields(volume, len(lengths)),
        **volume.metadata.get("metaimage_fields", {}),
        "DimSize": lengths,
        **({"ElementNumberOfChannels": data.shape[-1]} if has_components else {}),
        "ElementType": "MET_" + next(name for name, code in _TYPES.items() if code == data.dtype.str[1:]),
        "ElementDataFile": "LOCAL",
    }
    lines = (f"{key} = {' '.join(map(str, np.ravel(value).tolist()))}\n" for key, value in fields.items())
    with new_file(path) as file:
        file.write("".join(lines).encode("latin-1"))
        for plane in each_plane(data, 2 + has_components):
            file.write(plane.astype(plane.dtype.newbyteorder("<")).tobytes())


def _placement_fields(volume: Volume, dimension: int) -> dict[str, Any]:
    """The fields that place an image of that many axes in space and time."""
    rank = min(len(volume.axes), 3)
    affine = geometry.affine_in_lps(volume, "mm")
    steps = np.eye(dimension)
    steps[:rank, :rank] = affine[:rank, :rank].T
    if rank == 2 and affine[2, :2].any():  # A plane of its own cannot be tilted.
        steps[:2, :2] = np.diag(np.linalg.norm(affine[:3, :2], axis=0))
    origin = np.zeros(dimension)
    origin[:rank] = affine[:rank, 3]
    if dimension > 3:
        steps[3, 3] = volume.metadata.get("interval") or 1
        origin[3] = volume.metadata.get("first_time", 0)
    spacing = np.linalg.norm(steps, axis=1)
    return {"TransformMatrix": steps / spacing[:, None], "Offset": origin, "ElementSpacing": spacing}
