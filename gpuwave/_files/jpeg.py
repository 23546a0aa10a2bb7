"""JPEG, turned upright. It is read only."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gpuwave._files.png import picture
from gpuwave._files.volume import Volume


def open_volume(path: Path) -> Volume:
    """Read a JPEG file as a grey or an RGB picture."""
    with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
        return picture(np.asarray(upright if upright.mode == "L" else upright.convert("RGB")))
