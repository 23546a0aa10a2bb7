"""The header and the checksum."""

import zlib
from dataclasses import dataclass
from math import prod

import numpy as np

from gpuwave._codec.stream import Damaged, Reader, Writer
from gpuwave._types import Shape

MAGIC, VERSION = b"\x89GWZ", 1
MAX_SAMPLES, MAX_RANK = 1 << 28, 6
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
ITEM, SPATIAL, CHANNEL = range(3)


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
        """What decoding gives: what `denoise` would."""
        return np.dtype(np.float32 if TYPES.index(self.source_type) <= TYPES.index("float32") else np.float64)

    @property
    def channel_axis(self) -> int | None:
        return next(iter(self.axes(CHANNEL)), None)

    def axes(self, role: int) -> tuple[int, ...]:
        return tuple(axis for axis, own in enumerate(self.roles) if own == role)


def begin(header: Header) -> Writer:
    out = Writer(MAGIC)
    out.counts(VERSION, METHODS.index(header.method), TYPES.index(header.source_type), len(header.shape))
    out.counts(*header.shape, *header.roles)
    out.counts((header.spacing is not None) + 2 * (header.affine is not None), UNITS.index(header.unit))
    out.real("d", *(header.spacing or ()), *(() if header.affine is None else header.affine[:3].flat))
    return out


def sealed(content: bytes | bytearray) -> bytes:
    return bytes(content) + zlib.crc32(content).to_bytes(4, "little")


def opened(blob: bytes, max_samples: int) -> tuple[Header, Reader]:
    """The header, and a reader at what follows it. Nothing of the claimed size has been allocated yet."""
    if blob[:4] != MAGIC:
        raise ValueError("these are not .gwz data, which start with the bytes \\x89GWZ; pass what compress returned")
    if len(blob) > 4 and blob[4] != VERSION:
        raise ValueError(
            f"the .gwz data have unknown format version {blob[4]}; this gpuwave reads version {VERSION}, so upgrade it"
        )
    if zlib.crc32(memoryview(blob)[:-4]) != int.from_bytes(blob[-4:], "little"):
        raise Damaged("the checksum is wrong, so they were cut short or altered")
    data = Reader(memoryview(blob)[5:-4])
    method, source_type = METHODS[data.count(len(METHODS) - 1)], TYPES[data.count(len(TYPES) - 1)]
    shape = tuple(data.count(least=1) for _ in range(data.count(MAX_RANK, least=1)))
    if prod(shape) > max_samples:
        raise ValueError(
            f"the .gwz data claim shape {shape}, past the limit of {max_samples} samples; "
            "raise max_samples (--max-samples) if that is right"
        )
    roles = tuple(data.count(CHANNEL) for _ in shape)
    if SPATIAL not in roles or roles.count(CHANNEL) > 1:
        raise Damaged("the axes make no sense")
    flags, unit = data.count(3), UNITS[data.count(len(UNITS) - 1)]
    spacing = tuple(data.real("d", 1e-300) for _ in range(roles.count(SPATIAL))) if flags & 1 else None
    affine = np.reshape([*(data.real("d") for _ in range(12)), 0, 0, 0, 1], (4, 4)) if flags & 2 else None
    return Header(method, source_type, shape, roles, spacing, unit, affine), data
