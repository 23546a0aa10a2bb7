"""Draw the pictures of docs/artefacts.md, from simulated scenes.

python -m benchmarks.artefact_pictures docs
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.random import default_rng
from PIL import Image

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from benchmarks.artefacts import TUBES, destripe, in_a_tube, reconstructed, sinograms, stripe_filters
from benchmarks.common import folder_argument

Panel = tuple[str, np.ndarray, float, float]  # a title, a picture, black and white


def save(path: Path, rows: Sequence[Sequence[Panel]]) -> None:
    figure = Figure((3.3 * len(rows[0]), 3.45 * len(rows)), dpi=100, layout="constrained")
    for panels, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for panel, (title, picture, black, white) in zip(panels, row, strict=True):
            panel.imshow(picture, cmap="gray", vmin=black, vmax=white)
            panel.set_title(title, fontsize=10)
            panel.set_axis_off()
    figure.savefig(path)
    with Image.open(path) as drawn:
        drawn.convert("L").save(path, optimize=True)


def before_and_after(
    name: str, before: np.ndarray, after: np.ndarray, window: Sequence[float], removed: float
) -> list[Panel]:
    black, white = window
    return [
        (name, before, black, white),
        ("after", after, black, white),
        ("removed", before - after, -removed, removed),
    ]


def main() -> None:
    folder = folder_argument(__doc__, "where to write the pictures")
    rng = default_rng(0)
    striped, even = sinograms()[0]
    slices = reconstructed(striped), reconstructed(destripe(striped))
    grey = -0.002, 0.012
    ringed = reconstructed(even) + scenes.rings(rng, slices[0].shape, (200, 200), 0.001, 15)
    sky = 100 + 10 * scenes.stars(rng, (128, 128), 2.5, 25)
    hits = scenes.cosmic_rays(rng, sky.shape, 8) + scenes.spikes(rng, sky.shape, 0.002)
    frame = rng.poisson(sky) + hits * np.sqrt(sky)
    rows = [
        before_and_after("remove_stripes: a sinogram", striped, destripe(striped), (0.2, 1.1), 0.06),
        before_and_after("the same, reconstructed", *slices, grey, 0.004),
        before_and_after("remove_rings: a slice", ringed, gw.remove_rings(ringed), grey, 0.002),
        before_and_after("remove_spikes: stars", frame, gw.remove_spikes(frame), (50, 400), 200),
    ]
    save(folder / "artefacts.png", rows)

    filters = {"as scanned": lambda x: x} | dict(list(stripe_filters().items())[:2])
    rows = []
    for name, seed in (("wall of 8", 0), ("wall of 3", 2)):  # typical ones
        scan, _ = in_a_tube(seed, *TUBES[name])
        rows.append(
            [(f"{name}: {label}", reconstructed(remove(scan)), -0.001, 0.005) for label, remove in filters.items()]
        )
    save(folder / "tube.png", rows)


if __name__ == "__main__":
    main()
