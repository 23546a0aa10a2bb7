"""Our time beside each peer's, in one process. ndwt, PyTorch, ptwt and JAX are used if installed."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pywt
from skimage.restoration import cycle_spin, denoise_wavelet

import gpuwave as gw
from benchmarks import machine
from benchmarks.common import PAPERS_SETTING, duration, folder_argument, noisy, optional, seconds, table
from benchmarks.peers import timed_inputs
from gpuwave._engines import gpus

on_cpu = partial(gw.denoise, device="cpu")
ti_bayes = partial(on_cpu, method="bayes", wavelet="sym8", level=3, mode="periodization")


def race(work: str, peer: str, floor: float, ours: Callable, theirs: Callable | None) -> list[str]:
    if theirs is None:
        return [work, duration(*seconds(ours)), f"{peer}: not installed", "", f"{floor:g}"]
    our_time, their_time = seconds(ours, theirs)
    return [
        work,
        duration(our_time),
        f"{peer}: {duration(their_time)}",
        f"{their_time / our_time:.3g}",
        f"{floor:g}",
    ]


def stationary(library: Any, x: np.ndarray, level: int = 3) -> Callable:
    return lambda: library.iswtn(library.swtn(x, "sym8", level, trim_approx=True), "sym8")


def decimated(library: Any, x: np.ndarray) -> Callable:
    return lambda: library.waverecn(library.wavedecn(x, "db8", "periodization", 3), "db8", "periodization")


def by_ndwt(x: np.ndarray) -> Callable | None:
    ndwt = optional("ndwt")
    return ndwt and (
        lambda: ndwt.idwt_per(ndwt.Wavelet.Daubechies8, ndwt.dwt_per(ndwt.Wavelet.Daubechies8, x, level=3), level=3)
    )


def transforms() -> Iterator[list[str]]:
    for name, shape in (("2048²", (2048, 2048)), ("128³", (128, 128, 128))):
        x = noisy(np.zeros(shape), 1)
        yield race(f"`swtn` + `iswtn`, {name}", "PyWavelets", 45, stationary(gw, x), stationary(pywt, x))
        yield race(f"TI `bayes`, {name}", "the same round trip", 30, partial(ti_bayes, x), stationary(pywt, x))
        yield race(f"`wavedecn` + `waverecn`, {name}", "PyWavelets", 8, decimated(gw, x), decimated(pywt, x))
        yield race(f"`wavedecn` + `waverecn`, {name}", "ndwt", 3.5, decimated(gw, x), by_ndwt(x))


def denoisers(data: Path) -> Iterator[list[str]]:
    lena, brain, chest = timed_inputs(data).values()
    small = lena[200:264, 200:264].copy()
    once = partial(denoise_wavelet, wavelet="sym8")
    spin = partial(cycle_spin, lena, partial(once, wavelet_levels=3), 7, workers=1)
    yield race("default, 83×512×512 CT", "scikit-image, one shift", 2, partial(on_cpu, chest), partial(once, chest))
    yield race(
        "the same, two threads",
        "one thread",
        1.6,
        partial(on_cpu, chest, workers=2),
        partial(on_cpu, chest, workers=1),
    )
    yield race("default, 64²", "scikit-image's default", 0.8, partial(on_cpu, small), partial(denoise_wavelet, small))
    for name, x in (("CT", chest), ("512²", lena), ("48×64×64", brain)):
        yield race(f"float64, {name}", "float32", 0.87, partial(on_cpu, x.astype(float)), partial(on_cpu, x))
        kept, plain = (partial(on_cpu, x, preserve=width) for width in (3, 0))
        yield race(f"`preserve=3`, {name}", "`preserve=0`", 0.95, kept, plain)
    yield race("TI `bayes`, 512²", "scikit-image, 64 shifts", 100, partial(ti_bayes, lena), spin)
    context = partial(on_cpu, lena, "context", **PAPERS_SETTING)
    yield race("TI `context`, 512²", "PyWavelets' round trip", 1, context, stationary(pywt, lena, 4))
    if gpus.device_count()[0]:
        for name, x in (("CT", chest), ("512²", lena)):
            yield race(
                f"default on the GPU with transfers, {name}",
                "the CPU",
                1,
                partial(gw.denoise, x, device="cuda"),
                partial(on_cpu, x),
            )


def other_libraries() -> Iterator[list[str]]:
    x, torch, jnp, ptwt = noisy(np.zeros((1024, 1024)), 1), *map(optional, ("torch", "jax.numpy", "ptwt"))
    for name, put in (("a tensor", torch and torch.from_numpy), ("a JAX array", jnp and jnp.asarray)):
        if put:
            yield race(f"default on {name}, 1024²", "NumPy", 0.77, partial(on_cpu, put(x)), partial(on_cpu, x))
            yield race("`wavedecn` + `waverecn` on it", "NumPy", 0.77, decimated(gw, put(x)), decimated(gw, x))
    if torch:
        batch = torch.randn(32, 1024, 1024, requires_grad=True)

        def there_and_back(library: Any) -> None:
            approximation, *levels = library.wavedec2(batch, "db4", mode="reflect", level=3)
            bands = [approximation, *(band for level in levels for band in level)]
            torch.autograd.grad(bands, batch, [band.detach() for band in bands])

        ours, theirs = partial(there_and_back, gw), ptwt and partial(there_and_back, ptwt)
        yield race("`wavedec2` and its gradient, 32×1024²", "ptwt", 4, ours, theirs)


if __name__ == "__main__":
    folder, header = folder_argument(__doc__), ["work", "gpuwave", "peer", "times faster", "floor"]
    table("Denoising", header, denoisers(folder))
    table("Transforms", header, transforms())
    table("Other libraries", header, other_libraries())
    machine.report()
