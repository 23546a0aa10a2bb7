"""Draw the curve of quality against time, from which the passes were chosen: ``python -m training.designs DATA PNG``.

All the designs are timed on one core. Then each is trained briefly, and scored on the validation split.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import seconds, table
from gpuwave._denoisers import gain_weights
from gpuwave._denoisers.architectures import PASSES, cube, square
from gpuwave._denoisers.passes import Pass, removed_by_passes
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._types import Shape
from training import gain_network, schedule
from training.survey import ENGINE

_STEPS = 2500
_RATE = 1e-2
_FEWER_EXAMPLES = 3  # than the shipped weights are trained on

Design = Sequence[GainArchitecture]


class _Trial(NamedTuple):
    """The designs that are compared on one kind of data, beside the two that are shipped."""

    data: schedule.GainData
    batch_size: int
    timed_shape: Shape
    others: Sequence[Design]


class _Point(NamedTuple):
    """How one design did."""

    name: str  # the method that ships it, or ""
    description: str
    nanoseconds: float  # for each sample
    gain: float  # in dB


def _pass(*levels: tuple, dilations: tuple[int, ...] = (1,)) -> GainArchitecture:
    """A pass with these `levels`."""
    return GainArchitecture(levels, dilations)


_TRIALS = {
    "image": _Trial(
        schedule.IMAGES,
        6,
        (1, 512, 512),
        [
            [_pass(square(3), square(3, 2), square(3, 6), dilations=(1, 3))],
            [_pass(square(5), square(3, 5), dilations=(1, 3))],
            [_pass(square(7), square(3, 6), dilations=(1, 3))],
            [_pass(square(5), square(3, 5), dilations=(1, 2, 4, 1))],
            [_pass(square(5), square(3, 5), dilations=(1, 3))] * 3,
        ],
    ),
    "stack": _Trial(
        schedule.STACKS,
        3,
        (6, 256, 512),
        [
            [_pass(cube(), square(3, 2), square(3, 6), dilations=(1, 3))],
            [_pass(cube()), _pass(square(3), square(3, 2), square(3, 6), dilations=(2,))],
            [_pass(cube(), square(3, 3), dilations=(2,)), _pass(square(3))],
        ],
    ),
    "volume": _Trial(
        schedule.VOLUMES,
        3,
        (48, 64, 64),
        [
            [_pass(cube(), cube(2), square(3, 5), dilations=(1, 2))],
            [_pass(cube(), square(3, 3)), _pass(cube())],
            [_pass(cube(), cube(2), dilations=(1, 2))] * 3,
        ],
    ),
}


def _in_words(design: Design) -> str:
    """Each pass's banks, and after a colon its number of hidden layers."""

    def bank(level: tuple) -> str:
        return "×".join(str(taps) for taps, _ in level if taps > 1)

    return "; ".join(f"{', '.join(map(bank, each.levels))}: {len(each.dilations)}" for each in design)


def _named(kind: str) -> list[tuple[str, Design]]:
    """The designs for a `kind` of data, each after the name of the method that ships it, or ""."""
    shipped = [(method, by_kind[kind]) for method, by_kind in PASSES.items()]
    return shipped + [("", other) for other in _TRIALS[kind].others]


def _untrained(design: Design, planes: int) -> list[Pass]:
    """The passes of a `design` with random weights, for white noise in so many `planes`."""
    passes = []
    for architecture, weights in zip(design, gain_network.initial(design), strict=True):
        on_host = {name: values.numpy() for name, values in weights.items()}
        arrays = gain_weights.conditioned(np, on_host, np.zeros((1, architecture.bands + gain_weights.FLAGS)))
        precision = np.ones((1, planes, architecture.bands))
        passes.append(Pass(architecture, GainWeights(*arrays[:5]), precision, np.ones((1, 1))))
    return passes


def _nanoseconds(kind: str) -> list[float]:
    """The time that the CPU engine takes for each sample, with each design for a `kind` of data."""
    x = np.random.default_rng(0).standard_normal((1, 1, *_TRIALS[kind].timed_shape), np.float32)
    by_design = (_untrained(design, x.shape[2]) for _, design in _named(kind))
    calls = [partial(removed_by_passes, ENGINE, x, passes, None, False, lambda fraction: None) for passes in by_design]
    return [1e9 * taken / x.size for taken in seconds(*calls, budget=1)]


def _points(kind: str, times: Sequence[float], folder: Path) -> Iterator[_Point]:
    """Train and score the designs for a `kind` of data, which take those `times`, with the sources in `folder`."""
    trial = _TRIALS[kind]
    rng = np.random.default_rng(0)
    fewer = replace(trial.data, counts={shape: n // _FEWER_EXAMPLES for shape, n in trial.data.counts.items()})
    splits = fewer.items(folder, rng, validation=False), trial.data.items(folder, rng, validation=True)
    for (name, design), taken in zip(_named(kind), times, strict=True):
        torch.manual_seed(0)
        training_set, validation_set = (trial.data.dataset(design, items) for items in splits)
        start = gain_network.initial(design)
        rng = np.random.default_rng(0)
        trained = gain_network.train(rng, start, training_set, trial.batch_size, _STEPS, _RATE, lambda *_: None)
        yield _Point(name, _in_words(design), taken, validation_set.gain_in_db(trained))


def _draw(by_kind: dict[str, list[_Point]], path: Path) -> None:
    """Save a picture with a panel for each kind of data."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (kind, points) in zip(figure.subplots(1, len(by_kind)), by_kind.items(), strict=True):
        for count, marker in enumerate("o^sD", 1):
            chosen = [(p.nanoseconds, p.gain) for p in points if p.description.count(":") == count]
            if chosen:
                axes.scatter(*zip(*chosen, strict=True), marker=marker, color=f"C{count - 1}", label=str(count))
        for point in (point for point in points if point.name):
            position = point.nanoseconds, point.gain
            axes.annotate(f'"{point.name}"', position, (0, -15), textcoords="offset points", ha="center")
        axes.margins(0.25, 0.15)
        axes.set(title=f"{kind}s", xlabel="ns for each sample, on one core", xlim=(0, None))
    figure.axes[0].set_ylabel("gain on the validation split, dB")
    figure.axes[0].legend(title="passes", loc="lower right")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data, laid out as in docs/figures.md")
    parser.add_argument("picture", type=Path, help="where to save the curve")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    times = {kind: _nanoseconds(kind) for kind in _TRIALS}
    results = {}
    for kind in _TRIALS:
        results[kind] = sorted(_points(kind, times[kind], options.data), key=lambda point: point.nanoseconds)
        table(f"Designs for {kind}s", ["method", "passes", "ns for each sample", "gain in dB"], results[kind])
    _draw(results, options.picture)
