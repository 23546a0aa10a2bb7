"""The five papers' tables, each printed value beside ours."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pywt
from scipy import ndimage, signal

import gpuwave as gw
from benchmarks import paper_mdl, paper_thresholds
from benchmarks.common import PAPERS_SETTING, folder_argument, image, mse, noisy, psnr, table
from gpuwave.methods import BirgeMassart, Fixed, Oracle

decimated: Callable[..., np.ndarray] = partial(gw.denoise, translation_invariant=False, **PAPERS_SETTING)
invariant: Callable[..., np.ndarray] = partial(gw.denoise, **PAPERS_SETTING)

# Chang, Yu and Vetterli 2000, Table I: OracleShrink, SureShrink, BayesShrink, OracleThresh, Wiener, MDLQ, its rate.
TABLE_I = {
    ("goldhill", 10): (41.28, 42.26, 41.98, 54.11, 42.87, 59.21, 1.055),
    ("goldhill", 20): (86.35, 93.21, 88.59, 108.32, 97.06, 112.43, 0.453),
    ("goldhill", 30): (124.80, 128.98, 126.40, 152.22, 189.75, 155.60, 0.270),
    ("goldhill", 35): (140.55, 151.19, 141.97, 172.09, 250.22, 174.06, 0.225),
    ("lena", 10): (28.31, 29.21, 29.65, 34.93, 28.52, 40.71, 0.747),
    ("lena", 20): (59.56, 63.95, 61.73, 72.57, 82.11, 81.66, 0.373),
    ("lena", 30): (89.74, 94.13, 92.06, 110.16, 175.36, 119.37, 0.234),
    ("lena", 35): (104.27, 107.19, 106.45, 127.68, 236.63, 138.62, 0.201),
    ("barbara", 10): (45.96, 56.21, 51.27, 58.04, 67.84, 81.43, 1.205),
    ("barbara", 20): (118.11, 121.19, 121.52, 150.94, 136.12, 170.20, 0.852),
    ("barbara", 30): (190.63, 201.09, 192.60, 253.10, 241.74, 250.86, 0.623),
    ("barbara", 35): (226.30, 246.07, 229.66, 300.11, 308.51, 289.77, 0.516),
    ("baboon", 10): (66.37, 85.76, 80.04, 90.27, 115.15, 129.71, 1.343),
    ("baboon", 20): (170.28, 185.16, 180.15, 232.60, 182.29, 242.62, 0.853),
    ("baboon", 30): (263.09, 269.88, 270.18, 349.62, 284.14, 332.66, 0.583),
    ("baboon", 35): (302.71, 314.08, 309.92, 393.19, 346.79, 367.72, 0.477),
}
# Chang, Yu and Vetterli 1998, Table 1: AdaptDWT, AdaptNS, OrcUnifDWT, OrcUnifNS.
TABLE_1 = {
    ("barbara", 12.5): (61.4, 43.5, 62.2, 51.2),
    ("barbara", 15): (78.3, 56.0, 80.7, 66.3),
    ("barbara", 20): (111.6, 83.1, 117.3, 96.7),
    ("barbara", 22.5): (127.5, 97.5, 136.8, 112.0),
    ("barbara", 25): (144.8, 112.2, 155.0, 128.2),
    ("lena", 12.5): (36.1, 27.5, 36.1, 29.8),
    ("lena", 15): (42.7, 32.7, 43.7, 35.9),
    ("lena", 20): (58.1, 44.1, 58.8, 48.7),
    ("lena", 22.5): (66.5, 51.1, 67.4, 55.7),
    ("lena", 25): (72.9, 56.5, 73.7, 61.2),
}
# Xiao and Zhang 2011, Table 1, in the order of COMPARED.
COMPARISON = {
    ("lena", 10): (35.35, 34.45, 35.52, 34.64, 36.29, 33.46, 37.29, 36.78, 36.07, 34.79),
    ("lena", 20): (34.19, 33.71, 34.70, 34.24, 34.31, 33.22, 35.85, 34.73, 33.63, 32.14),
    ("lena", 30): (33.64, 33.27, 33.98, 33.85, 33.10, 33.00, 34.97, 33.45, 32.13, 30.62),
    ("lena", 35): (33.38, 33.11, 33.64, 33.68, 32.67, 32.91, 34.61, 33.00, 31.59, 30.03),
    ("barbara", 10): (31.37, 30.82, 31.33, 30.84, 32.97, 30.32, 34.12, 34.29, 31.99, 31.28),
    ("barbara", 20): (30.72, 30.44, 31.08, 30.70, 31.45, 30.21, 32.48, 32.25, 30.90, 29.93),
    ("barbara", 30): (30.41, 30.23, 30.75, 30.53, 30.60, 30.11, 31.61, 31.24, 30.04, 28.93),
    ("barbara", 35): (30.31, 30.16, 30.59, 30.47, 30.26, 30.06, 31.27, 30.75, 29.63, 28.50),
    ("boat", 10): (33.21, 33.25, 32.98, 32.10, 34.70, 31.10, 35.50, 35.08, 34.59, 33.76),
    ("boat", 20): (32.21, 31.57, 32.54, 31.87, 33.02, 30.98, 34.03, 33.29, 32.77, 31.58),
    ("boat", 30): (31.60, 31.17, 32.08, 31.62, 31.95, 30.83, 33.20, 32.21, 31.49, 30.15),
    ("boat", 35): (31.40, 31.04, 31.87, 31.52, 31.53, 30.78, 32.88, 31.81, 30.94, 29.60),
}
by_meyer = partial(decimated, wavelet="dmey")
PENALISED = BirgeMassart(6.25, penalised=True)
COMPARED: dict[str, Callable] = {
    "Visu hard": partial(by_meyer, method="visu", rule="hard"),
    "Visu soft": partial(by_meyer, method="visu"),
    "B-M hard": partial(by_meyer, method=PENALISED),
    "B-M soft": partial(by_meyer, method=PENALISED, rule="soft"),
    "semi-soft": partial(by_meyer, method="abe", rule="firm"),
    "SURE": partial(by_meyer, method="sure"),
    "Bayes": partial(by_meyer, method="bayes"),
    "feature": partial(by_meyer, method="feature"),
    "mean": partial(ndimage.uniform_filter, size=3),
    "median": partial(ndimage.median_filter, size=3),
}
SIGNALS = {"Blocks": "db2", "Bumps": "db6", "Doppler": "db8", "HeaviSine": "db8"}


def table_i_row(clean: np.ndarray, sigma: float) -> np.ndarray:
    def draw(y: np.ndarray) -> list[float]:
        blob, oracle = gw.compress(y, "mdlq"), Oracle(clean)
        results = [decimated(y, method) for method in (oracle, "sure", "bayes")]
        results += [decimated(y, oracle, rule="hard"), signal.wiener(y.astype(float), 3), gw.decompress(blob)]
        return [*(mse(result, clean) for result in results), 8 * len(blob) / y.size]

    return np.mean([draw(noisy(clean, sigma, seed)) for seed in paper_thresholds.DRAWS], axis=0)


def table_1_row(clean: np.ndarray, sigma: float) -> list[float]:
    y = noisy(clean, sigma)
    return [mse(run(y, method), clean) for method in ("context", Oracle(clean)) for run in (decimated, invariant)]


def cameraman_row(clean: np.ndarray, sigma: float) -> list[float]:
    """ABE's MSE; the least by one soft, hard and garrote threshold; and that garrote threshold."""
    run = partial(decimated, noisy(clean, sigma), wavelet="db2", sigma=sigma)
    thresholds = sigma * np.arange(0.5, 4, 0.025)
    errors = [[mse(run(Fixed(t), rule=rule), clean) for t in thresholds] for rule in ("soft", "hard", "garrote")]
    return [mse(run("abe"), clean), *map(min, errors), thresholds[np.argmin(errors[2])]]


