"""Netpbm's PBM, PGM and PPM. They are read only.

Pillow stretches their values to 255 or 65,535 and cuts colour to 8 bits, which would change a camera's counts.
"""

import re
from math import prod
from pathlib import Path

import numpy as np

from gpuwave._files import pictures
from gpuwave._files.limits import check_claim, check_fits
from gpuwave._files.png import picture
from gpuwave._files.volume import Volume

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d++)"  # after white space and comments
_HEADER = re.compile(rb"P([2356])" + 3 * _NUMBER + rb"(?:#[^\r\n]*+)?\s")  # the kind, width, height and largest value


def open_volume(path: Path) -> Volume:
    """Read a picture with the values that it stores, be they text or binary."""
    check_fits((path.stat().st_size,), np.uint16)
    content = path.read_bytes()
    if content.startswith((b"P1", b"P4")):  # Black and white.
        return pictures.open_volume(path)
    header = _HEADER.match(content)
    if header is None:
        raise ValueError("it is truncated or damaged: it has no header of a PBM, PGM or PPM file")
    kind, width, height, largest = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype = np.dtype(np.uint8 if largest < 256 else np.uint16)
    samples = content[header.end() :]
    check_claim(shape, dtype, holds=len(samples))
    if kind in (2, 3):
        values = np.array(re.sub(rb"#[^\r\n]*", b"", samples).split()[: prod(shape)], dtype)
    else:
        values = np.frombuffer(samples, dtype.newbyteorder(">"), prod(shape)).astype(dtype)
    return picture(values.reshape(shape))
