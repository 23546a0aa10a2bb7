import numpy as np
import pytest
import pywt

import gpuwave as gw
from tests.support import assert_close, noise


@pytest.mark.parametrize("rule", ["soft", "hard", "garrote"])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_threshold_is_pywavelets(backend, rule, imaginary):
    x, values = noise((5, 40)) + imaginary * noise((5, 40), seed=1), np.abs(noise((5, 40), seed=2))
    assert_close(backend.get(gw.threshold(backend.put(x), 0.7, rule)), pywt.threshold(x, 0.7, rule), 1e-12)
    assert_close(
        backend.get(gw.threshold(backend.put(x), backend.put(values), rule)),
        pywt.threshold(x, values, rule),
        1e-12,
    )


def test_firm_rule():
    x = noise(100)
    assert_close(gw.threshold(x, (0.5, 1.5), "firm"), pywt.threshold_firm(x, 0.5, 1.5), 1e-12)
    assert_close(gw.threshold(x, 0.5, "firm"), pywt.threshold_firm(x, 0.5, 1), 1e-12)
    np.testing.assert_array_equal(gw.threshold(np.r_[x, 1], (1, 1), "firm"), gw.threshold(np.r_[x, 1], 1, "hard"))


@pytest.mark.parametrize("rule", ["soft", "hard", "garrote", "firm"])
def test_zero_and_infinite_thresholds_give_no_nan(backend, rule):
    x = backend.put(np.array([0.0, -2.0]))
    assert backend.get(gw.threshold(x, 0, rule)).tolist() == [0, -2]
    assert backend.get(gw.threshold(x, np.inf, rule)).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("value", "words"), [(-1, "zero or more"), (np.ones(3), "does not fit"), ((2, 1), "lower <= upper")]
)
def test_bad_thresholds(value, words):
    with pytest.raises(ValueError, match=words):
        gw.threshold(np.ones(5), value, "firm")


def test_cycle_spin_takes_counts_or_shifts():
    x = np.arange(1, 7).reshape(2, 3)

    def keep_corner(y):
        return y * (np.arange(y.size) == 0).reshape(y.shape)

    assert_close(gw.cycle_spin(keep_corner, x, (2, 3)), x / 6, 1e-15)
    assert_close(gw.cycle_spin(keep_corner, x, [(0, 0), (0, -1)]), [[0.5, 1, 0], [0, 0, 0]], 0)
    assert_close(gw.cycle_spin(keep_corner, x[0], [0, 1]), [0.5, 0, 1.5], 0)
    with pytest.raises(ValueError, match="shifts"):
        gw.cycle_spin(keep_corner, x, [(1, 2, 3)])
