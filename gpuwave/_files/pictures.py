"""PNG, at its full depth, and JPEG."""

import logging
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np

from gpuwave._files.integers import Rounder
from gpuwave._files.limits import DEFLATE_RATIO, check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.volume import Volume, alpha_mask

_AFTER_HEADER = 33  # the signature and the IHDR chunk
PNG_MARK = b"tEXtSoftware\0gpuwave"


def open_png(path: Path) -> Volume:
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
        return _picture(imagecodecs.png_decode(content))


def open_jpeg(path: Path) -> Volume:
    from PIL import Image, ImageOps

    with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
        return _picture(np.asarray(upright if upright.mode == "L" else upright.convert("RGB")))


def _picture(data: np.ndarray) -> Volume:
    if data.ndim == 2:
        return Volume(data)
    return Volume(data, mask=alpha_mask(data.shape, 2, 3 if data.shape[2] > 2 else 1), channel_axis=2)


def check_png(volume: Volume, leading: int = 0) -> None:
    shape, channel = volume.data.shape, volume.channel_axis
    colour_last = channel is None or (channel == len(shape) - 1 and shape[channel] <= 4)
    if not colour_last or len(shape) - (channel is not None) != 2 + leading or np.dtype(volume.data.dtype).kind == "c":
        raise ValueError(f"PNG holds one real 2-D picture, not data of shape {tuple(shape)}; write .tif, .nii or .npy")


def png_type(volume: Volume) -> type:
    """The source's depth; for floats, the least that holds them."""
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


def write_png(path: Path, volume: Volume) -> None:
    with Rounder() as rounded:
        write_plane(path, rounded(np.asarray(volume.data[...]), png_type(volume)))


def write_plane(path: Path, plane: np.ndarray) -> None:
    import imagecodecs

    content = imagecodecs.png_encode(np.ascontiguousarray(plane))
    mark = struct.pack(">I", len(PNG_MARK) - 4) + PNG_MARK + struct.pack(">I", zlib.crc32(PNG_MARK))
    path.write_bytes(content[:_AFTER_HEADER] + mark + content[_AFTER_HEADER:])
