"""Timing, tables and test data."""

import argparse
import importlib
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

PAPERS_SETTING: dict[str, Any] = {"wavelet": "sym8", "level": 4, "mode": "periodization"}


def folder_argument(description: str | None, what: str = "the test data, laid out as in docs/figures.md") -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help=what)
    return parser.parse_args().folder


def optional(name: str) -> Any:
    """A peer's module, or None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def seconds(*calls: Callable[[], object], budget: float = 3.0) -> list[float]:
    """The best time of each, warm. They take turns, so that all meet the same machine."""
    best, spent = [np.inf] * len(calls), [0.0] * len(calls)
    for turn in range(200):
        for i, call in enumerate(calls):
            if turn < 2 or spent[i] < budget:
                started = time.perf_counter()
                call()
                taken = time.perf_counter() - started
                best[i], spent[i] = min(best[i], taken), spent[i] + taken * (turn > 0)
    return best


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, row by row."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(
            f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float | np.floating) else str(cell) for cell in row)} |",
            flush=True,
        )


def image(folder: Path, name: str) -> np.ndarray:
    with Image.open(folder / f"{name}.png") as picture:
        return np.asarray(picture.convert("L"), np.float32)


def unseen_photos(data: Path) -> list[Path]:
    """A third of the training folder's photographs, with the grass and the gravel. Nothing is trained on them."""
    photos = enumerate(sorted(data.glob("training/photos/*.png")))
    return [path for i, path in photos if i % 3 == 2 or path.stem.endswith(("grass", "gravel"))]


def noisy(clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    """Float noise, with no clipping."""
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def mse(x: np.ndarray, clean: np.ndarray) -> float:
    return float(np.mean(np.square(x - clean.astype(float))))


def psnr(x: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / mse(x, clean)))
