"""Our time over PyWavelets' at every size, which should be at most 1.3; and `denoise` on one small image."""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pywt
from skimage.restoration import denoise_wavelet

import gpuwave as gw
from benchmarks.common import duration, folder_argument, image, noisy, seconds, table

SIGNALS = [(4**power,) for power in range(3, 11)]
IMAGES = [(2**power,) * 2 for power in range(3, 11)]
_SAMPLES_TIMED = 1 << 13  # at the least; smaller calls are repeated, since reading the clock takes time too


def ratio(name: str, size: int, *arguments: Any) -> float:
    """Our time over PyWavelets' for the function of that `name`, on so many samples."""

    def repeated(function: Callable[..., Any]) -> None:
        for _ in range(max(_SAMPLES_TIMED // size, 1)):
            function(*arguments)

    ours, theirs = seconds(*(partial(repeated, getattr(library, name)) for library in (gw, pywt)), budget=0.2)
    return ours / theirs


def transforms(wavelet: str) -> Iterator[list[Any]]:
    for form, shapes in (("", SIGNALS), ("2", IMAGES)):
        arrays = [np.random.default_rng(0).normal(size=shape) for shape in shapes]
        coeffs = [getattr(pywt, f"wavedec{form}")(x, wavelet) for x in arrays]
        for name, inputs, more in (
            ("dwt", arrays, ()),
            ("wavedec", arrays, ()),
            ("waverec", coeffs, ()),
            ("swt", arrays, (3,)),
        ):
            ratios = (
                ratio(name + form, x.size, given, wavelet, *more) for x, given in zip(arrays, inputs, strict=True)
            )
            yield [f"`{name}{form}`", *ratios]


def thresholds() -> Iterator[list[Any]]:
    arrays = [np.random.default_rng(0).normal(size=shape) for shape in SIGNALS]
    for rule in ("soft", "hard", "garrote"):
        yield [rule, *(ratio("threshold", x.size, x, 1.0, rule) for x in arrays)]


def denoising(picture: np.ndarray) -> Iterator[list[Any]]:
    for dtype in ("float32", "float64"):
        x = picture[200:264, 200:264].astype(dtype)
        ours, theirs = seconds(partial(gw.denoise, x), partial(denoise_wavelet, x))
        yield [dtype, duration(ours), duration(theirs), theirs / ours]


if __name__ == "__main__":
    lena = noisy(image(folder_argument(__doc__) / "images", "lena"), 25)
    header = ["samples", *(f"{prod(shape):,}" for shape in SIGNALS)]
    for name in ("haar", "db4", "db8"):
        table(f"Time over PyWavelets', {name}", header, transforms(name))
    table("Time over PyWavelets', `threshold`", header, thresholds())
    table("The default on 64², floor 0.8", ["type", "gpuwave", "scikit-image", "times faster"], denoising(lena))
