"""A tiny comparison of an engine's primitives with the portable engine's on NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuwave._engines.gains import Design, Network
from gpuwave._engines.portable import Engine
from gpuwave._engines.rules import RULES
from gpuwave._engines.stencil import Stencil
from gpuwave._types import Array

TOLERANCE = 1e-4  # relative to the largest value, in float32


def differences(engine: Engine) -> dict[str, float]:
    """The relative error of each primitive."""
    reference, found = Engine(np, "cpu"), {}
    with engine.working():
        for name, case in _cases().items():
            expected, result = case(reference), engine.to_host(case(engine))
            found[name] = float(np.abs(result - expected).max() / np.abs(expected).max())
    return found


def _cases() -> dict[str, Callable[[Engine], Array]]:
    rng = np.random.default_rng(0)
    samples, taps = rng.normal(size=(2, 2, 1, 9, 37)).astype(np.float32), rng.normal(size=(2, 2, 3))

    def x(engine: Engine, *shape: int) -> Array:
        return engine.asarray(samples.reshape(shape))

    design = Design((((3, 1),) * 3, ((1, 1), (3, 2), (3, 2))), 15, (2,))
    shapes = (15, design.bands + 1), (1, 15, 10), (1, 15, 16), (design.bands, 16), (design.bands,)
    network = Network(*(rng.normal(0, 0.1, (2, *shape)) for shape in shapes))

    def gains(engine: Engine) -> Array:
        data, precision = x(engine, 1, 2, 2, 9, 37), np.ones((2, 2, design.bands))
        return engine.removed_by_gains(data, design, network, precision, None, False, lambda share: None)

    def shrunk(engine: Engine) -> Array:
        limits: Any = [engine.asarray(np.full((2, 1), limit, np.float32)) for limit in (0.5, 1.5)]
        return engine.xp.stack([engine.removed(x(engine, 2, -1), rule, *limits) for rule in RULES])

    def library(engine: Engine) -> Array:
        """What the statistics take from the array library itself: choosing, sorting, scanning and reducing."""
        xp, rows = engine.xp, x(engine, 2, -1)
        _, sums = engine.totals_below(xp.astype(xp.where(rows > 0, 1.0, 0.0), engine.index_type), rows, 2)
        return sums + xp.max(rows, axis=1, keepdims=True)

    return {
        "array operations": library,
        "split": lambda e: e.split(x(e, 4, 9, 37), 2, Stencil(taps[:, :1], (-1,), step=2, wrap=True), 19)[1],
        "merge": lambda e: e.merge([x(e, 4, 9, 37)] * 2, 1, Stencil(taps, (-1, 0), step=2), 17),
        "shrink": shrunk,
        "gains": gains,
        "curve": lambda e: e.over_curve(None, x(e, 2, -1), np.array([[-1.0, 0, 2]] * 2), np.array([[1.0, 3, 2]] * 2)),
        "resample": lambda e: e.resample(x(e, 4, 9, 37), 1, np.linspace(0, 8, 13)),
        "matrix": lambda e: e.apply_matrix(x(e, 111, 3, 4), taps[0], 1),
        "dot": lambda e: e.dot(x(e, 2, -1), x(e, 2, -1)),
        "median": lambda e: e.median_magnitude(x(e, 2, -1), e.asarray(np.array([[666], [301]]))),
    }
