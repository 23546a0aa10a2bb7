"""The default coder against our own denoiser followed by JPEG 2000 at the same size, and the codec's speed."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import gpuwave as gw
from benchmarks.common import folder_argument, image, mse, noisy, seconds, table
from benchmarks.papers import TABLE_I


def jpeg2000(plane: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    """OpenJPEG's 9/7 codestream of about `size` bytes, on 16-bit samples; and its true size."""
    low, scale, file = plane.min(), 65535 / np.ptp(plane), io.BytesIO()
    options = {
        "quality_mode": "rates",
        "quality_layers": [2 * plane.size / size],
        "irreversible": True,
        "no_jp2": True,
    }
    Image.fromarray(np.rint((plane - low) * scale).astype(np.uint16)).save(file, "JPEG2000", **options)
    return np.asarray(Image.open(file)) / scale + low, len(file.getvalue())


def pictures(data: Path) -> Iterator[list[object]]:
    for (name, sigma), (*_, printed, rate) in TABLE_I.items():
        if name != "baboon":
            y = noisy(clean := image(data / "images", name), sigma)
            blob = gw.compress(y, bpp=rate / 2)
            (rival, size), ours = jpeg2000(gw.denoise(y), len(blob)), mse(gw.decompress(blob), clean)
            yield [
                f"{name} {sigma}",
                f"{8 * len(blob) / y.size:.3f}",
                ours,
                ours / printed,
                mse(rival, clean),
                size / len(blob),
            ]


def stacks(data: Path) -> Iterator[list[object]]:
    """There is no clean scan, so errors are from the denoised one, outside the padding."""
    for name in ("chest_1.25mm", "chest_2.5mm"):
        volume = gw.io.read(data / "ct" / name)
        denoised, valid = gw.denoise(volume.data, **volume.options), volume.mask
        assert valid is not None  # Both series are padded.
        for bpp in (0.1, 0.4):
            blob = gw.compress(volume.data, bpp=bpp, **volume.options)
            # The rival is spared the padding's edge, and is not charged for keeping it.
            planes, sizes = zip(
                *(jpeg2000(p, len(blob) / len(denoised)) for p in np.where(valid, denoised, -1000)),
                strict=True,
            )
            errors = (mse(x[valid], denoised[valid]) ** 0.5 for x in (gw.decompress(blob), np.array(planes)))
            yield [name, bpp, *errors, sum(sizes) / len(blob)]


def speeds(data: Path) -> Iterator[list[object]]:
    inputs = {
        "lena at σ 20": noisy(image(data / "images", "lena"), 20),
        "chest_1.25mm": gw.io.read(data / "ct/chest_1.25mm").data,
    }
    settings: dict[str, dict[str, Any]] = {"auto": {}, "auto, bpp 0.3": {"bpp": 0.3}, "mdlq": {"method": "mdlq"}}
    for name, x in inputs.items():
        for label, options in settings.items():
            compress = partial(gw.compress, x, **options)
            whole, denoising, decoding = seconds(
                compress, partial(gw.denoise, x), partial(gw.decompress, blob := compress())
            )
            coding = whole - denoising * (label != "mdlq")
            yield [
                name,
                label,
                8 * len(blob) / x.size,
                f"{x.size / coding / 1e6:.1f}",
                f"{x.size / decoding / 1e6:.1f}",
            ]


if __name__ == "__main__":
    folder = folder_argument(__doc__)
    header = ["image, σ", "bpp", "MSE", "over the paper's", "JPEG 2000 MSE", "its size over ours"]
    table("Images at half the rate of Table I", header, pictures(folder))
    table(
        "CT stacks: RMS error in HU",
        ["series", "bpp", "gpuwave", "JPEG 2000 by slice", "its size over ours"],
        stacks(folder),
    )
    table(
        "Million samples a second, denoising aside",
        ["input", "method", "bpp", "coding", "decoding"],
        speeds(folder),
    )
