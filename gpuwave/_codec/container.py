"""The header and the checksum of a .gwz file. docs/gwz-format.md gives the layout; the tuples here are part of it."""

import zlib
from dataclasses import dataclass
from math import prod

import numpy as np

from gpuwave._codec.stream import Damaged, Reader, Writer
from gpuwave._types import Shape

MAGIC = b"\x89GWZ"
VERSION = 1
MAX_SAMPLES = 1 << 28  # by default, so that a small file cannot claim more than a gigabyte of single-precision floats
MAX_RANK = 6
CHECKSUM_BYTES = 4  # CRC-32
METHODS = ("auto", "mdlq")
TYPES = (
    "bool",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "float16",
    "float32",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float64",
)
UNITS = (None, "m", "cm", "mm", "um", "nm")
ITEM, SPATIAL, CHANNEL = range(3)  # the roles of axes


@dataclass(frozen=True, eq=False)
class Header:
    """What a .gwz file says of its data."""

    method: str
    source_type: str
    shape: Shape
    roles: tuple[int, ...]  # of each axis
    spacing: tuple[float, ...] | None  # of the spatial axes
    unit: str | None
    affine: np.ndarray | None

    @property
    def dtype(self) -> np.dtype:
        """The type that decoding gives, which is the one that `denoise` would."""
        return np.dtype(np.float32 if TYPES.index(self.source_type) <= TYPES.index("float32") else np.float64)

    @property
    def channel_axis(self) -> int | None:
        """The axis of the channels, if there is one."""
        return next(iter(self.axes(CHANNEL)), None)

    def axes(self, role: int) -> tuple[int, ...]:
        """The axes that have a role: ITEM, SPATIAL or CHANNEL."""
        return tuple(axis for axis, axis_role in enumerate(self.roles) if axis_role == role)


def begin(header: Header) -> Writer:
    """The start of a file, up to the end of its header."""
    out = Writer(MAGIC)
    out.counts(VERSION, METHODS.index(header.method), TYPES.index(header.source_type), len(header.shape))
    out.counts(*header.shape, *header.roles)
    out.counts((header.spacing is not None) + 2 * (header.affine is not None), UNITS.index(header.unit))
    out.real("d", *(header.spacing or ()), *(() if header.affine is None else header.affine[:3].flat))
    return out


def sealed(content: bytes | bytearray) -> bytes:
    """A file's content, with its checksum."""
    return bytes(content) + zlib.crc32(content).to_bytes(CHECKSUM_BYTES, "little")


def opened(blob: bytes, max_samples: int) -> tuple[Header, Reader]:
    """A file's checked header, and a reader at what follows it. Nothing of the claimed size has been allocated yet."""
    if blob[:4] != MAGIC:
        raise ValueError("these are not .gwz data, which start with the bytes \\x89GWZ; pass what compress returned")
    if len(blob) > 4 and blob[4] != VERSION:
        raise ValueError(
            f"the .gwz data have unknown format version {blob[4]}; this gpuwave reads version {VERSION}, so upgrade it"
        )
    if zlib.crc32(memoryview(blob)[:-CHECKSUM_BYTES]) != int.from_bytes(blob[-CHECKSUM_BYTES:], "little"):
        raise Damaged("the checksum is wrong, so they were cut short or altered")
    data = Reader(memoryview(blob)[len(MAGIC) + 1 : -CHECKSUM_BYTES])
    method = METHODS[data.count(len(METHODS) - 1)]
    source_type = TYPES[data.count(len(TYPES) - 1)]
    shape = tuple(data.count(least=1) for _ in range(data.count(MAX_RANK, least=1)))
    if prod(shape) > max_samples:
        raise ValueError(
            f"the .gwz data claim shape {shape}, past the limit of {max_samples} samples; "
            "raise max_samples (--max-samples) if that is right"
        )
    roles = tuple(data.count(CHANNEL) for _ in shape)
    if SPATIAL not in roles or roles.count(CHANNEL) > 1:
        raise Damaged("the axes make no sense")
    flags = data.count(3)
    unit = UNITS[data.count(len(UNITS) - 1)]
    spacing = tuple(data.real("d", 1e-300) for _ in range(roles.count(SPATIAL))) if flags & 1 else None
    affine = np.reshape([*(data.real("d") for _ in range(12)), 0, 0, 0, 1], (4, 4)) if flags & 2 else None
    return Header(method, source_type, shape, roles, spacing, unit, affine), data
