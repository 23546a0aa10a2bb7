"""How often ordinary noisy data draw the warning that their noise cannot be told from their structure."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pywt
from scipy import ndimage

import gpuwave as gw
from benchmarks.common import folder_argument, image, noisy, table

Inputs = Iterator[tuple[np.ndarray, dict[str, Any]]]  # the data, and the arguments that describe their axes


def _pictures(data: Path) -> list[np.ndarray]:
    paths = [
        path for folder in ("images", "natural", "training/photos") for path in sorted(data.glob(f"{folder}/*.png"))
    ]
    return [image(path.parent, path.stem) for path in paths]


def _volumes(data: Path) -> list[np.ndarray]:
    volumes = [np.load(path)["data"] for path in sorted(data.glob("training/volumes/*.npz"))]
    return [volume.astype(np.float32) for volume in (np.load(data / "volumes/brainweb_t1.npy"), *volumes)]


def real_scans(data: Path) -> Inputs:
    """Every real scan and picture as it is: volumes whole, and every fourth of their slices."""
    with np.load(data / "ct/low_dose.npz") as scans:
        yield from ((y, {}) for kernel in ("soft", "sharp") for y in scans[kernel])
    for name in ("chest_1.25mm", "chest_2.5mm", "microct_bone", "phantom.npy"):
        volume = gw.io.read(data / "ct" / name)
        yield volume.data, volume.options
        yield from ((plane, {}) for plane in volume.data[::4])
    for path in sorted(data.glob("real_pairs/*.npz")):
        with np.load(path) as pair:
            yield pair["noisy"], {"channel_axis": -1 if pair["noisy"].ndim == 3 else None}
    yield from ((np.load(path)["sinogram"], {}) for path in sorted(data.glob("real_series/sinogram_*.npz")))
    yield from ((volume, {}) for volume in np.load(data / "real_series/asl_pcasl.npz")["noisy"][::4])
    yield from ((volume, {}) for volume in _volumes(data))
    for path in sorted(data.glob("training/science/*")):
        volume = gw.io.read(path)
        yield volume.data, volume.options


def white_noise(data: Path) -> Inputs:
    """Every photograph and clean volume, with white noise from 1% to 20% of its range."""
    for seed, (clean, share) in enumerate(product([*_pictures(data), *_volumes(data)], (0.01, 0.04, 0.2))):
        yield noisy(clean, share * np.ptp(clean), seed), {}


def other_noise(data: Path) -> Inputs:
    """The same and the classic signals, with correlated noise, with that growing across them, and as photon counts."""
    rng = np.random.default_rng(0)
    signals = [pywt.data.demo_signal(name, 2048) for name in ("blocks", "bumps", "heavisine", "doppler")] * 4
    for clean in [*_pictures(data), *_volumes(data), *signals]:
        clean = (clean - clean.min()) / np.ptp(clean)
        grain = ndimage.gaussian_filter(
            rng.normal(size=clean.shape), rng.uniform(0.5, 1.5), axes=range(clean.ndim)[-2:]
        )
        grain *= rng.uniform(0.01, 0.1) / grain.std()
        yield clean + grain, {}
        yield clean + grain * np.linspace(0.3, 1.5, clean.shape[-1]), {}
        yield rng.poisson(clean * 10 ** rng.uniform(-0.5, 2.5)), {}


SETS: dict[str, Callable[[Path], Inputs]] = {
    "real scans and pictures": real_scans,
    "simulated white noise": white_noise,
    "simulated correlated, uneven and shot noise": other_noise,
}


def unless_warned(call: Callable[[], np.ndarray]) -> np.ndarray | None:
    """What `call` returns; None if it warns that the noise cannot be told from the structure."""
    with warnings.catch_warnings(action="error", category=gw.AmbiguousNoiseWarning):
        try:
            return call()
        except gw.AmbiguousNoiseWarning:
            return None


def count(inputs: Inputs) -> tuple[int, int]:
    """How many inputs draw the warning, and how many there are."""
    alarms = [unless_warned(partial(gw.denoise, x, **options)) is None for x, options in inputs]
    return sum(alarms), len(alarms)


if __name__ == "__main__":
    folder = folder_argument(__doc__)
    counts = ((name, *count(inputs(folder))) for name, inputs in SETS.items())
    rows = ([name, total, alarms, 100 * alarms / total] for name, alarms, total in counts)
    table("False alarms", ["data", "inputs", "warnings", "%"], rows)
