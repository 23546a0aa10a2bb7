"""What the noise network's answer is worth in validation; in pictures, by its share of the plainest blocks' spectrum.

The limits in `gpuwave._noise.confirmation`, and `CORRELATED_STRENGTH`, are read from these tables:
``python -m training.checks DATA``.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.random import Generator

import gpuwave as gw
from gpuwave._denoisers.default import CORRELATED_STRENGTH
from gpuwave._noise.confirmation import share_where_plainest
from gpuwave._noise.model import model_of
from gpuwave._pieces.layout import Layout
from training import mixture, sources
from training.example import Example
from training.survey import survey_example

_PICTURES = 1500
_VOLUMES = 500
_SHARES = 0, 0.1, 0.3, 0.5, 0.65, 0.8, 1.01  # the ends of the tables' rows
_STRENGTHS = 0.5, 1.0, 1.1, 1.2
_LEAST_NOISE = 1e-3  # of the range; with less, any change is a loss of tens of decibels
_HARM = -1.5  # dB


def _gains(example: Example, noise: gw.NoiseModel | str, is_correlated: bool) -> list[float]:
    """The gain in dB at each of the `_STRENGTHS`, which are relative to the network's own level."""
    noisy = example.noisy[0]
    unit = 1 / CORRELATED_STRENGTH if is_correlated else 1
    results = (gw.denoise(noisy, noise=noise, strength=unit * strength, workers=1) for strength in _STRENGTHS)
    return [10 * np.log10(_error(noisy, example) / _error(result, example)) for result in results]


def _error(x: np.ndarray, example: Example) -> float:
    """The mean squared error of `x`, where it has values."""
    return float(np.nanmean(np.square(x - example.clean)))


def _picture_rows(split: sources.Sources, rng: Generator) -> Iterator[list[float]]:
    """For each grey example: whether its noise seems correlated, its share, its sigma over the truth, and the gains."""
    for _ in range(_PICTURES):
        example = mixture.simulate(split, rng, (160, 160), plain=10, scans=20, subtle=70, uneven=10)
        noisy = example.noisy[0]
        error = _error(noisy, example)
        if example.colour or error < _LEAST_NOISE**2:
            continue
        survey = survey_example(example).survey
        (field,) = survey.predicted_noise
        if not field.variances[0]:
            continue
        layout = Layout(noisy.shape, (0, 1), None)
        model = model_of(field.scaled(survey.preprocessing.scales), layout, layout.axes, np.empty(0), False, {})
        gains = _gains(example, model, field.is_correlated[0])
        ratio = np.sqrt(np.mean(model.sigma_map() ** 2) / error)
        yield [field.is_correlated[0], share_where_plainest(field, survey.described)[0], ratio, *gains]


def _volume_rows(split: sources.Sources, rng: Generator) -> Iterator[list[float]]:
    """The gains for each volume whose noise seems correlated."""
    for _ in range(_VOLUMES):
        example = mixture.simulate(split, rng, (8, 96, 96), plain=0, scans=30, subtle=5)
        (field,) = survey_example(example).survey.predicted_noise
        if field.is_correlated[0] and _error(example.noisy[0], example) > _LEAST_NOISE**2:
            yield _gains(example, "auto", is_correlated=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data, laid out as in docs/figures.md")
    warnings.simplefilter("ignore", gw.AmbiguousNoiseWarning)
    generator = np.random.default_rng(0)
    validation = sources.load(parser.parse_args().data, generator, True, scans=5)
    rows = np.array(list(_picture_rows(validation, generator)), float)
    for kind, of_kind in (("white", rows[rows[:, 0] == 0]), ("correlated", rows[rows[:, 0] == 1])):
        print(f"\n{kind}: share, examples, median sigma over the truth; at {_STRENGTHS}, mean gain and number harmed")
        for low, high in pairwise(_SHARES):
            chosen = of_kind[(of_kind[:, 1] >= low) & (of_kind[:, 1] < high)]
            if len(chosen):
                gains = chosen[:, 3:]
                figures = np.median(chosen[:, 2]).round(2), gains.mean(axis=0).round(2), (gains < _HARM).sum(axis=0)
                print(f"from {low:<4}", f"{len(chosen):4}", *figures)
    gains = np.array(list(_volume_rows(validation, generator)))
    print(f"\n{len(gains)} volumes with correlated noise; at {_STRENGTHS}, mean gain", gains.mean(axis=0).round(2))
