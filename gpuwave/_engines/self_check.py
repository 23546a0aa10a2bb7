"""A tiny comparison of an engine's primitives with the portable engine's on NumPy."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from gpuwave._engines.gain_network import WIDTH, GainArchitecture, GainWeights
from gpuwave._engines.portable.context import Neighbourhood
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.portable.regions import Padding
from gpuwave._engines.ranking import BandStack
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array, DType

TOLERANCE = 1e-4  # relative to the largest value, in float32
# Every kernel must be compiled before it is checked, so a first call checks only these. They take shared memory,
# barriers, shuffles, arguments by value and the default's whole step.
FIRST_USE = ("overview", "gains", "gains in one kernel", "network")


def differences(engine: Engine, only: Collection[str] | None = None, dtype: DType = np.float32) -> dict[str, float]:
    """The largest error of each primitive, or of `only` some, relative to the largest expected value."""
    reference = Engine(np, "cpu")
    errors = {}
    with engine.device_context():
        for name, case in _cases(dtype).items():
            if (only is not None and name not in only) or (name == "network" and not engine.runs_traces):
                continue
            expected = case(reference).astype(float)
            result = case(engine)
            if not isinstance(result, np.ndarray):
                result = engine.to_host(result)
            errors[name] = float(np.abs(result - expected).max() / np.abs(expected).max())
    return errors


def _small_network(engine: Engine, samples: Array, biases: Array) -> list[Array]:
    """A layer and a pooling, for `map_items`."""
    xp = engine.xp
    layer = engine.asarray(np.random.default_rng(0).normal(0, 0.2, (37, 5)), samples.dtype)
    hidden = xp.tanh(samples @ layer + biases)
    return [xp.concat([hidden, xp.exp(hidden)], axis=2).swapaxes(1, 2) @ samples]


def _cases(floats: DType) -> dict[str, Callable[[Engine], Array]]:
    """By name, a function that runs one primitive on the engine that it is given, in that type of `floats`.

    The inputs are random, and of odd sizes that leave partial blocks and vectors. No value matters.
    """
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(4, 9, 37)).astype(floats)
    taps = rng.normal(size=(2, 2, 3))
    analysis = Stencil(taps[:, :1], (-1,), step=2, wrap=True)
    synthesis = Stencil(taps, (-1, 0), step=2)

    def x(engine: Engine, *shape: int) -> Array:
        return engine.asarray(samples.reshape(shape or samples.shape))

    def column(engine: Engine, *values: float, dtype: Any = np.float64) -> Array:
        return engine.asarray(np.array(values)[:, None], dtype)

    def gains(engine: Engine, dilations: tuple[int, int]) -> Array:
        """A pass with two levels of 3 x 3, at those `dilations`. On a GPU, the narrowest is a kernel of its own."""
        architecture = GainArchitecture(tuple(((1, 1), (3, d), (3, d)) for d in dilations), dilations=(1,))
        bands = architecture.bands
        shapes = (WIDTH, bands + 1), (1, WIDTH, 10), (1, WIDTH, WIDTH + 1), (bands, WIDTH + 1), (bands,)
        weights = GainWeights(*(np.random.default_rng(i).normal(0, 0.1, (2, *shape)) for i, shape in enumerate(shapes)))
        arguments = architecture, weights, np.ones((2, 2, bands)), None, False, lambda fraction: None
        return engine.removed_by_gains(x(engine, 1, 2, 2, 9, 37), *arguments, carry=np.array([[0.5], [2.0]]))

    def filled(engine: Engine) -> Array:
        padding = Padding(samples[:, 0, :1], np.zeros((4, 1), bool))
        valid = engine.valid_samples([x(engine)], None, np.array([[-1.0] * 4, [2.0] * 4]), padding, False)
        level = engine.asarray(np.ones((4, 1, 1), floats))
        result = engine.fill_invalid(x(engine), valid, level, False)
        return engine.subtract_where_valid(result, x(engine), np.arange(4.0), valid)

    def shrunk_and_merged(engine: Engine) -> Array:
        thresholds = engine.asarray(np.arange(4).reshape(4, 1, 1) / 2, floats)
        removed = engine.removed_for_merging(x(engine), "soft", thresholds, thresholds)
        return engine.merge_plane([x(engine, 1, 4, 9, 37), *[removed] * 3], [synthesis] * 2, (17, 73))

    def library(engine: Engine) -> Array:
        """What the statistics take from the array library itself: choosing, sorting, scanning and reducing."""
        xp = engine.xp
        rows = x(engine, 2, -1)
        _, sums = engine.cumulative_histogram(xp.astype(xp.where(rows > 0, 1.0, 0.0), engine.index_type), rows, 2)
        return sums + xp.max(rows, axis=1, keepdims=True)

    def ranked(engine: Engine) -> Array:
        """The cut that keeps 100 of enough coefficients to be binned."""
        values = engine.asarray(np.multiply.outer([1, 1.1, 1.2, 1.3], samples.reshape(1, -1)), floats)
        ranking = engine.ranking([BandStack(values, (1.0, 1.0, 2.0, 2.0), None)])
        return ranking.least(lambda cuts, wanted: abs(cuts.kept - wanted), column(engine, 100)).midway

    def by_context(engine: Engine) -> Array:
        band = Neighbourhood(x(engine, 1, 4, 9, 37), None, (1, 2, 2), False)
        features = engine.context_features(band, (slice(None),) * 3)
        valid = column(engine, samples.size)
        weights = engine.context_weights(features, x(engine, 1, -1), valid)
        table = engine.context_table(features, weights, x(engine, 1, -1), valid, valid / 2)
        return engine.context_thresholds(band, weights, table, engine.asarray(np.full((1, 1, 1, 1), 0.5, floats)))

    return {
        "overview": lambda e: np.append(*e.ranges_and_gather(x(e), [None, np.array([8, 0, 3]), np.arange(30, 2, -3)])),
        "gains": lambda e: gains(e, (1, 4)),
        "gains in one kernel": lambda e: gains(e, (1, 2)),
        "network": lambda e: e.map_items(_small_network, x(e), samples[:, :1, :5])[0],
        "valid region": filled,
        "array operations": library,
        "split": lambda e: e.split(x(e), 1, analysis, 5)[1],
        "merge": lambda e: e.merge([x(e)] * 2, 1, synthesis, 17),
        "split planes": lambda e: e.split_plane(x(e), [analysis] * 2, (5, 19))[1],
        "merge planes": lambda e: e.merge_plane([x(e)] * 4, [synthesis] * 2, (17, 73)),
        "shrink and merge": shrunk_and_merged,
        "shrink": lambda e: e.removed_by_rule(x(e, 2, -1), "soft", *[column(e, 0.5, 1.5, dtype=floats)] * 2),
        "curve": lambda e: e.divide_by_curve(
            None, x(e, 2, -1), np.array([[-1.0, 0, 2]] * 2), np.array([[1.0, 3, 2]] * 2)
        ),
        "resample": lambda e: e.resample(x(e), 1, np.linspace(0, 8, 13)),
        "matrix": lambda e: e.apply_matrix(x(e, 111, 3, 4), taps[0], 1),
        "matrix on rows": lambda e: e.apply_matrix(x(e, 1, 9, 148), samples[0, :3, :9], 1),
        "scatter matrix": lambda e: e.scatter_matrix(x(e, 1, 9, 148), x(e, 9, 148)[0, ...] ** 2),
        "threshold": lambda e: e.bayes_threshold(x(e, 2, -1), column(e, 666, 301), column(e, 0.5, 1)),
        "ranking": ranked,
        "context": by_context,
        "median": lambda e: e.median_magnitude(x(e, 2, -1), column(e, 666, 301)),
    }
