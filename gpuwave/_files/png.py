"""PNG, at its full depth."""

import logging
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np

from gpuwave._files.checked import new_file
from gpuwave._files.geometry import nearest_type
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.ownership import SOFTWARE
from gpuwave._files.volume import Volume, alpha_mask
from gpuwave._types import DType

_AFTER_HEADER = 33  # the signature and the IHDR chunk


def open_volume(path: Path) -> Volume:
    """Read a PNG file."""
    import imagecodecs

    content = path.read_bytes()
    width, height, depth = struct.unpack_from(">IIB", content, 16)
    check_claim(
        (height, width),
        np.uint8,
        holds=len(content) * DEFLATE_RATIO * 8 // max(depth, 1),
        plane=height * width,
    )
    check_fits((height, width, 4), np.uint16)
    with captured(logging.getLogger("imagecodecs")):
        return picture(imagecodecs.png_decode(content))


def picture(data: np.ndarray) -> Volume:
    """The volume for (rows, columns) or (rows, columns, channels) pixels. An alpha channel is masked out."""
    if data.ndim == 2:
        return Volume(data)
    return Volume(data, mask=alpha_mask(data.shape, 2, 3 if data.shape[2] > 2 else 1), channel_axis=2)


def check(volume: Volume, suffix: str) -> None:
    """Raise ValueError unless the volume is one real picture, with any colour last."""
    shape = volume.data.shape
    channel = volume.channel_axis
    colour_last = channel is None or (channel == len(shape) - 1 and shape[channel] <= 4)
    if not colour_last or len(shape) - (channel is not None) != 2 or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"PNG holds one real 2-D picture, not data of shape {tuple(shape)}; write .tif, .nii or .npy")


def stored_type(volume: Volume, asked: np.dtype | None) -> DType:
    """The type to store: that `asked` for, or the source's depth, or for floats the least that holds them."""
    if asked is not None:
        return nearest_type(volume, asked, "u1 u2", "PNG")
    stored = np.dtype(volume.metadata.get("stored_type", volume.data.dtype))
    if stored.kind in "biu":
        return np.uint8 if stored.itemsize == 1 else np.uint16
    largest = np.nanmax(volume.data[...], initial=0)
    if largest <= 2:
        warnings.warn(
            "PNG holds whole numbers, and these values are all near 0 or 1; write .tif to keep them",
            stacklevel=4,
        )
    return np.uint8 if largest < 255.5 else np.uint16


def write(path: Path, volume: Volume, suffix: str) -> None:
    """Write a PNG file, with a text chunk that marks it as ours."""
    import imagecodecs

    content = imagecodecs.png_encode(np.ascontiguousarray(volume.data[...]))
    text = b"Software\0" + volume.metadata.get("software", SOFTWARE).encode()
    chunk = struct.pack(">I", len(text)) + b"tEXt" + text + struct.pack(">I", zlib.crc32(b"tEXt" + text))
    with new_file(path) as file:
        file.write(content[:_AFTER_HEADER] + chunk + content[_AFTER_HEADER:])
