"""The primitives of context modelling, on every engine, against SciPy's filters and NumPy's least squares."""

import numpy as np
import pytest
from scipy import ndimage

from gpuwave._engines.portable.context import KNOTS, Neighbourhood
from tests.engines.test_primitives import literal_rule
from tests.support import assert_close, noise


def literal_features(x, parent, spacings, wrap):
    axes = [axis for axis, spacing in enumerate(spacings) if spacing and x.shape[axis + 1] > 1]

    def box_sum(along):
        total = np.abs(x).astype(float)
        for axis in along:
            taps = np.zeros(2 * spacings[axis] + 1)
            taps[:: spacings[axis]] = 1
            total = ndimage.correlate1d(total, taps, axis + 1, mode="grid-wrap" if wrap else "reflect")
        return total

    pairs = [box_sum([axis]) - np.abs(x) for axis in axes]
    rest = [box_sum(axes) - np.abs(x) - sum(pairs)] * (len(axes) > 1)
    return pairs + rest + ([] if parent is None else [np.abs(parent)])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-6)])
@pytest.mark.parametrize(
    ("shape", "spacings", "has_parent", "wrap"),
    [
        ((2, 300), (4,), True, False),
        ((2, 41, 37), (2, 1), False, True),
        ((1, 5, 40, 7), (1, 2, 8), True, False),
        ((2, 6, 1, 35), (2, 2, 0), True, True),
    ],
    ids=str,
)
def test_each_step_follows_its_formula(backend, dtype, tolerance, shape, spacings, has_parent, wrap):
    x = (noise(shape) * np.linspace(1, 4, shape[1]).reshape(-1, *[1] * (len(shape) - 2))).astype(dtype)
    parent = (x + noise(shape, seed=1)).astype(dtype) if has_parent else None
    engine, items = backend.engine, shape[0]
    band = Neighbourhood(backend.put(x), backend.put(parent) if has_parent else None, spacings, wrap)
    expected = np.array(literal_features(x, parent, spacings, wrap))
    for window in ([slice(min(1, n - 1), n, 3) for n in shape[1:]], [slice(0, n) for n in shape[1:]]):
        features = engine.context_features(band, tuple(window))
        in_window = expected[:, :, *window].reshape(len(expected), items, -1)
        assert_close([backend.get(feature) for feature in features], in_window, tolerance)

    values = x.reshape(items, -1)
    valid = np.full((items, 1), float(values.shape[1]))
    weights = engine.context_weights(features, backend.put(values), backend.put(valid))
    fitted = [np.linalg.lstsq(in_window[:, i].T, np.abs(row))[0] / np.abs(row).mean() for i, row in enumerate(values)]
    assert_close(backend.get(weights), fitted, 1e-4)

    # A window that holds the whole band gives its mean square at every knot.
    table = engine.context_table(features, weights, backend.put(values), backend.put(valid), backend.put(valid))
    assert_close(backend.get(table), np.mean(values**2, axis=1, keepdims=True).repeat(KNOTS + 1, axis=1), tolerance)

    ramp = np.tile(np.linspace(2, 3, KNOTS + 1), (items, 1)).astype(dtype)
    sigma = np.ones((items, *[1] * len(spacings)), dtype)
    thresholds = engine.context_thresholds(band, weights, backend.put(ramp), backend.put(sigma))
    context = np.einsum("fi...,if->i...", expected, backend.get(weights)).clip(0)
    assert_close(backend.get(thresholds), (1 + context / (1 + context) * (KNOTS - 1) / KNOTS) ** -0.5, tolerance)
    for rule in ("soft", "firm"):
        removed = engine.removed_by_context(band, weights, backend.put(ramp), backend.put(sigma), rule)
        expected = np.vectorize(literal_rule, otypes=[float])(
            x, rule, *np.multiply.outer([1, 2], backend.get(thresholds))
        )
        assert_close(backend.get(removed), expected, tolerance)
