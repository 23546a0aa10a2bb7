"""Step 1: the noise against which spikes are judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.remover import floats_and_valid, without_gradients, zeroed
from gpuwave._artefacts.spikes.candidates import prominence, usual_prominence
from gpuwave._engines import Engine
from gpuwave._engines.portable.regions import as_column
from gpuwave._noise import local_level
from gpuwave._noise.field import NoiseField
from gpuwave._noise.preprocessing import Preprocessing
from gpuwave._noise.survey import Survey
from gpuwave._pieces.interface import Items, Piece
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Selector, Source
from gpuwave._types import Array

SURVEYED = 1 << 18  # samples of an item
_PLAIN = 4.5  # times the mean prominence around it; Gaussian noise passes that once in 2,000 samples
_SPARSE_COUNTS = 0.006  # If more neighbours differ than this share, lone steps are photons and not spikes.


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of a group of items."""

    preprocessing: Preprocessing
    field: NoiseField  # in preprocessed units
    steps: np.ndarray  # for each item, the least step between its values, as of one count; next to 0 if they are smooth

    def sigma(self, piece: Piece, like: Array) -> Array:
        """The standard deviation in a tile, in the data's units and the type of `like`, to which it broadcasts."""
        engine = piece.engine
        level = as_column(engine, np.sqrt(self.field.variances) * self.preprocessing.scales, like)
        if not (self.field.noise_map or self.field.level_function):
            return level
        x, _ = self.preprocessing.prepare(engine, piece.data)
        positions = [np.arange(span.start, span.stop) for span in piece.tile]
        precision = local_level.relative_precision(engine, self.field, self.preprocessing, x[0, ...], positions)
        return engine.pointwise(lambda precision, level: level / engine.xp.sqrt(precision), precision, level)

    def counts(self, items: np.ndarray, sigma: np.ndarray, brightness: np.ndarray) -> np.ndarray:
        """The size of one count, at samples of those `items`. Few counts have a longer upper tail than a Gaussian."""
        function = self.field.level_function
        if function is None:
            return self.steps[items]
        above_dark = np.maximum(brightness - function.ranges[items, 0], sigma) + np.finfo(float).tiny
        return np.maximum(self.steps[items], sigma * (sigma / above_dark) * self.field.is_signal_dependent[items])


def measure_noise(items: Items, layout: Layout) -> Noise:
    """The `Noise` of some items, as `denoise` would find it if they had no spikes."""
    items = without_gradients(items)
    engine = items.engine
    steps = []

    def read_without_spikes(within: Sequence[Selector]) -> Source:
        sample = items.read(within)
        x, valid = floats_and_valid(engine, sample)
        x = zeroed(engine, x, valid)
        steps.append(_least_steps(engine, x))
        heights = prominence(engine, x)
        usual = usual_prominence(engine, heights)
        is_ordinary = engine.pointwise(lambda heights, usual: abs(heights) <= _PLAIN * usual, heights, usual)
        return Source(x if valid is None else engine.xp.where(valid, x, np.nan), mask=is_ordinary)

    cleaned = Items(engine, items.window, read_without_spikes)
    survey = Survey(cleaned, layout, "symmetric", finds_padding=True, for_default=True, most_samples=SURVEYED)
    return Noise(survey.preprocessing, survey.noise("auto"), steps[0])


def _least_steps(engine: Engine, x: Array) -> np.ndarray:
    """`Noise.steps` of an (items, ...) sample."""
    xp = engine.xp
    axes = tuple(range(1, x.ndim))
    differences = xp.abs(x[..., 1:] - x[..., :-1])
    least = xp.min(xp.where(differences > 0, differences, xp.inf), axis=axes)
    share = xp.mean(xp.astype(differences > 0, x.dtype), axis=axes)
    least, share = engine.to_host(xp.stack([least, share])).astype(float)
    is_whole = np.isfinite(least) & (least == np.floor(least))
    return np.where(share > _SPARSE_COUNTS, least, is_whole)
