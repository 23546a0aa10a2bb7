"""Elementwise functions as one kernel, against NumPy's values and types."""

import numpy as np
import pytest

from gpuwave._engines import engine_for
from gpuwave._engines.cuda import fusion
from tests.support import noise

pytestmark = pytest.mark.cuda

FUNCTIONS = {
    "operators": lambda xp, x, t: (1 - x) * 2 / (t + 3) - abs(-x) ** 2 + 2**t - 1 / (abs(x) + 1) ** -0.5,
    "choices": lambda xp, x, t: xp.where(~(x < t) & (x != 0) | (x >= 1), 0.5, xp.maximum(x, xp.zeros_like(t))),
    "types": lambda xp, x, t: (xp.astype(x * 9, np.int16) + 1, x * np.float64(2), x > 0, xp.full_like(x, 2) * t),
    "clipping": lambda xp, x, t: xp.clip(x, -0.5, 1) + xp.clip(x, max=t),
    "reshaping": lambda xp, x, t: x - xp.mean(x) + t[0],
    "branching": lambda xp, x, t: x if (t > 0).all() else -x,
}


def as_tuple(results):
    return results if isinstance(results, tuple) else (results,)


def assert_same(cupy, function, *arrays):
    engine = engine_for(cupy.zeros(1))
    results = engine.pointwise(lambda *operands: function(engine.xp, *operands), *map(cupy.asarray, arrays))
    for result, expected in zip(as_tuple(results), as_tuple(function(np, *arrays)), strict=True):
        assert result.dtype == expected.dtype
        np.testing.assert_allclose(result.get(), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_give_numpys_result_whether_traced_or_not(cupy, name):
    assert_same(cupy, FUNCTIONS[name], noise((3, 5, 7)).astype(np.float32), noise((3, 1, 1), seed=1).astype(np.float32))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_formula(cupy, dtype):
    def all_of_them(xp, x, y):
        results = []
        for name in fusion._FORMULAS:
            operands = (x > 1, y > 1) if name.startswith(("bitwise", "logical")) else (x, y)
            results.append(getattr(xp, name)(*operands[: getattr(np, name).nin]))
        return tuple(results)

    x, y = np.abs(noise((2, 40))).astype(dtype) + 0.1
    x[0], y[1], y[2] = np.nan, np.nan, x[2]
    with np.errstate(invalid="ignore"):
        assert_same(cupy, all_of_them, x, y)


def test_a_mistake_in_the_function_is_its_own_error(cupy):
    x = cupy.zeros(3)
    with pytest.raises(AttributeError, match="nonsense"):
        engine_for(x).pointwise(lambda x: x.nonsense, x)
