"""The trained methods beside BM3D and BM4D, in quality and in time. The packages bm3d and bm4d are used if installed.

Given other checkouts of gpuwave, such as the last release, it times their default too.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpuwave as gw
from benchmarks import quality
from benchmarks.common import duration, image, noisy, optional, seconds, table

SPEED_FLOORS = {"auto": 1.3, "best": 0.4}  # over the speed of the default at commit 145828a
# Denoises a file each time that a line names the method, and prints how long that took.
_TIMER = """
import sys, time, numpy as np, gpuwave as gw
x = np.load(sys.argv[1])
for line in sys.stdin:
    started = time.perf_counter()
    gw.denoise(x, line.strip(), device="cpu")
    print(time.perf_counter() - started, flush=True)
"""
_SECONDS_FOR_EACH = 30
_CALLS_IN_A_ROW = 3  # so that the last ones find the caches warm


def _peer(rank: int) -> Any:
    """BM3D for images or BM4D for volumes, as a function of the data and sigma; None if it is not installed."""
    name = f"bm{rank + 1}d"
    return getattr(optional(name), name, None)


def scores(data: Path) -> Iterator[list[object]]:
    sets = [("40 natural photographs", quality.natural, 2, 25), ("five images", quality.images, 2, 25)]
    for name, measure, rank, middle in [*sets, ("BrainWeb", quality.brain, 3, 28)]:
        for sigma in (15, middle, 50):
            ours = [measure(data, partial(gw.denoise, method=method), sigma) for method in SPEED_FLOORS]
            peer = _peer(rank)
            theirs = measure(data, partial(peer, sigma_psd=sigma), sigma) if peer else "not installed"
            yield [f"{name}, σ {sigma}", *ours, theirs]


def timed_inputs(data: Path) -> dict[str, np.ndarray]:
    return {
        "512²": noisy(image(data / "images", "lena"), 25),
        "48×64×64": noisy(np.load(data / "volumes/brainweb_t1.npy")[58:106, 60:124, 42:106], 28),
        "83×512×512 CT": gw.io.read(data / "ct/chest_2.5mm").data.astype(np.float32),
    }


def times(data: Path) -> Iterator[list[object]]:
    for (name, x), sigma in zip(timed_inputs(data).items(), (25, 28, None), strict=True):
        calls = [partial(gw.denoise, x, method, device="cpu") for method in SPEED_FLOORS]
        if sigma and (peer := _peer(x.ndim)):
            *ours, theirs = seconds(*calls, partial(peer, x, sigma))
            yield [name, *map(duration, (*ours, theirs)), " and ".join(f"{theirs / taken:.0f}" for taken in ours)]
        else:
            yield [name, *map(duration, seconds(*calls)), "", ""]


def _best_times(path: Path, entrants: list[tuple[Path, str]]) -> np.ndarray:
    """For each (checkout, method), its best time on the array at `path`. Each has a process, and they take turns."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    timers = [subprocess.Popen([sys.executable, "-c", _TIMER, path], cwd=folder, **pipes) for folder, _ in entrants]

    def taken(timer: Any, method: str) -> float:
        print(method, file=timer.stdin)
        return float(timer.stdout.readline())

    def one_round() -> list[list[float]]:
        pairs = zip(timers, entrants, strict=True)
        return [[taken(timer, method) for _ in range(_CALLS_IN_A_ROW)] for timer, (_, method) in pairs]

    one_round()  # It compiles.
    rounds = [one_round()]
    while np.sum(rounds) < _SECONDS_FOR_EACH:
        rounds.append(one_round())
    for timer in timers:
        timer.communicate()
    return np.min(rounds, axis=(0, 2))


def over_checkout(data: Path, checkout: Path) -> Iterator[list[object]]:
    entrants = [(checkout, "auto"), *((Path(__file__).parents[1], method) for method in SPEED_FLOORS)]
    with tempfile.TemporaryDirectory() as folder:
        for name, x in timed_inputs(data).items():
            np.save(path := Path(folder) / "x.npy", x)
            theirs, *ours = _best_times(path, entrants)
            yield [name, duration(theirs), *(theirs / taken for taken in ours)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data, laid out as in docs/figures.md")
    parser.add_argument("checkouts", type=Path, nargs="*", help="other checkouts")
    parser.add_argument("--times", action="store_true", help="leave out the quality, which takes the peers minutes")
    options = parser.parse_args()
    for other in options.checkouts:
        header = ["data", "its time", *(f'"{method}" (floor {floor})' for method, floor in SPEED_FLOORS.items())]
        table(f"Speed over the default in {other}", header, over_checkout(options.folder, other))
    table("Time", ["data", "default", '"best"', "BM3D or BM4D", "times faster"], times(options.folder))
    if not options.times:
        table("PSNR on white noise", ["data", "default", '"best"', "BM3D or BM4D"], scores(options.folder))
