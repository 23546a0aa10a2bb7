"""JPEG, BMP and WebP through Pillow, turned upright. They are read only."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gpuwave._files.limits import check_fits
from gpuwave._files.png import picture
from gpuwave._files.volume import Volume


def open_volume(path: Path) -> Volume:
    """Read a file as a grey, an RGB or an RGBA picture."""
    with warnings.catch_warnings(action="ignore"), _opened(path) as image:
        if image.format == "WEBP" and getattr(image, "is_animated", False):
            raise ValueError("it is an animation; save its frames as PNG")
        check_fits((image.height, image.width, 4), np.uint8)
        upright = ImageOps.exif_transpose(image)
        return picture(np.asarray(upright.convert(_mode_for(upright))))


def _opened(path: Path) -> Image.Image:
    """Open a picture, with a plain error if it is past Pillow's limit of size."""
    try:
        return Image.open(path)
    except Image.DecompressionBombError as error:
        raise ValueError(f"its header claims a shape past Pillow's limit ({error})") from error


def _mode_for(image: Image.Image) -> str:
    """Pillow's name for the fewest channels that hold a picture. A palette of greys needs one."""
    if image.mode == "P":
        palette = np.reshape(image.getpalette() or (), (-1, 3))
        return "L" if (palette == palette[:, :1]).all() else "RGB"
    return {"1": "L", "L": "L", "RGBA": "RGBA"}.get(image.mode, "RGB")
