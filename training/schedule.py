"""What is trained, on how much, for how long, and in which order."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from gpuwave import _weights
from gpuwave._denoisers.architectures import PASSES
from gpuwave._denoisers.default import THICK, UNRELATED
from gpuwave._engines.cpu.traces import program_of
from gpuwave._engines.gain_network import GainArchitecture
from gpuwave._types import Shape
from training import gain_network, mixture, noise_network, sources
from training.gain_dataset import ErrorFloors, GainDataset, Weights
from training.gain_items import TrainingItem, items_of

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
class GainData:
    """What the gain networks for one kind of data are trained on."""

    counts: Mapping[Shape, int]  # of simulated examples, by their shape
    proportions: Mapping[str, float]  # for `mixture.simulate`
    keeps: Callable[[TrainingItem], bool]  # which of their items are used
    crop: Shape  # this and the next two are as in `GainDataset`
    margins: Shape
    floors: ErrorFloors = (0.02, 0.005)

    def items(self, data: Path, rng: Generator, validation: bool) -> list[TrainingItem]:
        """Simulate the items of the training or the `validation` split, from the folder `data`."""
        split = _sources(data, validation)
        divisor = _GAIN_VALIDATION if validation else 1
        shapes = [shape for shape, count in self.counts.items() for _ in range(count // divisor + 1)]
        examples = (mixture.simulate(split, rng, shape, **self.proportions) for shape in shapes)
        return [item for example in examples for item in items_of(example) if self.keeps(item)]

    def dataset(self, architectures: Sequence[GainArchitecture], items: list[TrainingItem]) -> GainDataset:
        """Such `items`, for passes of these `architectures`."""
        return GainDataset(architectures, items, self.crop, self.margins, self.floors)


@dataclass(frozen=True)
class GainTraining:
    """The training of all the passes of one method, for one kind of data."""

    data: GainData
    batch_size: int
    steps: int
    start: str | None = None  # the weights to go on from, in as many passes as they have
    rate: float = 8e-3

    def train(self, name: str, data: Path, rng: Generator, log: Log) -> Mapping[str, np.ndarray]:
        """Simulate the examples from the folder `data`, and return the trained weights called `name`."""
        method, kind, *_ = name.split("_")
        architectures = PASSES[method][kind]
        training_set = self.data.dataset(architectures, self.data.items(data, rng, validation=False))
        validation_set = self.data.dataset(architectures, self.data.items(data, rng, validation=True))
        log("simulated")
        start = gain_network.initial(architectures)
        if self.start:
            stored = _weights.load_passes(self.start, np.float32)
            start[: len(stored)] = [{key: torch.tensor(values) for key, values in one.items()} for one in stored]

        def report(step: int, passes: Sequence[Weights]) -> None:
            log(f"step {step}: {validation_set.gain_in_db(passes):.3f} dB in validation")

        passes = gain_network.train(rng, start, training_set, self.batch_size, self.steps, self.rate, report)
        return _weights.joined([{key: values.detach().numpy() for key, values in one.items()} for one in passes])


SIGNALS = GainData(
    {(100,): 300, (512,): 1500, (3000,): 3500, (8000,): 800},
    {"plain": 90, "slow": 45},
    lambda item: True,
    crop=(1, 1, 2048),
    margins=(0, 0, 64),
    floors=(0.004, 0.001),
)
# Without these, the further passes gain little on noise that comes and goes.
MORE_BURSTS = replace(SIGNALS, proportions={**SIGNALS.proportions, "bursts": 60})
IMAGES = GainData(
    {(64, 64): 600, (160, 160): 13_000},
    {"plain": 120, "scans": 0, "subtle": 10, "bars": 50, "unusual": 6, "lifelike": 200, "dim": 14},
    lambda item: not item.correlated,
    crop=(1, 64, 64),
    margins=(0, 4, 4),
    floors=(0.012, 0.003),
)
# More passes can remove more fine texture where it is taken for noise, so they are shown more such cases.
MORE_TEXTURES = replace(
    IMAGES, counts={(64, 64): 300, (160, 160): 6500}, proportions={**IMAGES.proportions, "subtle": 50}
)
# Point sources are rare among the other scenes, and without these, faint ones lose too much of their flux.
POINTS = replace(MORE_TEXTURES, proportions={**IMAGES.proportions, "points": 90})
POINTS_AND_TEXTURES = replace(MORE_TEXTURES, proportions={**MORE_TEXTURES.proportions, "points": 90, "lifelike": 400})
CORRELATED_IMAGES = GainData(
    {(64, 64): 400, (192, 192): 5000, (512, 512): 80},
    {"plain": 0, "scans": 22, "subtle": 8, "unusual": 4},
    lambda item: item.correlated,
    crop=(1, 64, 64),
    margins=(0, 6, 6),
)
# Long training overfits `CORRELATED_IMAGES`, so the larger networks get twice as many examples.
MORE_CORRELATED_IMAGES = replace(CORRELATED_IMAGES, counts={(64, 64): 800, (192, 192): 10_000, (512, 512): 160})
# The stacks that these two keep overlap, as the choice between them is rough.
VOLUMES = GainData(
    {(3, 64, 64): 150, (20, 48, 48): 5500, (10, 128, 128): 250},
    {"plain": 100, "scans": 22, "unusual": 4, "lifelike": 100, "dim": 3},
    lambda item: item.gain_3d > THICK - 0.04,
    crop=(12, 24, 24),
    margins=(2, 2, 2),
    floors=(0.008, 0.003),
)
STACKS = GainData(
    {(3, 64, 64): 400, (8, 80, 80): 3500, (6, 160, 160): 300},
    {"plain": 45, "scans": 55, "unusual": 3},
    lambda item: UNRELATED - 0.06 < item.gain_3d < THICK + 0.2,
    crop=(6, 40, 40),
    margins=(1, 4, 4),
)

# By the name of the weights. An entry "NAME, LABEL" trains the weights NAME further, on new examples.
SCHEDULE: dict[str, NoiseTraining | GainTraining] = {
    "noise_image": NoiseTraining(
        {(16, 24): 2000, (32, 48): 4000, (64, 64): 11_000, (96, 96): 10_000, (144, 144): 11_000, (256, 256): 7000}
        | {(384, 384): 600, (512, 512): 700},
        steps=36_000,
        proportions={"plain": 20, "scans": 22, "subtle": 18, "sparse": 8, "bars": 3, "uneven": 14},
    ),
    "noise_volume": NoiseTraining(
        {(2, 96, 96): 900, (3, 64, 64): 1200, (4, 24, 32): 2500, (4, 64, 64): 7000, (8, 48, 48): 4000}
        | {(16, 64, 64): 1700, (4, 128, 128): 3600, (4, 256, 256): 700, (4, 512, 512): 80},
        steps=12_000,
        proportions={"plain": 20, "subtle": 32, "sparse": 10, "digital": 14},
    ),
    "noise_signal": NoiseTraining(
        {(64,): 1500, (200,): 3500, (512,): 7000, (2048,): 13_000, (8192,): 4000, (32768,): 300},
        steps=10_000,
        proportions={"plain": 20},
    ),
    "auto_signal": GainTraining(SIGNALS, batch_size=12, steps=8000),
    "auto_image": GainTraining(IMAGES, batch_size=12, steps=30_000),
    "auto_image_correlated": GainTraining(CORRELATED_IMAGES, batch_size=12, steps=12_000, start="auto_image"),
    "auto_stack": GainTraining(STACKS, batch_size=5, steps=18_000),
    "auto_volume": GainTraining(VOLUMES, batch_size=5, steps=25_000),
    "best_signal": GainTraining(MORE_BURSTS, batch_size=12, steps=10_000, start="auto_signal", rate=3e-3),
    "best_image": GainTraining(IMAGES, batch_size=8, steps=30_000),
    "best_image_correlated": GainTraining(MORE_CORRELATED_IMAGES, batch_size=8, steps=12_000, start="best_image"),
    "best_stack": GainTraining(STACKS, batch_size=4, steps=14_000),
    "best_volume": GainTraining(VOLUMES, batch_size=4, steps=24_000),
    "best_image, fine-tuned": GainTraining(MORE_TEXTURES, batch_size=8, steps=10_000, start="best_image", rate=2e-3),
    "best_volume, fine-tuned": GainTraining(VOLUMES, batch_size=6, steps=14_000, start="best_volume", rate=3e-3),
    "auto_image, points": GainTraining(POINTS, batch_size=12, steps=6000, start="auto_image", rate=1.5e-3),
    "best_image, points": GainTraining(POINTS_AND_TEXTURES, batch_size=8, steps=5000, start="best_image", rate=1e-3),
}
# Each stage has a track for each core. Gain networks are trained after the noise network whose errors they must live
# with.
STAGES = (
    (("noise_image",), ("noise_volume", "noise_signal")),
    (("auto_image", "auto_image_correlated", "auto_image, points"), ("auto_volume", "auto_stack", "auto_signal")),
    (
        ("best_image", "best_image, fine-tuned", "best_image, points", "best_image_correlated"),
        ("best_volume", "best_volume, fine-tuned", "best_stack", "best_signal"),
    ),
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
    program_of.cache_clear()


def run(data: Path, track: Sequence[str], only: Sequence[str] | None) -> None:
    """Train the weights in `track` in turn, or `only` some of them, on one core, and write them into the package."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    _forget_weights()  # The other core may have written some.
    for entry in track:
        name, *_ = entry.split(",")
        if only is None or name in only:
            weights = SCHEDULE[entry].train(name, data, _seeded(entry), partial(print, f"{entry}:", flush=True))
            np.savez(_weights.FOLDER / f"{name}.npz", allow_pickle=False, **weights)
            _forget_weights()
