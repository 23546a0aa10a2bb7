"""Low-contrast detectability in a real CT phantom, by a channelised Hotelling observer. BM3D is used if installed."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, special, stats

import gpuwave as gw
from benchmarks.common import optional

Denoiser = Callable[..., np.ndarray]

DISCS = (3, 30), (5, 20), (10, 10)  # (diameter in pixels, contrast in HU)
_CROP = np.s_[:, 128:384, 128:384]
_FLAT = np.s_[:, 98:158, 98:158]  # of the crop
_REGION = 29  # pixels: the side of what the observer is shown
_PITCH = 32  # pixels between discs
_WITHIN = 85  # pixels from the centre, where the phantom is uniform
_CHANNELS = 5  # of Laguerre-Gauss functions, beside the region's mean
_CHANNEL_WIDTH = 1.3  # diameters
_DISTANCE = np.hypot(*np.indices((_REGION, _REGION)) - _REGION // 2)


def phantom(data: Path) -> np.ndarray:
    return np.load(data / "ct/phantom.npy")[_CROP].astype(np.float32)


def _regions(shape: tuple[int, ...]) -> list[tuple[int, slice, slice]]:
    """A grid of regions in each slice. It moves by half its pitch from slice to slice, so that no two discs touch."""
    centre = shape[1] // 2
    grid = np.mgrid[_PITCH // 2 : shape[1] : _PITCH, _PITCH // 2 : shape[2] : _PITCH].reshape(2, -1).T
    grid = grid[np.hypot(*(grid - centre).T) < _WITHIN]
    regions = []
    for k in range(shape[0]):
        corners = grid - _REGION // 2 + _PITCH // 2 * np.array([k % 2, k // 2 % 2]) - _PITCH // 4
        regions += [(k, slice(row, row + _REGION), slice(column, column + _REGION)) for row, column in corners]
    return regions


def _d_prime(present: np.ndarray, absent: np.ndarray, diameter: int) -> float:
    """From two stacks of regions. Each half is scored by the other's template, as an area under the ROC curve."""
    argument = np.pi * (_DISTANCE.ravel() / (_CHANNEL_WIDTH * diameter)) ** 2
    channels = special.eval_laguerre(np.arange(_CHANNELS)[:, None], 2 * argument) * np.exp(-argument)
    channels = np.vstack([channels, np.ones(_REGION**2)])
    outputs = np.stack([present, absent]).reshape(2, len(present), -1) @ channels.T
    areas = []
    for half in range(2):
        training, test = outputs[:, half::2], outputs[:, 1 - half :: 2]
        template = np.linalg.solve(sum(np.cov(kind.T) for kind in training), np.subtract(*training.mean(axis=1)))
        areas.append(stats.mannwhitneyu(*(test @ template)).statistic / test.shape[1] ** 2)
    return float(np.sqrt(2) * stats.norm.ppf(np.mean(areas)))


def kept(scan: np.ndarray, denoise: Denoiser) -> list[float]:
    """For each disc, the result's detectability index d' as a percentage of the input's. A disc lies in one slice."""
    regions = _regions(scan.shape)
    without = scan, denoise(scan)
    percentages = []
    for diameter, contrast in DISCS:
        marked = scan.copy()
        for region in regions:
            marked[region] += contrast * np.clip((diameter + 1) / 2 - _DISTANCE, 0, 1)
        before, after = (
            _d_prime(np.array([present[r] for r in regions]), np.array([absent[r] for r in regions]), diameter)
            for present, absent in zip((marked, denoise(marked)), without, strict=True)
        )
        percentages.append(100 * after / before)
    return percentages


def noise_left(scan: np.ndarray, denoise: Denoiser) -> float:
    """In percent."""
    return float(100 * denoise(scan)[_FLAT].std() / scan[_FLAT].std())


def _matching_blur(scan: np.ndarray, left: float) -> Denoiser:
    """The in-plane Gaussian that has that percentage of the noise `left`."""

    def blur(width: float) -> Denoiser:
        return partial(ndimage.gaussian_filter, sigma=(0, width, width))

    return blur(optimize.brentq(lambda width: noise_left(scan, blur(width)) - left, 0.3, 12))


def _bm3d(scan: np.ndarray) -> Denoiser | None:
    """BM3D on each slice, given the noise power spectrum of the flat region."""
    if not (bm3d := optional("bm3d")):
        return None
    vars(np).setdefault("trapz", np.trapezoid)  # bm3d needs this name for a spectrum, and NumPy has dropped it.
    flat = scan[_FLAT] - scan[_FLAT].mean(axis=(1, 2), keepdims=True)
    spectrum = np.mean(np.abs(np.fft.fft2(flat, scan.shape[1:])) ** 2, axis=0) * scan[0].size / flat[0].size
    return lambda stack: np.stack([bm3d.bm3d(plane, spectrum) for plane in stack])


def rows(data: Path) -> Iterator[list[str]]:
    scan = phantom(data)
    denoisers: dict[str, Denoiser | None] = {
        "default": gw.denoise,
        "default, slice by slice": partial(gw.denoise, axes=(1, 2)),
        "default, `preserve=0`": partial(gw.denoise, preserve=0),
        '`"best"`': partial(gw.denoise, method="best"),
        '`"best"`, slice by slice': partial(gw.denoise, method="best", axes=(1, 2)),
        "Gaussian blur of equal noise": _matching_blur(scan, noise_left(scan, gw.denoise)),
        "BM3D": _bm3d(scan),
    }
    for name, denoise in denoisers.items():
        figures = [*kept(scan, denoise), noise_left(scan, denoise)] if denoise else []
        yield [name, *([f"{figure:.0f}" for figure in figures] or ["not installed"])]


HEADER = ["denoiser", *(f"% of d′ kept: {size} px, {contrast} HU" for size, contrast in DISCS), "% of noise left"]
