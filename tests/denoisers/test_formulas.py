from functools import partial

import numpy as np
import pytest
import pywt

import gpuwave as gw
from gpuwave import methods
from tests.denoisers import literal
from tests.support import assert_close, mse, noise, noisy_scene, psnr, scene

SHAPES = [(256,), (32, 24), (8, 12, 16)]
DECIMATED = {"wavelet": "db2", "mode": "periodization", "translation_invariant": False}
NAMES = [
    "visu",
    "abe",
    "bayes",
    "sure",
    "feature",
    "mixture",
    "laplace-mdl",
    "mdl",
    "vc",
    "saito",
    "birge-massart",
]
CASES = [(name, getattr(literal, name.replace("-", "_"))) for name in NAMES]
CASES += [(methods.Sure(hybrid=False), partial(literal.sure, hybrid=False))]
CASES += [(methods.MDL("printed"), partial(literal.mdl, printed=True))]
CASES += [(methods.BirgeMassart(alpha, penalised=True), partial(literal.penalised, alpha=alpha)) for alpha in (1, 6.25)]

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("method", "formula"), CASES, ids=[str(method) for method, _ in CASES])
@pytest.mark.filterwarnings("ignore:.*uses no noise level")
def test_method_follows_its_formula(method, formula, shape):
    x = noisy_scene(shape)
    assert_close(gw.denoise(x, method, sigma=10, level=2, **DECIMATED), literal.denoise(x, formula, 10, "db2", 2), 1e-5)


@pytest.mark.parametrize("shape", [(8192,), (128, 128), (32, 32, 32)], ids=str)
def test_context_is_as_good_as_its_literal_reading(shape):
    clean = scene(shape) + 30 * np.sin(1.1 * np.arange(shape[-1])) * (scene(shape) > 60)
    x = clean + noise(shape, 15)
    ours, theirs = (
        gw.denoise(x, "context", sigma=15, level=3, **DECIMATED),
        literal.denoise(x, literal.context, 15, "db2", 3),
    )
    assert psnr(ours, clean) > psnr(theirs, clean) - 0.15
    assert mse(ours, theirs) < 0.15 * mse(theirs, clean)


