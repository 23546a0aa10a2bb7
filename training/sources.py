"""The real pictures and volumes that scenes are cut from, and which of them each split may use."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

import gpuwave as gw
from benchmarks.common import unseen_photos
from training import tomography

_CT_THRESHOLD = 55  # HU: some three times the noise in the chest series' strongest band


@dataclass(frozen=True, eq=False)
class Source:
    """Values from 0 to 1, and the noise that they already hold."""

    values: np.ndarray
    grain: float = 0.0


@dataclass(frozen=True, eq=False)
class Sources:
    """All that one split may use."""

    photos: list[Source]
    textures: list[Source]
    science: list[Source]
    volumes: list[Source]
    exams: list[tomography.Exam]


def load(data: Path, rng: Generator, validation: bool, exams: int) -> Sources:
    """Every eighth file is for validation. The scoreboard's photographs are in neither split."""

    def chosen(paths: list[Path]) -> list[Path]:
        return [path for i, path in enumerate(paths) if (i % 8 == 3) == validation]

    folder = data / "training"
    photos = chosen(sorted(set(folder.glob("photos/*.png")) - set(unseen_photos(data))))
    volumes = [np.load(path)["data"] for path in chosen(sorted(folder.glob("volumes/*.npz")))]
    thin, thick = (gw.io.read(data / "ct" / name).data for name in ("chest_1.25mm", "chest_2.5mm"))
    chests = [_cleaned(series) for series in ([thick[:14]] if validation else [thin, thick[14:]])]
    return Sources(
        photos=[Source(_grey(path) / 255) for path in photos],
        textures=[Source(_grey(path) / 255) for path in photos if path.name.startswith("tex")],
        science=[_with_grain(_grey(path)) for path in chosen(sorted(folder.glob("science/*.png")))],
        volumes=[_with_grain(volume.astype(np.float32)) for volume in volumes],
        exams=[tomography.exam(chests, rng) for _ in range(exams)],
    )


def _grey(path: Path) -> np.ndarray:
    with Image.open(path) as picture:
        return np.asarray(picture.convert("F"))


def _with_grain(values: np.ndarray) -> Source:
    low, high = np.quantile(values, [0.0005, 0.9995])
    values = np.maximum((values - low) / (high - low), 0).astype(np.float32)
    return Source(values, gw.estimate_sigma(values))


def _cleaned(series: np.ndarray) -> np.ndarray:
    """Attenuation relative to water's, without the scanner's noise, which would be taught as structure.

    A fixed threshold owes nothing to the fitted weights.
    """
    units = np.maximum(series, -1000).astype(np.float32)
    return np.maximum(gw.denoise(units, gw.methods.Fixed(_CT_THRESHOLD), rule="hard", level=(2, 3, 3)) / 1000 + 1, 0)
