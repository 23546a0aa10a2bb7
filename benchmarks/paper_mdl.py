"""Fernández, Beichel, Bischof and Leberl 2002, Tables 1 and 2, printed beside ours."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import gpuwave as gw
from benchmarks.common import image, mse, noisy, table
from gpuwave.methods import MDL, Method

WAVELET = "bior6.8"
SIGMAS = 18, 57  # The paper's "0.5" and "5.0", read as variances in percent of a picture from 0 to 1.
# By the number of levels: the SNR and the percentage kept on lena, at each of the SIGMAS.
TABLE_1 = {
    1: ((19.28, 27.55), (10.42, 27.09)),
    2: ((22.28, 11.05), (14.48, 9.95)),
    3: ((23.84, 9.65), (17.60, 7.53)),
    4: ((24.09, 9.52), (18.43, 7.32)),
    5: ((24.18, 11.14), (18.48, 7.31)),
    9: ((24.13, 12.34), (18.19, 8.36)),
}
# The SNR at 9 levels, in the order of RIVALS. The last two are both the paper's own method.
TABLE_2 = {
    ("lena", 18): (22.44, 23.91, 24.57, 24.13, 24.13),
    ("lena", 57): (19.85, 19.58, 18.04, 18.18, 18.18),
    ("baboon", 18): (18.08, 19.30, 18.78, 16.47, 16.47),
    ("baboon", 57): (15.22, 10.74, 14.16, 13.50, 13.50),
}
RIVALS: dict[str, tuple[str | Method, str | None]] = {
    "SURE, hard": ("sure", "hard"),
    "VC": ("vc", None),
    "Laplacian MDL": ("laplace-mdl", None),
    "criterion (6)": (MDL("printed"), None),
    "code length": ("mdl", None),
}


def snr_and_share(
    clean: np.ndarray, sigma: float, level: int, method: Any, rule: str | None = None
) -> tuple[float, float]:
    """The SNR in dB, as the mean square over the MSE, with clipped noise; and the percentage of coefficients kept."""
    x = noisy(clean, sigma).clip(0, 255)
    coeffs: list[Any] = []
    for _ in range(level):  # `wavedec2` would warn of so many levels.
        x, details = gw.dwt2(x, WAVELET, "periodization")
        coeffs.insert(0, details)
    shrunk = gw.shrink([x, *coeffs], method, wavelet=WAVELET, rule=rule)
    kept = x.size + sum(np.count_nonzero(details) for details in shrunk[1:])
    error = mse(gw.waverec2(shrunk, WAVELET, "periodization"), clean)
    return 10 * np.log10(np.mean(np.square(clean, dtype=float)) / error), 100 * kept / clean.size


def table_1(clean: np.ndarray) -> Iterator[list[object]]:
    for i, sigma in enumerate(SIGMAS):
        for level, printed in TABLE_1.items():
            by_criterion = snr_and_share(clean, sigma, level, MDL("printed"))
            pairs = (f"{theirs:.2f} / {ours:.2f}" for theirs, ours in zip(printed[i], by_criterion, strict=True))
            yield [sigma, level, *pairs, *snr_and_share(clean, sigma, level, "mdl")]


def table_2_row(clean: np.ndarray, sigma: float) -> list[float]:
    return [snr_and_share(clean, sigma, 9, method, rule)[0] for method, rule in RIVALS.values()]


def report(folder: Path) -> None:
    if (folder / "lena.png").exists():
        header = ["σ", "levels", "SNR by (6)", "kept %", "SNR by the code length", "kept %"]
        table("Fernández et al. 2002, Table 1: lena, printed / ours", header, table_1(image(folder, "lena")))
    rows = (
        [
            f"{name} {sigma}",
            *(f"{a:.2f} / {b:.2f}" for a, b in zip(printed, table_2_row(image(folder, name), sigma), strict=True)),
        ]
        for (name, sigma), printed in TABLE_2.items()
        if (folder / f"{name}.png").exists()
    )
    table("The same paper, Table 2: SNR in dB, printed / ours", ["image, σ", *RIVALS], rows)