def test_contexts_table_costs_under_a_fiftieth_of_a_decibel(monkeypatch):
    from gpuwave._denoisers.methods import context as _context

    def by_sorting(self, band, measured):
        y, (weights, _) = band.values.ravel(), measured
        order = np.argsort(sum(w * f.ravel() for w, f in zip(weights[0], self.observe(band), strict=True)))
        side, rank, variance = max(50, y.size // 10), np.arange(y.size), np.empty(y.size)
        start, stop, totals = (
            np.maximum(rank - side, 0),
            np.minimum(rank + side + 1, y.size),
            np.r_[0, np.cumsum(y[order] ** 2)],
        )
        variance[order] = (totals[stop] - totals[start]) / (stop - start)
        return (400 / np.sqrt(np.maximum(variance - 400, 1e-9))).reshape(band.values.shape)

    x, clean = noisy_scene((256, 256), 20), scene((256, 256))
    tabulated = gw.denoise(x, "context", sigma=20, **DECIMATED)
    monkeypatch.setattr(_context.Context, "threshold", by_sorting)
    assert 0 < abs(psnr(tabulated, clean) - psnr(gw.denoise(x, "context", sigma=20, **DECIMATED), clean)) < 0.02


@pytest.mark.parametrize("rule", ["soft", "hard", "garrote"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.slow
def test_no_threshold_beats_the_oracle(rule, shape):
    x, clean = noisy_scene(shape), scene(shape)
    result = gw.denoise(x, methods.Oracle(clean), rule=rule, level=1, **DECIMATED)
    bands = [pywt.dwtn(signal, "db2", "periodization") for signal in (x, clean, result)]
    for key in list(bands[0])[1:]:
        y, truth, shrunk = (found[key] for found in bands)
        searched = min(mse(pywt.threshold(y, t, rule), truth) for t in np.linspace(1e-9, np.abs(y).max() * 1.01, 2000))
        assert searched * 0.97 < mse(shrunk, truth) <= searched * (1 + 1e-9)


@pytest.mark.parametrize("method", [methods.Oracle, lambda clean: "feature", lambda clean: "abe"])
def test_local_methods_equal_their_literal_shift_average(method):
    pair = np.stack([noisy_scene((24, 16)), scene((24, 16))], axis=-1)
    shifts = [(i, j, 0) for i in range(4) for j in range(4)]

    def once(both, **options):
        return gw.denoise(both[..., 0], method(both[..., 1]), sigma=10, level=2, **DECIMATED | options)[..., None] * [
            1,
            1,
        ]

    assert_close(once(pair, translation_invariant=True), gw.cycle_spin(once, pair, shifts), 1e-10)


@pytest.mark.parametrize("options", [{"sigma": 10}, {"noise": "auto"}], ids=str)
@pytest.mark.parametrize("method", ["mdl", "vc", "saito", "birge-massart"])
def test_a_method_that_ignores_the_noise_level_says_so(method, options):
    x = noisy_scene((32, 32))
    with pytest.warns(UserWarning, match=f"'{method}' uses no noise level, so it ignores {next(iter(options))}"):
        np.testing.assert_array_equal(gw.denoise(x, method, **options), gw.denoise(x, method))


@pytest.mark.parametrize("method", ["sure", "laplace-mdl", "mdl", "vc", "saito", "birge-massart", "mixture"])
@pytest.mark.parametrize("invariant", [True, False])
def test_histograms_give_the_result_of_a_sort(monkeypatch, method, invariant):
    x = noisy_scene((200, 160), 20).astype(np.float32)
    x[:40, :50] = np.nan
    binned = gw.denoise(x, method, translation_invariant=invariant)
    monkeypatch.setattr("gpuwave._engines.binned_ranking._MOST_SORTED", np.inf)
    by_sort = gw.denoise(x, method, translation_invariant=invariant)
    np.testing.assert_allclose(binned, by_sort, atol=1e-3 if method == "mixture" else 0, rtol=0)


def test_a_subclass_sees_one_band_at_a_time_and_may_add_features():
    levels = []

    class WatchedSure(methods.Sure):
        def measure(self, sample):
            levels.append((sample.level, sample.values.shape[0]))
            return super().measure(sample)

    class SameContext(methods.Context):
        def observe(self, band):
            return super().observe(band)[::-1]

    x = noisy_scene((48, 40))
    assert_close(gw.denoise(x, WatchedSure(), level=2), gw.denoise(x, "sure", level=2), 1e-12)
    assert sorted(levels) == [(1, 1)] * 3 + [(2, 1)] * 3
    assert_close(gw.denoise(x, SameContext()), gw.denoise(x, "context"), 1e-9)


def test_a_users_method_is_measured_and_applied(backend):
    class Halved(methods.Method):
        def measure(self, sample):
            return sample.xp.max(sample.xp.abs(sample.values), axis=1, keepdims=True) / 2

    x = noisy_scene((16, 24))
    expected = literal.denoise(x, literal.per_band(lambda y, *_: literal.soft(y, np.abs(y).max() / 2)), 1, "db2", 2)
    assert_close(backend.get(gw.denoise(backend.put(x), Halved(), level=2, **DECIMATED)), expected, 1e-10)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: methods.Fixed(-1), "threshold"),
        (lambda: methods.Fixed((3, 1)), "lower, upper"),
        (lambda: methods.Context(window=2), "window"),
        (lambda: methods.Feature(window=4), "odd"),
        (lambda: methods.MDL("other"), "printed"),
        (lambda: gw.denoise(np.ones(9), methods.Oracle(np.ones(8))), "clean has shape"),
        (lambda: gw.denoise(noise(9), methods.Oracle(np.ones(9)), rule="firm"), "no oracle"),
        (lambda: gw.denoise(noise(9), methods.Fixed((1, 2))), "firm"),
        (lambda: gw.denoise(noise(9), "mixture", rule="soft"), "no threshold"),
        (lambda: gw.denoise(noise(9), methods.Method()), "must define"),
    ],
)
def test_bad_parameters_are_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
