"""The scoreboard of the trained methods, and what they do to small discs and a sharp edge in a real scan."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, optimize

import gpuwave as gw
from benchmarks import detectability, hard_cases
from benchmarks.common import folder_argument, image, mse, noisy, psnr, table, unseen_photos
from benchmarks.false_alarms import unless_warned

IMAGES = ("lena", "barbara", "boat", "goldhill", "cameraman")
FLAT = np.s_[:, 226:286, 226:286]
BLUR_WIDTHS = np.geomspace(0.3, 6, 27)
BEST = '`"best"`'
DETAIL_SETTINGS: dict[str, dict[str, Any]] = {"default": {}, "`preserve=0`": {"preserve": 0}, BEST: {"method": "best"}}
Denoiser = Callable[..., np.ndarray]


def images(data: Path, denoise: Denoiser, sigma: float = 25) -> float:
    cleans = [image(data / "images", name) for name in IMAGES]
    return float(np.mean([psnr(denoise(noisy(clean, sigma)), clean) for clean in cleans]))


def natural(data: Path, denoise: Denoiser, sigma: float = 25) -> float:
    cleans = [image(path.parent, path.stem) for path in sorted(data.glob("natural/*.png"))]
    return float(np.mean([psnr(denoise(noisy(clean, sigma)), clean) for clean in cleans]))


def brain(data: Path, denoise: Denoiser, sigma: float = 28) -> float:
    clean = np.load(data / "volumes/brainweb_t1.npy")[58:122, 60:156, 42:138]
    return psnr(denoise(noisy(clean, sigma)), clean)


def low_dose(kernel: str, data: Path, denoise: Denoiser) -> float:
    with np.load(data / "ct/low_dose.npz") as scans:
        slices = zip(scans[kernel].astype(np.float32), scans["clean"], scans["body"], strict=True)
        return float(
            np.mean([10 * np.log10(mse(y[body], x[body]) / mse(denoise(y)[body], x[body])) for y, x, body in slices])
        )


def noise_left(data: Path, denoise: Denoiser) -> float:
    scan = np.load(data / "ct/phantom.npy").astype(np.float32)
    return float(100 * denoise(scan)[FLAT].std() / scan[FLAT].std())


def faint_noise(data: Path, denoise: Denoiser) -> float:
    clean = image(data / "images", "barbara")
    return psnr(denoise(y := noisy(clean, 5)), clean) - psnr(y, clean)


def real_pairs(kind: str, data: Path, denoise: Denoiser | None) -> float:
    """The mean gain. With no denoiser, that of the Gaussian blur that comes closest to each reference."""
    gains = []
    for path in sorted(data.glob(f"real_pairs/{kind}_*.npz")):
        with np.load(path) as pair:
            y, clean = pair["noisy"].astype(np.float32), pair["clean"]
        if denoise is None:
            error = min(mse(ndimage.gaussian_filter(y, width, axes=(0, 1)), clean) for width in BLUR_WIDTHS)
        else:
            error = mse(denoise(y, channel_axis=-1) if y.ndim == 3 else denoise(y), clean)
        gains.append(10 * np.log10(mse(y, clean) / error))
    return float(np.mean(gains))


def worst_photograph(data: Path, denoise: Denoiser) -> float:
    """The least gain, where texture most resembles noise. Pictures that draw a warning do not count."""
    cleans = [image(data / "images", "baboon"), *(image(path.parent, path.stem) for path in unseen_photos(data))]
    pairs = [(x, noisy(x, sigma)) for x in cleans for sigma in (2, 5, 10)]
    results = ((x, y, unless_warned(partial(denoise, y))) for x, y in pairs)
    return min(psnr(result, x) - psnr(y, x) for x, y, result in results if result is not None)


# (the measure, its floor)
SCOREBOARD: dict[str, tuple[Callable[[Path, Denoiser], float], float]] = {
    "40 natural photographs at σ 25, PSNR": (natural, 28.37),
    "five images at σ 25, PSNR": (images, 29.8),
    "BrainWeb volume at σ 28, PSNR": (brain, 32.6),
    "low-dose CT, soft kernel, gain in dB": (partial(low_dose, "soft"), 4.05),
    "low-dose CT, sharp kernel, gain in dB": (partial(low_dose, "sharp"), 8.3),
    "barbara at σ 5, gain in dB": (faint_noise, 3.3),
    "phantom scan, % of noise left (a ceiling)": (noise_left, 20.0),
    "the worst of 33 photographs at σ 2, 5 and 10, gain in dB": (worst_photograph, -1.0),
}
FLOORS_OF_BEST = {
    "40 natural photographs at σ 25, PSNR": 28.55,
    "five images at σ 25, PSNR": 30.05,
    "BrainWeb volume at σ 28, PSNR": 33.15,
}
REAL_PAIRS = {"confocal": 6.2, "widefield": 9.0, "camera": 2.8, "jpeg": 1.5}  # and their floors


def matching_blur(scan: np.ndarray, denoise: Denoiser) -> Denoiser:
    """The in-plane Gaussian that leaves as much noise in the flat region as `denoise` does."""
    left = denoise(scan)[FLAT].std()
    width = optimize.brentq(lambda width: ndimage.gaussian_filter(scan, (0, width, width))[FLAT].std() - left, 0.3, 12)
    return partial(ndimage.gaussian_filter, sigma=(0, width, width))


def contrast_kept(scan: np.ndarray, denoise: Denoiser, diameter: int, contrast: float, depth: int) -> float:
    """In percent: the mean over nine discs, each through `depth` slices."""
    rows, columns = np.indices(scan.shape[1:])
    inside = np.zeros(scan.shape, bool)
    for i, (down, across) in enumerate(np.ndindex(3, 3)):
        first = (2 + i) % (len(scan) - depth + 1)
        inside[first : first + depth] |= np.hypot(rows - 216 - 40 * down, columns - 216 - 40 * across) <= diameter / 2
    return float(100 * (denoise(scan + contrast * inside) - denoise(scan))[inside].mean() / contrast)


def edge_width(scan: np.ndarray, denoise: Denoiser, contrast: float) -> float:
    """From 10% to 90%, in pixels, of a step that lies in one slice. An untouched step measures 0.8."""
    step = np.zeros(scan.shape, np.float32)
    step[len(scan) // 2, 200:312, 256:320] = contrast
    profile = (denoise(scan + step) - denoise(scan))[len(scan) // 2, 216:296, 236:276].mean(axis=0)
    rising = np.maximum.accumulate(profile / profile[-4:].mean())
    return float(np.diff(np.interp([0.1, 0.9], rising, np.arange(len(rising))))[0])


def detail(data: Path) -> Iterator[list[object]]:
    scan = np.load(data / "ct/phantom.npy").astype(np.float32)
    for (name, options), contrast in product(DETAIL_SETTINGS.items(), (30, 100, 300)):
        ours = partial(gw.denoise, **options)
        both = ours, matching_blur(scan, ours)
        sizes = [(diameter, depth) for depth in (1, 3) for diameter in (3, 5, 10)]
        kept = (
            [contrast_kept(scan, denoise, diameter, contrast, depth) for denoise in both] for diameter, depth in sizes
        )
        widths = [edge_width(scan, denoise, contrast) for denoise in both]
        yield [
            f"{name}, {contrast} HU",
            *("{:.0f} / {:.0f}".format(*pair) for pair in kept),
            "{:.1f} / {:.1f}".format(*widths),
        ]


def main(data: Path) -> None:
    from skimage.restoration import denoise_wavelet

    warnings.filterwarnings("ignore", "Level value")  # The phantom has fewer slices than sym8 has taps.
    best, bayes = (partial(gw.denoise, method=method) for method in ("best", "bayes"))
    denoisers = gw.denoise, best, bayes, partial(denoise_wavelet, wavelet="sym8")
    rows = ([name, *(measure(data, d) for d in denoisers), floor] for name, (measure, floor) in SCOREBOARD.items())
    table("Scoreboard", ["input", "default", BEST, "`bayes`", "scikit-image, sym8", "the default's floor"], rows)
    rows = (
        [kind, *(real_pairs(kind, data, d) for d in (gw.denoise, best, None, bayes)), floor]
        for kind, floor in REAL_PAIRS.items()
    )
    table("Real instruments, gain in dB", ["input", "default", BEST, "tuned blur", "`bayes`", "floor"], rows)
    table("Detectability", detectability.HEADER, detectability.rows(data))
    rows = ([name, *(hard_cases.gain(name, d) for d in denoisers[:3])] for name in hard_cases.CASES)
    table("Hard cases, gain in dB", ["input", "default", BEST, "`bayes`"], rows)
    sigmas = (5, 15, 35, 50, 75)
    rows = ([m.__name__, *(m(data, gw.denoise, s) - m(data, bayes, s) for s in sigmas)] for m in (images, brain))
    table("The default's lead over `bayes`, in dB", ["input", *(f"σ {sigma}" for sigma in sigmas)], rows)
    header = [
        "setting, contrast",
        "% kept: 3 px, 1 slice",
        "5 px",
        "10 px",
        "3 px, 3 slices",
        "5 px",
        "10 px",
        "edge width, px",
    ]
    table(
        "Detail in the phantom scan: gpuwave / Gaussian blur of equal noise",
        header,
        detail(data),
    )
    print(
        "\nThe phantom scan's flat region has noise 17.1:",
        gw.estimate_noise(np.load(data / "ct/phantom.npy")),
    )


if __name__ == "__main__":
    main(folder_argument(__doc__))
