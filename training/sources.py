"""The real pictures and volumes that scenes are cut from, and which of them each split may use."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

import gpuwave as gw
from benchmarks.common import unseen_photos
from training import emission, tomography

_CT_THRESHOLD = 55  # HU: some three times the noise in the chest series' strongest band
_ONE_IN = 8  # files is for validation
_EMISSION_PER_CT = 2  # scans, since they are smaller
_VALIDATION_SLICES = 14  # the first of the thick chest series


@dataclass(frozen=True, eq=False)
class Source:
    """A clean picture or volume, with values from 0 to 1. `grain` is the sigma of the noise that it already holds."""

    values: np.ndarray
    grain: float = 0.0


@dataclass(frozen=True, eq=False)
class Sources:
    """All that the training split, or the validation split, may use."""

    photos: list[Source]
    textures: list[Source]
    science: list[Source]  # micrographs and other scientific pictures
    volumes: list[Source]
    ct_scans: list[tomography.SimulatedScan]
    emission_scans: list[emission.EmissionScan]


def load(data: Path, rng: Generator, validation: bool, scans: int) -> Sources:
    """Read one split's sources from the folder `data`, and simulate so many CT `scans`, and more of PET.

    Every eighth file is for validation. The scoreboard's photographs are in neither split.
    """

    def chosen(paths: list[Path]) -> list[Path]:
        return [path for i, path in enumerate(paths) if (i % _ONE_IN == 3) == validation]

    folder = data / "training"
    photos = chosen(sorted(set(folder.glob("photos/*.png")) - set(unseen_photos(data))))
    volumes = [np.load(path)["data"] for path in chosen(sorted(folder.glob("volumes/*.npz")))]
    thin = gw.io.read(data / "ct" / "chest_1.25mm").data
    thick = gw.io.read(data / "ct" / "chest_2.5mm").data
    chests = [
        _cleaned(series)
        for series in ([thick[:_VALIDATION_SLICES]] if validation else [thin, thick[_VALIDATION_SLICES:]])
    ]
    return Sources(
        photos=[Source(_grey(path) / 255) for path in photos],
        textures=[Source(_grey(path) / 255) for path in photos if path.name.startswith("tex")],
        science=[_with_grain(_grey(path)) for path in chosen(sorted(folder.glob("science/*.png")))],
        volumes=[_with_grain(volume.astype(np.float32)) for volume in volumes],
        ct_scans=[tomography.simulate_scan(chests, rng) for _ in range(scans)],
        emission_scans=[emission.simulate_scan(rng) for _ in range(_EMISSION_PER_CT * scans)],
    )


def _grey(path: Path) -> np.ndarray:
    """A picture's grey values, as floats."""
    with Image.open(path) as picture:
        return np.asarray(picture.convert("F"))


def _with_grain(values: np.ndarray) -> Source:
    """The source for a scan: scaled to lie from 0 to about 1, with its own noise measured."""
    low, high = np.quantile(values, [0.0005, 0.9995])
    values = np.maximum((values - low) / (high - low), 0).astype(np.float32)
    return Source(values, gw.estimate_sigma(values))


def _cleaned(series: np.ndarray) -> np.ndarray:
    """A CT series as attenuation relative to water's, without the scanner's noise, which would be taught as structure.

    It is removed by a fixed threshold, which owes nothing to the trained weights.
    """
    units = np.maximum(series, -1000).astype(np.float32)
    return np.maximum(gw.denoise(units, gw.methods.Fixed(_CT_THRESHOLD), rule="hard", level=(2, 3, 3)) / 1000 + 1, 0)
