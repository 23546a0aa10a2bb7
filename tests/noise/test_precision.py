"""The default takes doubles in single precision where that resolves their noise, and the named methods never do."""

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._noise import precision
from tests.support import NAMED_METHODS, blurred_noise, gain, noise, noisy_scene, scene

SHAPE = (96, 112)
STEP = np.arange(SHAPE[1]) > 50


def in_double(x, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "resolves_variation", lambda extremes: False)
        return gw.denoise(x, **options)


@pytest.fixture
def floats_filtered(monkeypatch):
    """The types in which the CPU's kernels have filtered data or computed gains."""
    seen, call = set(), Kernel.__call__

    def spy(self, *arguments):
        if self._module in ("filters", "gain_interpreter"):
            seen.add(arguments[2][0].dtype.name)
        call(self, *arguments)

    monkeypatch.setattr(Kernel, "__call__", spy)
    return seen


def with_gaps(x):
    x[:20, :20], x[50, 50], x[70, 30] = -1.7e308, np.nan, 1e300
    return x


CASES = {
    "signal": (noisy_scene((3000,)), {}),
    "volume": (noisy_scene((12, 40, 48)), {"preserve": 2}),
    "correlated and uneven": (scene(SHAPE) + blurred_noise(SHAPE, 10) * np.linspace(0.5, 2, SHAPE[1]), {}),
    "gaps beyond single precision": (with_gaps(noisy_scene(SHAPE)), {}),
    "complex": (noisy_scene(SHAPE) + 1j * noise(SHAPE, 10, seed=1), {}),
    "colour": (np.stack([noisy_scene(SHAPE, seed=seed) for seed in range(3)], axis=-1), {"channel_axis": -1}),
    "wide integers": (noisy_scene(SHAPE).astype(np.int64) + 10**12, {}),
    "counts": (np.random.default_rng(0).poisson(scene(SHAPE) + 100.0), {"noise": "poisson"}),
    "magnitudes": (np.abs(noisy_scene(SHAPE) + 1j * noise(SHAPE, 10, seed=1)), {"noise": "rician"}),
    "a map": (noisy_scene(SHAPE), {"sigma": np.where(STEP, 10, np.where(scene(SHAPE) > 99, 0, 12.0))}),
    "periodic": (noisy_scene(SHAPE), {"sigma": 10, "mode": "periodization"}),
}


@pytest.mark.parametrize("name", CASES)
def test_single_precision_gives_what_double_does(name, floats_filtered):
    x, options = CASES[name]
    result = gw.denoise(x, **options, device="cpu")
    assert floats_filtered == {"float32"} and result.real.dtype == np.float64
    np.testing.assert_allclose(result, in_double(x, **options), rtol=0, atol=2e-3)  # The noise is about 10.


@pytest.mark.parametrize("offset", [0, 1e9, -1e12])
@pytest.mark.parametrize("unit", [1, 2.0**-400, 2.0**400])
@pytest.mark.parametrize("sigma", [None, 1.0, np.ones(SHAPE)], ids=["measured", "given", "map"])
def test_an_offset_and_a_scale_cost_no_digits(backend, offset, unit, sigma):
    x = noisy_scene(SHAPE) / 10
    given = None if sigma is None else sigma * unit
    result = backend.get(gw.denoise(backend.put((x + offset) * unit), sigma=given)) / unit - offset
    np.testing.assert_allclose(result, in_double(x, sigma=sigma), rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    ("ground", "options"),
    [
        (1e9 * STEP, {"sigma": 1}),
        (1e9 * STEP, {"sigma": np.where(np.arange(SHAPE[1]) < 5, 1e8, np.ones(SHAPE))}),
        (1e9, {"mode": "zero"}),
        (1e9j, {"sigma": 1}),
    ],
    ids=["a step", "a step, with a map", "an offset that must stay", "an imaginary offset"],
)
def test_noise_that_single_precision_would_round_away_is_removed_in_double(ground, options):
    clean = scene(SHAPE) / 10 + ground
    noisy = clean + noise(SHAPE)
    assert gain(*(x[:, 70:] for x in (gw.denoise(noisy, **options), noisy, clean))) > 5


def test_a_huge_value_that_the_survey_missed_does_not_overflow():
    x = np.zeros((1100, 1000))
    x[20:23, 20:23] = 1e60
    np.testing.assert_allclose(gw.denoise(x, sigma=1), x, rtol=0, atol=1e50)


@pytest.mark.parametrize("method", NAMED_METHODS)
def test_named_methods_keep_their_precision(method, floats_filtered):
    gw.denoise(noisy_scene(SHAPE), method, noise="auto" if method == "bayes" else None, device="cpu")
    assert floats_filtered == {"float64"}