def signal_row(name: str, snr: float) -> list[float]:
    """The output SNR in dB of abe, sure, visu and mixture, over 100 draws of 1024 samples."""
    clean = np.tile(pywt.data.demo_signal(name, 1024), (100, 1))
    y, options = (
        noisy(clean, clean.std() / 10 ** (snr / 20)),
        {"wavelet": SIGNALS[name], "level": 5, "axes": [1]},
    )
    return [
        10 * np.log10(clean.var() / mse(decimated(y, m, **options), clean)) for m in ("abe", "sure", "visu", "mixture")
    ]


def risk_row(spread: float) -> list[float]:
    """For the soft and then the hard rule: the least risk under a Laplacian prior, and that of the paper's formula."""
    row = []
    for rule, formula in (("soft", 1 / spread), ("hard", 2 * np.sqrt(2) / spread)):
        best = gw.ggd.optimal_threshold(spread, 1, rule=rule)
        row += [gw.ggd.bayes_risk(threshold, spread, 1, rule=rule) for threshold in (best, formula)]
    return row


def risk_excess(shape: float) -> tuple[float, float]:
    """The most that BayesShrink's risk exceeds the least, in percent, for sigma_x / sigma of 0.1 to 10; and where."""

    def excess(spread: float) -> float:
        least = gw.ggd.bayes_risk(gw.ggd.optimal_threshold(spread, shape), spread, shape)
        return 100 * (gw.ggd.bayes_risk(1 / spread, spread, shape) / least - 1)

    return max((excess(spread), spread) for spread in np.geomspace(0.1, 10, 81))


