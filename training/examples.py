"""Recordings as the product sees them: surveyed by its own code, so that training and use cannot drift apart."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuwave._engines.stencil import dct_matrix
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Source
from training.recording import Recording

ENGINE = cpu_engine(1)


@dataclass(frozen=True, eq=False)
class Example:
    """The first take, surveyed. Arrays are conditioned (items, ...) samples; invalid ones hold no noise."""

    survey: Survey
    noisy: np.ndarray
    noises: np.ndarray  # (2, items, ...): that of the first take, and that of the second
    valid: np.ndarray


def surveyed(recording: Recording) -> Example:
    take, colour = recording.takes[0], recording.colour
    layout = Layout(take.shape, tuple(range(colour, take.ndim)), 0 if colour else None)
    source = Source(take)
    items = Items(ENGINE, layout.all_items, partial(source.read, ENGINE, layout, layout.all_items))
    survey = Survey(items, layout, "symmetric", finds_padding=True, thorough=True)
    (noisy,), valid = survey.conditioning.prepare(ENGINE, source.folded(ENGINE, layout))
    valid = np.ones(noisy.shape, bool) if valid is None else valid
    noises = np.where(valid, (recording.takes - recording.clean).reshape(2, *noisy.shape), 0)
    noises = noises / survey.conditioning.units.astype(np.float32).reshape(-1, *[1] * (noisy.ndim - 1))
    return Example(
        survey,
        noisy,
        np.einsum("ab,tb...->ta...", dct_matrix(3), noises, dtype="f4", casting="unsafe") if colour else noises,
        valid,
    )
