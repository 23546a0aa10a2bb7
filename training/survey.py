"""Examples as the product sees them: surveyed by its own code, so that training and use cannot drift apart."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuwave._engines.stencil import dct_matrix
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Source
from training.example import Example

ENGINE = cpu_engine(1)


@dataclass(frozen=True, eq=False)
class SurveyedExample:
    """An example's first realisation, surveyed. Arrays are preprocessed (items, ...); invalid samples hold no noise."""

    survey: Survey
    noisy: np.ndarray
    noises: np.ndarray  # (2, items, ...): that of the first realisation, and that of the second
    valid: np.ndarray


def survey_example(example: Example) -> SurveyedExample:
    """Survey and preprocess an example as the default does, and bring its true noise into the same units."""
    data = example.noisy[0]
    colour = example.colour
    layout = Layout(data.shape, tuple(range(colour, data.ndim)), 0 if colour else None)
    source = Source(data)
    items = Items(ENGINE, layout.all_items, partial(source.read, ENGINE, layout, layout.all_items))
    survey = Survey(items, layout, "symmetric", finds_padding=True, for_default=True)
    (noisy,), valid = survey.preprocessing.prepare(ENGINE, source.folded(ENGINE, layout))
    if valid is None:
        valid = np.ones(noisy.shape, bool)
    noises = np.where(valid, (example.noisy - example.clean).reshape(2, *noisy.shape), 0)
    noises = noises / survey.preprocessing.scales.astype(np.float32).reshape(-1, *[1] * (noisy.ndim - 1))
    if colour:
        noises = np.einsum("ab,tb...->ta...", dct_matrix(3), noises, dtype="f4", casting="unsafe")
    return SurveyedExample(survey, noisy, noises, valid)
