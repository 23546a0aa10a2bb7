"""Every named method: its gain on low-dose CT, with and without the noise model, and its time beside BayesShrink's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpuwave as gw
from benchmarks.common import duration, folder_argument, image, noisy, seconds, table
from benchmarks.quality import images, low_dose
from gpuwave._denoisers.methods.names import BY_NAME

on_cpu = partial(gw.denoise, device="cpu")


def gains(data: Path) -> Iterator[list[object]]:
    for name, method in BY_NAME.items():
        row: list[object] = [f'`"{name}"`', images(data, partial(on_cpu, method=name))]
        for kernel in ("soft", "sharp"):
            row.append(low_dose(kernel, data, partial(on_cpu, method=name)))
            takes_model = method.needs_noise and name not in ("auto", "best")
            row.append(low_dose(kernel, data, partial(on_cpu, method=name, noise="auto")) if takes_model else "")
        yield row


def times(data: Path) -> Iterator[list[object]]:
    picture = noisy(image(data / "images", "lena"), 25)
    volume = noisy(np.load(data / "volumes/brainweb_t1.npy")[26:154, 40:168, 26:154], 28)
    columns = [
        dict(zip(BY_NAME, seconds(*(partial(on_cpu, x, name) for name in BY_NAME)), strict=True))
        for x in (picture, volume)
    ]
    for name in BY_NAME:
        yield [f'`"{name}"`', *(f"{duration(taken[name])}, {taken[name] / taken['bayes']:.1f}" for taken in columns)]


if __name__ == "__main__":
    folder = folder_argument(__doc__)
    header = ["method", "five images", "soft kernel", 'with `noise="auto"`', "sharp kernel", 'with `noise="auto"`']
    table("PSNR at σ 25, and gain on low-dose CT, in dB", header, gains(folder))
    table("Time, and its ratio to BayesShrink's", ["method", "512²", "128³"], times(folder))
