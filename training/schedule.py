"""What is fitted, on how much, for how long, and in which order."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from gpuwave import _weights
from gpuwave._denoisers.default import THICK, UNRELATED
from gpuwave._denoisers.fitted import DESIGNS
from gpuwave._engines.cpu.tracer import trace_of
from gpuwave._types import Shape
from training import gains, instruments, noise, sources

Say = Callable[[str], None]


@dataclass(frozen=True)
class Estimator:
    """The recordings of each shape that an estimator learns from, and its steps."""

    counts: Mapping[Shape, int]
    steps: int
    refines: bool = False  # whether it goes on from the weights that are there, on fresh and harder recordings

    def fit(self, name: str, data: Path, rng: Generator, say: Say) -> Mapping[str, np.ndarray]:
        start = _weights.load(name.removesuffix("_refined"), np.float32) if self.refines else None
        odds = {"sparse": 30, "subtle": 30} if self.refines else {}
        lessons, tests = (
            [
                noise.Lessons(_sources(data, validation), rng, shape, n // part + 2, **odds)
                for shape, n in self.counts.items()
            ]
            for validation, part in ((False, 1), (True, 30))
        )
        say("simulated")
        return noise.fit(rng, lessons, tests, self.steps, say, start)


@dataclass(frozen=True)
class Gains:
    """The recordings that a network of gains learns from, which of them it keeps, and its crops and steps."""

    counts: Mapping[Shape, int]
    odds: Mapping[str, float]  # for `instruments.record`
    keeps: Callable[[gains.Case], bool]
    crop: Shape
    crops: int
    steps: int
    start: str | None = None  # the weights to go on from
    rate: float = 1e-2
    enough: gains.Enough = (0.02, 0.005)
    share: float = 0.3  # of the latest crop, in the running error of its case; more favours flat crops

    def fit(self, name: str, data: Path, rng: Generator, say: Say) -> Mapping[str, np.ndarray]:
        design = DESIGNS[name.split("_")[1]]

        def course(validation: bool, part: int) -> gains.Course:
            record = partial(instruments.record, _sources(data, validation), rng, **self.odds)
            shapes = [shape for shape, count in self.counts.items() for _ in range(count // part + 1)]
            cases = [case for shape in shapes for case in gains.cases_of(record(shape)) if self.keeps(case)]
            return gains.Course(design, cases, self.crop, self.crops, self.enough, self.share)

        courses = course(False, 1), course(True, 20)
        say("simulated")
        weights = gains.initial(design)
        if self.start:
            weights = {key: torch.tensor(values) for key, values in _weights.load(self.start, np.float32).items()}
        return {
            key: values.detach().numpy()
            for key, values in gains.fit(rng, weights, *courses, self.steps, self.rate, say).items()
        }


SCHEDULE: dict[str, Estimator | Gains] = {
    "noise_image": Estimator(
        {(16, 24): 1200, (32, 48): 2400, (64, 64): 6000, (96, 96): 5000, (144, 144): 5000, (256, 256): 3000}
        | {(384, 384): 300, (512, 512): 350},
        steps=12_000,
    ),
    "gains_image": Gains(
        {(64, 64): 300, (160, 160): 5500},
        {"plain": 130, "scans": 0, "subtle": 6, "bars": 30},
        lambda case: not case.correlated,
        (1, 40, 40),
        crops=6,
        steps=22_000,
    ),
    "gains_image_correlated": Gains(
        {(64, 64): 300, (192, 192): 3200, (512, 512): 40},
        {"plain": 0, "scans": 22, "subtle": 8},
        lambda case: case.correlated,
        (1, 40, 40),
        crops=6,
        steps=7000,
        start="gains_image",
    ),
    "noise_volume": Estimator(
        {(2, 96, 96): 600, (3, 64, 64): 800, (4, 24, 32): 1500, (4, 64, 64): 4000, (8, 48, 48): 2500}
        | {(16, 64, 64): 900, (4, 128, 128): 2000, (4, 256, 256): 400, (4, 512, 512): 50},
        steps=4000,
    ),
    "gains_volume": Gains(
        {(3, 64, 64): 150, (16, 64, 64): 2400, (10, 128, 128): 200},
        {"plain": 75, "scans": 22},
        lambda case: case.kinship > THICK - 0.04,
        (4, 24, 24),
        crops=4,
        steps=14_000,
        enough=(0.01, 0.005),
        share=1,
    ),
    "gains_stack": Gains(
        {(3, 64, 64): 300, (8, 80, 80): 2400, (6, 160, 160): 200},
        {"plain": 40, "scans": 50},
        lambda case: UNRELATED - 0.06 < case.kinship < THICK + 0.2,
        (3, 28, 28),
        crops=4,
        steps=9000,
    ),
    "noise_signal": Estimator(
        {(64,): 900, (200,): 2000, (512,): 4000, (2048,): 7000, (8192,): 1200, (32768,): 100}, 3500
    ),
    "gains_signal": Gains(
        {(100,): 300, (512,): 1500, (3000,): 3500, (8000,): 800},
        {"plain": 90, "slow": 45},
        lambda case: True,
        (1, 1, 1024),
        crops=8,
        steps=6000,
        enough=(0.004, 0.001),
    ),
    "noise_image_refined": Estimator(
        {(16, 24): 300, (32, 48): 600, (64, 64): 1500, (96, 96): 1500, (144, 144): 2000, (208, 208): 1300}
        | {(512, 512): 90},
        steps=1100,
        refines=True,
    ),
    "noise_volume_refined": Estimator(
        {(2, 96, 96): 120, (3, 64, 64): 150, (4, 24, 32): 300, (4, 64, 64): 1000, (8, 48, 48): 500}
        | {(16, 64, 64): 350, (4, 128, 128): 600, (4, 256, 256): 90},
        steps=600,
        refines=True,
    ),
}
# Each stage has a track for each core. Gains are fitted after the estimator whose errors they must live with.
STAGES = (
    (("noise_image", "noise_image_refined"), ("noise_volume", "gains_volume", "noise_volume_refined")),
    (("gains_image", "gains_image_correlated"), ("gains_stack", "noise_signal", "gains_signal")),
)


def _seeded(name: str) -> Generator:
    torch.manual_seed(seed := zlib.crc32(name.encode()))
    return np.random.default_rng(seed)


@cache
def _sources(data: Path, validation: bool) -> sources.Sources:
    return sources.load(data, np.random.default_rng(validation), validation, exams=5 if validation else 64)


def _forget_weights() -> None:
    _weights.load.cache_clear()
    trace_of.cache_clear()


def run(data: Path, track: Sequence[str], only: Sequence[str] | None) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    _forget_weights()  # The other core may have written some.
    for name in track:
        if only is None or name in only:
            weights = SCHEDULE[name].fit(name, data, _seeded(name), partial(print, f"{name}:", flush=True))
            np.savez(_weights.FOLDER / f"{name.removesuffix('_refined')}.npz", **weights)
            _forget_weights()
