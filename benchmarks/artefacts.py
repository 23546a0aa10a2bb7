"""Stripes, rings and spikes: the errors that are left and made, and the times, beside Algotom's stripe filters.

python -m benchmarks.artefacts DATA
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial, reduce
from itertools import permutations, product
from pathlib import Path

import numpy as np
from numpy.random import default_rng
from scipy import ndimage

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from benchmarks.common import duration, folder_argument, image, noisy, optional, seconds, table

Filter = Callable[[np.ndarray], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]  # with the artefacts, and without

CLASSIC = "lena", "barbara", "boat", "goldhill", "cameraman"
CENTRES = (255.5, 255.5), (256.0, 256.0), (243.4, 270.7), (291.2, 222.9)  # of the rings on the four chest slices
TUBES = {"wall of 8": (185, 8, 0.3), "wall of 3": (185, 3, 0.1), "wall of 6, radius 60": (60, 6, 0.3)}


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(x, dtype=float))))


def destripe(sinogram: np.ndarray) -> np.ndarray:
    return gw.remove_stripes(sinogram, 0)


def stripe_filters() -> dict[str, Filter]:
    """Ours, and Algotom's two at their defaults if it is installed."""
    removal = optional("algotom.prep.removal")
    names = ("remove_all_stripe", "remove_stripe_based_wavelet_fft") if removal else ()
    return {"remove_stripes": destripe} | {name: getattr(removal, name) for name in names}


@cache
def sinograms(count: int = 30) -> list[Pair]:
    """From seeds that played no part in choosing the constants."""
    pairs = []
    for seed in range(1000, 1000 + count):
        rng = default_rng(seed)
        even = scenes.transmission(rng, scenes.attenuation(rng))
        pairs.append((scenes.with_stripes(rng, even), even))
    return pairs


def error(remove: Filter, pairs: list[Pair]) -> float:
    """The mean RMS difference from the picture without stripes, which has the same noise, in percent."""
    return 100 * float(np.mean([rms(remove(striped) - even) for striped, even in pairs]))


def change(remove: Filter, pairs: list[Pair]) -> float:
    return error(remove, [(even, even) for _, even in pairs])


def real_sinograms(data: Path) -> list[np.ndarray]:
    return [np.load(path)["sinogram"] for path in sorted(data.glob("real_series/sinogram_*.npz"))]


def stripes_left(remove: Filter, real: list[np.ndarray]) -> float:
    """The energy of the column means less their Gaussian blur of sigma 2, in percent of the input's."""

    def energy(sinogram: np.ndarray) -> float:
        means = sinogram.mean(axis=0, dtype=float)
        return float(np.sum(np.square(means - ndimage.gaussian_filter1d(means, 2))))

    return 100 * float(np.mean([energy(remove(sinogram)) / energy(sinogram) for sinogram in real]))


def reconstructed(sinogram: np.ndarray) -> np.ndarray:
    """The filtered back-projection of a transmission sinogram over half a turn."""
    from skimage.transform import iradon

    return iradon(-np.log(sinogram).T, np.linspace(0, 180, len(sinogram), endpoint=False), filter_name="shepp-logan")


def in_a_tube(seed: int, radius: float, wall: float, peak: float, stripes: int = 25) -> Pair:
    rng = default_rng(seed)
    even = scenes.transmission(rng, scenes.attenuation(rng) / 2 + scenes.tube(radius, wall, peak))
    return scenes.with_stripes(rng, even, count=stripes), even


