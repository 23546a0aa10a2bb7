"""Chang, Yu and Vetterli 2000, Tables II to V: the thresholds and the MDLQ bins of every band, printed beside ours."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuwave as gw
from benchmarks.common import PAPERS_SETTING, image, noisy, table
from gpuwave._codec import container, mdlq

DRAWS = range(5)
ORIENTATIONS = "HH", "HL", "LH"
# Each has a row for each level, from the finest, with a value for each of the ORIENTATIONS.
THRESHOLDS = {
    ("goldhill", 20): {  # Table II
        "oracle": ((84.90, 37.36, 38.04), (37.12, 21.16, 18.50), (17.31, 11.51, 8.45), (7.84, 6.24, 3.40)),
        "sure": ((95.66, 95.66, 95.66), (89.48, 21.78, 18.86), (18.52, 11.46, 9.14), (8.44, 5.58, 3.56)),
        "bayes": ((95.85, 49.69, 51.34), (46.37, 19.78, 16.84), (17.43, 8.45, 6.91), (7.03, 2.86, 3.13)),
    },
    ("lena", 10): {  # Table IV
        "oracle": ((25.73, 14.13, 19.16), (11.21, 7.66, 10.18), (6.15, 3.58, 5.89), (3.13, 1.37, 2.48)),
        "sure": ((48.99, 15.93, 48.99), (12.54, 8.57, 11.23), (6.65, 4.03, 6.62), (3.30, 1.06, 2.79)),
        "bayes": ((48.83, 15.72, 32.20), (9.93, 4.50, 7.67), (3.10, 1.60, 2.88), (1.21, 0.58, 1.25)),
    },
}
# Tables III and V: the number of bins on each side of the zero zone, and then that of the approximation.
BINS = {
    ("goldhill", 20): (((0.0, 4.0, 4.2), (3.0, 4.2, 3.0), (3.4, 5.2, 5.0), (5.0, 15.4, 9.8)), 27.4),
    ("lena", 10): (((0.0, 5.2, 5.6), (4.4, 8.6, 5.4), (9.0, 11.6, 8.0), (18.6, 31.8, 14.2)), 45.0),
}


def thresholds(clean: np.ndarray, sigma: float, name: str) -> np.ndarray:
    """The mean over the draws, as (levels, orientations). The paper caps two kinds at the largest magnitude."""
    method = gw.methods.Oracle(clean) if name == "oracle" else name

    def draw(seed: int) -> np.ndarray:
        coeffs = gw.wavedec2(noisy(clean, sigma, seed), **PAPERS_SETTING)
        chosen = np.array(gw.select_thresholds(coeffs, method, wavelet=PAPERS_SETTING["wavelet"])[1:])
        largest = [[np.abs(band).max() for band in level] for level in coeffs[1:]]
        return (chosen if name == "sure" else np.minimum(chosen, largest))[::-1, ::-1]

    return np.mean([draw(seed) for seed in DRAWS], axis=0)


def bins(clean: np.ndarray, sigma: float) -> tuple[np.ndarray, float]:
    """The mean over the draws, as (levels, orientations), and that of the approximation, read from the files."""

    def draw(seed: int) -> list[int]:
        _, stream = container.opened(gw.compress(noisy(clean, sigma, seed), "mdlq"), clean.size)
        stream.real("d"), stream.real("d")  # the centre and the scale
        bands = [mdlq._read_detail(stream) for _ in range(3 * PAPERS_SETTING["level"])]
        return [*(0 if band is None else len(band[0]) - 1 for band in bands), stream.count(1 << 12)]

    *details, approximation = np.mean([draw(seed) for seed in DRAWS], axis=0)
    return np.reshape(details, (-1, 3))[:, [2, 0, 1]], approximation


def rows(clean: np.ndarray, name: str, sigma: int) -> Iterator[list[str]]:
    printed_bins, of_approximation = BINS[name, sigma]
    our_bins, ours_of_approximation = bins(clean, sigma)
    columns = [(printed, thresholds(clean, sigma, method)) for method, printed in THRESHOLDS[name, sigma].items()]
    for level, i in np.ndindex(our_bins.shape):
        cells = (
            f"{printed[level][i]:.1f} / {ours[level, i]:.1f}" for printed, ours in (*columns, (printed_bins, our_bins))
        )
        yield [f"{ORIENTATIONS[i]}{level + 1}", *cells]
    yield ["LL4", "", "", "", f"{of_approximation:.1f} / {ours_of_approximation:.1f}"]


def report(folder: Path) -> None:
    for name, sigma in THRESHOLDS:
        if (folder / f"{name}.png").exists():
            title = f"The same paper, Tables II to V: {name} at σ {sigma}, printed / ours"
            header = ["band", "OracleShrink", "SureShrink", "BayesShrink", "MDLQ bins"]
            table(title, header, rows(image(folder, name), name, sigma))