def beside(folder: Path, printed: dict, row: Callable) -> Iterator[list[object]]:
    for (name, sigma), theirs in printed.items():
        if (folder / f"{name}.png").exists():
            pairs = zip(theirs, row(image(folder, name), sigma), strict=True)
            yield [
                f"{name} {sigma}",
                *(f"{a:.1f} / {b:.1f}" if a > 2 else f"{a:.3f} / {b:.3f}" for a, b in pairs),
            ]


def main(folder: Path) -> None:
    header = [
        "image, σ",
        "OracleShrink",
        "SureShrink",
        "BayesShrink",
        "OracleThresh",
        "Wiener",
        "MDLQ",
        "MDLQ bpp",
    ]
    table(
        "Chang, Yu and Vetterli 2000, Table I: MSE, printed / ours",
        header,
        beside(folder, TABLE_I, table_i_row),
    )
    rows = ([str(shape), *risk_excess(shape)] for shape in (0.5, 0.6, 1, 2, 3, 4))
    table("The same paper: BayesShrink's risk over the least", ["shape", "worst excess, %", "at σx/σ"], rows)
    rows = ([str(spread), *(f"{risk:.3f}" for risk in risk_row(spread))] for spread in (0.5, 1, 1.3, 2, 4))
    table("The same paper, Figure 5: risk over σ²", ["σx/σ", "best soft", "σ²/σx", "best hard", "2√2·σ²/σx"], rows)
    paper_thresholds.report(folder)
    header = ["image, σ", "AdaptDWT", "AdaptNS", "OrcUnifDWT", "OrcUnifNS"]
    table(
        "Chang, Yu and Vetterli 1998, Table 1: MSE, printed / ours",
        header,
        beside(folder, TABLE_1, table_1_row),
    )
    if (folder / "cameraman.png").exists():
        rows = ([sigma, *cameraman_row(image(folder, "cameraman"), sigma)] for sigma in (10, 20, 40))
        header = [
            "σ",
            "ABE",
            "best soft",
            "best hard",
            "best garrote",
            "its threshold (printed at σ 20: 34.9)",
        ]
        table("Figueiredo and Nowak 1999, Figure 4: MSE on cameraman", header, rows)
    rows = ([f"{name} {snr}", *signal_row(name, snr)] for name in SIGNALS for snr in (10, 20))
    table(
        "The same paper, Figure 2: output SNR in dB",
        ["signal, input SNR", "ABE", "SureShrink", "VisuShrink", "mixture"],
        rows,
    )
    paper_mdl.report(folder)
    compared = beside(
        folder,
        COMPARISON,
        lambda clean, sigma: [psnr(run(noisy(clean, sigma)), clean) for run in COMPARED.values()],
    )
    table("Xiao and Zhang 2011, Table 1: PSNR in dB, printed / ours", ["image, σ", *COMPARED], compared)


if __name__ == "__main__":
    main(
        folder_argument(
            __doc__, "a folder with goldhill.png, lena.png, barbara.png, baboon.png, boat.png, cameraman.png"
        )
    )
