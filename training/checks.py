"""What the noise network's answer is worth in validation pictures, by its share of their plainest blocks' spectrum.

The limits in `gpuwave._noise.confirmation` are read from these tables: ``python -m training.checks DATA``.
"""

import argparse
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

import gpuwave as gw
from gpuwave._denoisers.default import CORRELATED_STRENGTH
from gpuwave._noise.confirmation import share_where_plainest
from gpuwave._noise.model import model_of
from gpuwave._pieces.layout import Layout
from training import mixture, sources
from training.survey import survey_example

_EXAMPLES = 1500
_SHARES = 0, 0.1, 0.3, 0.5, 0.65, 0.8, 1.01  # the ends of the tables' rows
_STRENGTHS = 0.5, 1.0, 1.1, 1.2
_LEAST_NOISE = 1e-3  # of the range; with less, any change is a loss of tens of decibels
_HARM = -1.5  # dB


def _rows(data: Path) -> Iterator[list[float]]:
    """For each grey example: whether its noise seems correlated, its share, its sigma over the truth, and the gains."""
    rng = np.random.default_rng(0)
    split = sources.load(data, rng, True, scans=5)
    for _ in range(_EXAMPLES):
        example = mixture.simulate(split, rng, (160, 160), plain=10, scans=20, subtle=70, uneven=10)
        noisy = example.noisy[0]
        error = np.nanmean(np.square(noisy - example.clean))
        if example.colour or error < _LEAST_NOISE**2:
            continue
        survey = survey_example(example).survey
        (field,) = survey.predicted_noise
        if not field.variances[0]:
            continue
        layout = Layout(noisy.shape, (0, 1), None)
        model = model_of(field.scaled(survey.preprocessing.scales), layout, layout.axes, np.empty(0), False, {})
        unit = 1 / CORRELATED_STRENGTH if field.is_correlated[0] else 1  # The tables are for the network's own level.
        results = (gw.denoise(noisy, noise=model, strength=unit * strength, workers=1) for strength in _STRENGTHS)
        gains = [10 * np.log10(error / np.nanmean(np.square(result - example.clean))) for result in results]
        ratio = np.sqrt(np.mean(model.sigma_map() ** 2) / error)
        yield [field.is_correlated[0], share_where_plainest(field, survey.described)[0], ratio, *gains]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data, laid out as in docs/figures.md")
    rows = np.array(list(_rows(parser.parse_args().data)), float)
    for kind, of_kind in (("white", rows[rows[:, 0] == 0]), ("correlated", rows[rows[:, 0] == 1])):
        print(f"\n{kind}: share, examples, median sigma over the truth; at {_STRENGTHS}, mean gain and number harmed")
        for low, high in pairwise(_SHARES):
            chosen = of_kind[(of_kind[:, 1] >= low) & (of_kind[:, 1] < high)]
            if len(chosen):
                gains = chosen[:, 3:]
                figures = np.median(chosen[:, 2]).round(2), gains.mean(axis=0).round(2), (gains < _HARM).sum(axis=0)
                print(f"from {low:<4}", f"{len(chosen):4}", *figures)
