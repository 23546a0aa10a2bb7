"""JPEG 2000, at its full depth. It is read only."""

import logging
import struct
from pathlib import Path

import imagecodecs
import numpy as np

from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.logs import captured
from gpuwave._files.png import picture
from gpuwave._files.volume import Volume

_CODESTREAM = b"\xff\x4f\xff\x51"  # the markers SOC and SIZ
_SIZES = struct.Struct(">8x4I16xH")  # from there: the far corner and the near one, and the number of components


def open_volume(path: Path) -> Volume:
    """Read a JP2 file or a bare codestream. More than four components are separate items."""
    content = path.read_bytes()
    right, bottom, left, top, components = _SIZES.unpack_from(content, max(content.find(_CODESTREAM), 0))
    shape = bottom - top, right - left, components
    check_claim(shape, np.uint8, plane=shape[0] * shape[1])
    check_fits(shape, np.int64)  # The decoder holds 32 bits for each sample, beside the result.
    with captured(logging.getLogger("imagecodecs")):
        data = imagecodecs.jpeg2k_decode(content, planar=components > 4)
    return Volume(data, axes=(1, 2)) if components > 4 else picture(data)
