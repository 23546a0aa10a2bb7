"""What the gain network is trained on: items with their true noise, and the noise as the noise network finds it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gpuwave._denoisers import gain_weights
from gpuwave._noise.local_level import relative_precision
from training.example import Example
from training.survey import ENGINE, survey_example

_LEAST_NOISE = 1e-3  # of an item's range: an item with less is not trained on
_LEAST_VALID = 0.3  # of its samples; likewise
_LARGEST_HALF = 6e4  # just under the greatest number in half precision


@dataclass(frozen=True, eq=False)
class TrainingItem:
    """One item as (planes, rows, columns), in units of its true noise, and what the denoiser would know of it."""

    noisy: np.ndarray
    noise: np.ndarray
    relative_precision: np.ndarray | None
    spectrum: np.ndarray  # as the noise network found it
    flags: np.ndarray  # `gain_weights.flags_of`
    correlated: bool
    gain_3d: float


def items_of(example: Example) -> Iterable[TrainingItem]:
    """The items of an example that have noise enough, and enough valid samples, to train on."""
    surveyed = survey_example(example)
    survey = surveyed.survey
    shape = (1, 1, *surveyed.noisy.shape[1:])[-3:]
    field = survey.noise("auto")
    positions = [np.arange(length) for length in surveyed.noisy.shape[1:]]
    relative = relative_precision(ENGINE, field, survey.preprocessing, surveyed.noisy, positions)
    for i, (noisy, noise) in enumerate(zip(surveyed.noisy, surveyed.noises[0], strict=True)):
        sigma = float(np.sqrt(np.square(noise).sum() / max(surveyed.valid[i].sum(), 1)))
        if field.variances[i] > 0 and sigma > _LEAST_NOISE * np.ptp(noisy) and surveyed.valid[i].mean() > _LEAST_VALID:
            yield TrainingItem(
                ((noisy - noisy.mean()) / sigma).reshape(shape),
                (noise / sigma).reshape(shape).astype(np.float16),
                None if relative is None else relative[i].reshape(shape).clip(max=_LARGEST_HALF).astype(np.float16),
                field.spectrum[i].reshape((1, 1, *field.spectrum.shape[1:])[-3:]) / sigma**2,
                gain_weights.flags_of(field, survey.preprocessing.colours)[i],
                bool(field.is_correlated[i]),
                survey.gain_3d,
            )