def wall_kept(remove: Filter, radius: float, wall: float, peak: float, stripes: int = 25) -> list[float]:
    """For eight scans with so many `stripes`, the share of a centred tube's contrast left in the reconstruction."""
    alone = reconstructed(np.exp(-scenes.tube(radius, wall, peak)))
    near = np.abs(np.hypot(*(np.indices(alone.shape) - len(alone) // 2)) - radius + wall / 2) < wall / 2 + 4
    pattern = alone[near] - alone[near].mean()
    pairs = (in_a_tube(seed, radius, wall, peak, stripes) for seed in range(8))
    lost = (reconstructed(even / remove(striped))[near] for striped, even in pairs)
    return [float(1 - one @ pattern / (pattern @ pattern)) for one in lost]


def micrographs(data: Path, kind: str) -> list[Pair]:
    """The five real fluorescence averages, from 0 to 1, with "shadows" or "curtains"."""
    pairs = []
    for seed, path in enumerate(sorted([*data.glob("real_pairs/confocal*"), *data.glob("real_pairs/widefield*")])):
        clean = np.load(path)["clean"]
        even = noisy(clean / np.percentile(clean, 99.5), 0.01, seed)
        rng = default_rng(seed)
        pairs.append(
            (scenes.with_shadows(rng, even) if kind == "shadows" else scenes.with_curtains(rng, even, 0.04), even)
        )
    return pairs


def stripe_rows(data: Path) -> Iterator[list[object]]:
    filters = [lambda x: x, *stripe_filters().values()]
    after_log = [(-np.log(striped), -np.log(even)) for striped, even in sinograms()]
    measures: dict[str, Callable[[Filter], float]] = {
        "RMS error with stripes, % of the open beam": partial(error, pairs=sinograms()),
        "the same after the logarithm": partial(error, pairs=after_log),
        "RMS change with no stripes": partial(change, pairs=sinograms()),
        "real stripes left, %": partial(stripes_left, real=real_sinograms(data)),
        "RMS error with shadows, % of white": partial(error, pairs=micrographs(data, "shadows")),
        "RMS error with curtains": partial(error, pairs=micrographs(data, "curtains")),
        "RMS change to those micrographs with neither": partial(change, pairs=micrographs(data, "shadows")),
    }
    for name, measure in measures.items():
        yield [name, *map(measure, filters)]


def tube_rows() -> Iterator[list[object]]:
    for (name, tube), stripes in product(TUBES.items(), (5, 25)):
        kept = (100 * np.array(wall_kept(remove, *tube, stripes)) for remove in stripe_filters().values())
        yield [name, stripes, *(f"{np.median(shares):.0f}% ({shares.min():.0f}%)" for shares in kept)]


def order_rows() -> Iterator[list[object]]:
    """The error against the truth with no noise, in 32 rows of projections with stripes and zingers."""
    rng = default_rng(0)
    line_integrals = scenes.attenuation(rng)
    by_row = [line_integrals * (1 + row / 100) for row in range(32)]
    scan = np.stack([scenes.with_stripes(rng, scenes.transmission(rng, row)) for row in by_row], axis=1)
    scan += 0.007 * np.abs(scenes.spikes(rng, scan.shape))
    truth = np.exp(-np.stack(by_row, axis=1))
    steps: dict[str, Filter] = {"spikes": gw.remove_spikes, "stripes": destripe, "denoise": gw.denoise}
    yield ["none", 100 * rms(scan - truth)]
    for order in (("denoise",), *permutations(steps)):
        yield [", ".join(order), 100 * rms(reduce(lambda x, name: steps[name](x), order, scan) - truth)]


def stripe_times(data: Path) -> Iterator[list[object]]:
    rng = default_rng(0)
    large = scenes.transmission(rng, scenes.attenuation(rng, (1800, 2048)))
    for sinogram in (sinograms()[0][0], real_sinograms(data)[0], scenes.with_stripes(rng, large)):
        ours, *others = seconds(*(partial(remove, sinogram) for remove in stripe_filters().values()))
        yield ["×".join(map(str, sinogram.shape)), duration(ours), *(f"{other / ours:.1f}" for other in others)]


def chest_slices(data: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Four real slices, each with the mask of its field of view."""
    for one in gw.io.read(data / "ct" / "chest_1.25mm").data[::7]:
        yield one.astype(np.float32), one > -2000


def soft_tissue_noise(chest: np.ndarray) -> float:
    """The median standard deviation of those blocks of 8 by 8 that hold only soft tissue, each less its plane."""
    blocks = chest.reshape(-1, 8, len(chest) // 8, 8).swapaxes(1, 2).reshape(-1, 64)
    blocks = blocks[(blocks.min(axis=1) > -200) & (blocks.max(axis=1) < 200)]
    planes = np.column_stack([np.ones(64), *np.indices((8, 8)).reshape(2, -1)])
    return float(np.median(np.sqrt(np.linalg.lstsq(planes, blocks.T)[1] / 61)))


def rings_left(data: Path, height: float, gives_centre: bool = False) -> list[float]:
    """For each chest slice, the RMS error after `remove_rings`, over that of rings of about this `height` in HU."""
    shares = []
    for seed, ((chest, inside), centre) in enumerate(zip(chest_slices(data), CENTRES, strict=True)):
        rings = scenes.rings(default_rng(seed), chest.shape, centre, height) * inside
        with warnings.catch_warnings(action="ignore"):  # A centre that is not found counts as it is.
            result = gw.remove_rings(chest + rings, centre if gives_centre else None)
        shares.append(rms(result - chest) / rms(rings))
    return shares


def ring_changes(data: Path) -> list[float]:
    """For each chest slice as it is, the RMS change over its noise. The centre is given, since none would be found."""
    return [
        rms((gw.remove_rings(chest, centre) - chest)[inside]) / soft_tissue_noise(chest)
        for (chest, inside), centre in zip(chest_slices(data), CENTRES, strict=True)
    ]


def ring_rows(data: Path) -> Iterator[list[object]]:
    def span(values: list[float]) -> str:
        return f"{np.mean(values):.2f} ({min(values):.2f} to {max(values):.2f})"

    for height in (10, 20, 50, 200):
        yield [
            f"error left of rings of {height} HU",
            *(span(rings_left(data, height, given)) for given in (False, True)),
        ]
    yield ["change with no rings, over the noise", "", span(ring_changes(data))]
    yield ["that noise, in HU", "", span([soft_tissue_noise(chest) for chest, _ in chest_slices(data)])]


def spike_scenes(data: Path) -> dict[str, list[tuple[np.ndarray, np.ndarray | float]]]:
    """By name, some noisy pictures, each with its noise's sigma."""
    rng = default_rng(0)
    fluorescence = [even for _, even in micrographs(data, "shadows")]
    photons = [5 + 200 * ndimage.gaussian_filter(picture, 0.7).clip(0) for picture in fluorescence]
    sky = [100 + 10 * scenes.stars(rng, (512, 512), width, 60) for width in (2.0, 2.5, 3.0, 4.0)]
    classic = [image(data / "images", name) for name in CLASSIC]
    chest = np.load(data / "ct" / "low_dose.npz")
    return {
        "fluorescence, 5 to 200 photons": [(rng.poisson(x).astype(np.float32), np.sqrt(x)) for x in photons],
        "stars of 2 to 4 pixels, photon noise": [(rng.poisson(x).astype(np.float32), np.sqrt(x)) for x in sky],
        "chest CT, σ 20": [(noisy(x, 20, seed), 20.0) for seed, x in enumerate(chest["clean"][:4])],
        **{f"five classic images, σ {s}": [(noisy(x, s, i), s) for i, x in enumerate(classic)] for s in (25, 10, 5)},
        "the same, σ 5, five frames": [(noisy(np.stack([x] * 5), 5, i), 5.0) for i, x in enumerate(classic)],
    }


def spike_scores(pictures: list[tuple[np.ndarray, np.ndarray | float]], most: float = 100) -> tuple[float, float]:
    """The percentage of spikes of 10 to `most` sigmas that is found, and the clean samples changed in 100,000."""
    found, changed = [], []
    for seed, (picture, sigma) in enumerate(pictures):
        heights = scenes.spikes(default_rng(seed), picture.shape, most=most)
        spiked = (picture + heights * sigma).astype(np.float32)
        is_changed = gw.remove_spikes(spiked) != spiked
        found.append(is_changed[heights != 0])
        changed.append(is_changed[heights == 0])
    return 100 * float(np.concatenate(found).mean()), 1e5 * float(np.concatenate(changed).mean())


def spike_rows(data: Path) -> Iterator[list[object]]:
    for name, pictures in spike_scenes(data).items():
        found, changed = spike_scores(pictures)
        yield [name, f"{found:.1f}%", f"{spike_scores(pictures, most=10)[0]:.1f}%", f"{changed:.1f}"]


def other_times(data: Path) -> Iterator[list[object]]:
    chest, _ = next(chest_slices(data))
    ringed = chest + scenes.rings(default_rng(0), chest.shape, CENTRES[0], 20)
    frame, _ = spike_scenes(data)["fluorescence, 5 to 200 photons"][0]
    calls: dict[str, Callable[[], object]] = {
        "remove_rings, 512², finding the centre": lambda: gw.remove_rings(ringed),
        "remove_rings, 512², given the centre": lambda: gw.remove_rings(ringed, CENTRES[0]),
        "remove_spikes, 512²": lambda: gw.remove_spikes(frame),
    }
    for name, call in calls.items():
        ours, median = seconds(call, lambda: ndimage.median_filter(frame, 3))
        yield [name, duration(ours), f"{median / ours:.2f}"]


def main() -> None:
    data = folder_argument(__doc__)
    names = list(stripe_filters())
    table("Stripes", ["", "input", *names], stripe_rows(data))
    table("A centred tube's contrast: median (least)", ["tube", "stripes", *names], tube_rows())
    table("The order of the steps", ["", "RMS error, % of the open beam"], order_rows())
    table("Time, and the peers' over ours", ["sinogram", *names], stripe_times(data))
    table("Rings: mean (range)", ["", "centre found", "centre given"], ring_rows(data))
    table("Spikes", ["", "found, 10 to 100 σ", "found, 10 σ", "clean changed in 100,000"], spike_rows(data))
    table("Other times", ["", "time", "a 3×3 median filter's over it"], other_times(data))


if __name__ == "__main__":
    main()
