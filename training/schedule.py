"""What is trained, on how much, for how long, and in which order."""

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
from gpuwave._denoisers.gain_weights import ARCHITECTURES
from gpuwave._engines.cpu.tracer import trace_of
from gpuwave._types import Shape
from training import gain_network, mixture, noise_network, sources

Log = Callable[[str], None]

# A validation set is this many times smaller than its training set.
_NOISE_VALIDATION = 30
_GAIN_VALIDATION = 20


@dataclass(frozen=True)
class NoiseTraining:
    """The training of one noise network."""

    counts: Mapping[Shape, int]  # of simulated examples, by their shape
    steps: int
    proportions: Mapping[str, float]  # for `mixture.simulate`

    def train(self, name: str, data: Path, rng: Generator, log: Log) -> Mapping[str, np.ndarray]:
        """Simulate the examples from the folder `data`, and return the trained weights called `name`."""

        def datasets(validation: bool, divisor: int) -> list[noise_network.NoiseDataset]:
            return [
                noise_network.NoiseDataset(
                    _sources(data, validation), rng, shape, count // divisor + 2, **self.proportions
                )
                for shape, count in self.counts.items()
            ]

        training_sets = datasets(False, 1)
        validation_sets = datasets(True, _NOISE_VALIDATION)
        log("simulated")
        return noise_network.train(rng, training_sets, validation_sets, self.steps, log)


@dataclass(frozen=True)
class GainTraining:
    """The training of one gain network."""

    counts: Mapping[Shape, int]  # of simulated examples, by their shape
    proportions: Mapping[str, float]  # for `mixture.simulate`
    keeps: Callable[[gain_network.TrainingItem], bool]  # which of their items it is trained on
    crop: Shape
    batch_size: int
    steps: int
    start: str | None = None  # the weights to go on from
    rate: float = 1e-2
    floors: gain_network.ErrorFloors = (0.02, 0.005)

    def train(self, name: str, data: Path, rng: Generator, log: Log) -> Mapping[str, np.ndarray]:
        """Simulate the examples from the folder `data`, and return the trained weights called `name`."""
        architecture = ARCHITECTURES[name.split("_")[1]]

        def dataset(validation: bool, divisor: int) -> gain_network.GainDataset:
            split = _sources(data, validation)
            shapes = [shape for shape, count in self.counts.items() for _ in range(count // divisor + 1)]
            examples = (mixture.simulate(split, rng, shape, **self.proportions) for shape in shapes)
            items = [item for example in examples for item in gain_network.items_of(example) if self.keeps(item)]
            return gain_network.GainDataset(architecture, items, self.crop, self.batch_size, self.floors)

        training_set = dataset(False, 1)
        validation_set = dataset(True, _GAIN_VALIDATION)
        log("simulated")
        start = gain_network.initial(architecture)
        if self.start:
            start = {key: torch.tensor(values) for key, values in _weights.load(self.start, np.float32).items()}
        return gain_network.train(rng, start, training_set, validation_set, self.steps, self.rate, log)


# By the name of the weights. The stacks that the two 3-D gain networks keep overlap, as the choice between them is
# rough.
SCHEDULE: dict[str, NoiseTraining | GainTraining] = {
    "noise_image": NoiseTraining(
        {(16, 24): 2000, (32, 48): 4000, (64, 64): 11_000, (96, 96): 10_000, (144, 144): 11_000, (256, 256): 7000}
        | {(384, 384): 600, (512, 512): 700},
        steps=36_000,
        proportions={"plain": 20, "scans": 22, "subtle": 18, "sparse": 8, "bars": 3, "uneven": 14},
    ),
    "gains_image": GainTraining(
        {(64, 64): 400, (160, 160): 8000},
        {"plain": 130, "scans": 0, "subtle": 6, "bars": 30, "unusual": 4},
        lambda item: not item.correlated,
        (1, 40, 40),
        batch_size=6,
        steps=28_000,
    ),
    "gains_image_correlated": GainTraining(
        {(64, 64): 300, (192, 192): 3200, (512, 512): 40},
        {"plain": 0, "scans": 22, "subtle": 8, "unusual": 4},
        lambda item: item.correlated,
        (1, 40, 40),
        batch_size=6,
        steps=7000,
        start="gains_image",
    ),
    "noise_volume": NoiseTraining(
        {(2, 96, 96): 900, (3, 64, 64): 1200, (4, 24, 32): 2500, (4, 64, 64): 7000, (8, 48, 48): 4000}
        | {(16, 64, 64): 1700, (4, 128, 128): 3600, (4, 256, 256): 700, (4, 512, 512): 80},
        steps=12_000,
        proportions={"plain": 20, "subtle": 32, "sparse": 10, "digital": 14},
    ),
    "gains_volume": GainTraining(
        {(3, 64, 64): 150, (16, 64, 64): 3600, (10, 128, 128): 200},
        {"plain": 110, "scans": 22, "unusual": 3},
        lambda item: item.gain_3d > THICK - 0.04,
        (4, 24, 24),
        batch_size=4,
        steps=16_000,
        floors=(0.01, 0.005),
    ),
    "gains_stack": GainTraining(
        {(3, 64, 64): 300, (8, 80, 80): 2400, (6, 160, 160): 200},
        {"plain": 45, "scans": 55, "unusual": 3},
        lambda item: UNRELATED - 0.06 < item.gain_3d < THICK + 0.2,
        (3, 28, 28),
        batch_size=4,
        steps=14_000,
    ),
    "noise_signal": NoiseTraining(
        {(64,): 1500, (200,): 3500, (512,): 7000, (2048,): 13_000, (8192,): 4000, (32768,): 300},
        steps=10_000,
        proportions={"plain": 20},
    ),
    "gains_signal": GainTraining(
        {(100,): 300, (512,): 1500, (3000,): 3500, (8000,): 800},
        {"plain": 90, "slow": 45},
        lambda item: True,
        (1, 1, 1024),
        batch_size=8,
        steps=6000,
        floors=(0.004, 0.001),
    ),
}
# Each stage has a track for each core. Gain networks are trained after the noise network whose errors they must live
# with.
STAGES = (
    (("noise_image",), ("noise_volume", "noise_signal")),
    (("gains_image", "gains_image_correlated"), ("gains_volume", "gains_stack", "gains_signal")),
)


def _seeded(name: str) -> Generator:
    """Seed PyTorch from the name of some weights, and return a generator with the same seed."""
    seed = zlib.crc32(name.encode())
    torch.manual_seed(seed)
    return np.random.default_rng(seed)


@cache
def _sources(data: Path, validation: bool) -> sources.Sources:
    """The pictures, volumes and simulated scans of the training or the validation split."""
    return sources.load(data, np.random.default_rng(validation), validation, scans=5 if validation else 64)


def _forget_weights() -> None:
    """Make the product read its weights from disk again."""
    _weights.load.cache_clear()
    trace_of.cache_clear()


def run(data: Path, track: Sequence[str], only: Sequence[str] | None) -> None:
    """Train the weights in `track` in turn, or `only` some of them, on one core, and write them into the package."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    _forget_weights()  # The other core may have written some.
    for name in track:
        if only is None or name in only:
            weights = SCHEDULE[name].train(name, data, _seeded(name), partial(print, f"{name}:", flush=True))
            np.savez(_weights.FOLDER / f"{name}.npz", allow_pickle=False, **weights)
            _forget_weights()
