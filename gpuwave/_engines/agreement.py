"""A tiny comparison of an engine's primitives with the portable engine's on NumPy."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from gpuwave._engines.gains import Design, Network
from gpuwave._engines.portable import Engine
from gpuwave._engines.regions import Padding
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array

TOLERANCE = 1e-4  # relative to the largest value, in float32
# Every kernel must be compiled before it is checked, so a first call checks only these. They take shared memory,
# barriers, shuffles, arguments by value and the default's whole step.
FIRST_USE = ("overview", "gains")


def differences(engine: Engine, only: Collection[str] | None = None) -> dict[str, float]:
    """The relative error of each primitive."""
    reference, found = Engine(np, "cpu"), {}
    with engine.working():
        for name, case in _cases().items():
            if only is None or name in only:
                expected, result = case(reference).astype(float), case(engine)
                result = result if isinstance(result, np.ndarray) else engine.to_host(result)
                found[name] = float(np.abs(result - expected).max() / np.abs(expected).max())
    return found


def _cases() -> dict[str, Callable[[Engine], Array]]:
    rng = np.random.default_rng(0)
    samples, taps = rng.normal(size=(4, 9, 37)).astype(np.float32), rng.normal(size=(2, 2, 3))
    splits, merges = Stencil(taps[:, :1], (-1,), step=2, wrap=True), Stencil(taps, (-1, 0), step=2)

    def x(engine: Engine, *shape: int) -> Array:
        return engine.asarray(samples.reshape(shape or samples.shape))

    def column(engine: Engine, *values: float, dtype: Any = np.float64) -> Array:
        return engine.asarray(np.array(values)[:, None], dtype)

    design = Design((((1, 1), (3, 2), (3, 2)),) * 2, 15, (1,))
    shapes = (15, design.bands + 1), (1, 15, 10), (1, 15, 16), (design.bands, 16), (design.bands,)
    network = Network(*(rng.normal(0, 0.1, (2, *shape)) for shape in shapes))

    def gains(engine: Engine) -> Array:
        data, precision = x(engine, 1, 2, 2, 9, 37), np.ones((2, 2, design.bands))
        return engine.removed_by_gains(data, design, network, precision, None, False, lambda share: None)

    def filled(engine: Engine) -> Array:
        padding = Padding(samples[:, 0, :1], np.zeros((4, 1), bool))
        valid = engine.valid_samples([x(engine)], None, np.array([[-1.0] * 4, [2.0] * 4]), padding, False)
        level = engine.asarray(np.ones((4, 1, 1), np.float32))
        return engine.subtracted(engine.filled(x(engine), valid, level, False), x(engine), np.arange(4.0), valid)

    def library(engine: Engine) -> Array:
        """What the statistics take from the array library itself: choosing, sorting, scanning and reducing."""
        xp, rows = engine.xp, x(engine, 2, -1)
        _, sums = engine.totals_below(xp.astype(xp.where(rows > 0, 1.0, 0.0), engine.index_type), rows, 2)
        return sums + xp.max(rows, axis=1, keepdims=True)

    return {
        "overview": lambda e: np.append(*e.overview(x(e), [None, np.array([8, 0, 3]), np.arange(30, 2, -3)])),
        "gains": gains,
        "valid region": filled,
        "array operations": library,
        "split": lambda e: e.split(x(e), 1, splits, 5)[1],
        "merge": lambda e: e.merge([x(e)] * 2, 1, merges, 17),
        "split planes": lambda e: e.split_plane(x(e), [splits] * 2, (5, 19))[1],
        "merge planes": lambda e: e.merge_plane([x(e)] * 4, [merges] * 2, (17, 73)),
        "shrink": lambda e: e.removed(x(e, 2, -1), "soft", *[column(e, 0.5, 1.5, dtype=np.float32)] * 2),
        "curve": lambda e: e.over_curve(None, x(e, 2, -1), np.array([[-1.0, 0, 2]] * 2), np.array([[1.0, 3, 2]] * 2)),
        "resample": lambda e: e.resample(x(e), 1, np.linspace(0, 8, 13)),
        "matrix": lambda e: e.apply_matrix(x(e, 111, 3, 4), taps[0], 1),
        "threshold": lambda e: e.bayes_threshold(x(e, 2, -1), column(e, 666, 301), column(e, 0.5, 1)),
        "median": lambda e: e.median_magnitude(x(e, 2, -1), column(e, 666, 301)),
    }
