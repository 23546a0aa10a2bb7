"""``method="best"``: its floors, that it never falls behind the default, and that it takes what the default takes."""

from functools import cache, partial

import numpy as np
import pytest
import pywt

import gpuwave as gw
from benchmarks import detectability, hard_cases, papers, quality
from benchmarks.common import mse, noisy
from gpuwave._pieces import budget
from tests.pieces.test_tiles import least, peak_memory, scan
from tests.support import assert_close, blurred_noise, data_path, noise, noisy_scene, scene

best = partial(gw.denoise, method="best")

GAINS = {name: measure for name, (measure, _) in quality.SCOREBOARD.items() if "ceiling" not in name}
GAINS |= {kind: partial(quality.real_pairs, kind) for kind in quality.REAL_PAIRS}
GAINS |= {
    f"{measure.__name__} at σ {sigma}": partial(measure, sigma=sigma)
    for measure in (quality.natural, quality.images, quality.brain)
    for sigma in (5, 15, 50, 75)
}
SHAPES = {"signal": (900,), "image": (45, 70), "volume": (9, 33, 40), "stack": (9, 33, 40), "4-D": (3, 5, 20, 21)}


@cache
def score(name, method):
    return GAINS[name](data_path(""), partial(gw.denoise, method=method))


def spacing_of(kind):
    return {"spacing": (4, 1, 1)} if kind == "stack" else {}


@pytest.mark.parametrize(("name", "floor"), quality.FLOORS_OF_BEST.items())
def test_scoreboard(name, floor):
    assert score(name, "best") >= floor


@pytest.mark.parametrize("name", GAINS)
def test_it_is_never_a_tenth_of_a_decibel_behind_the_default(name):
    assert score(name, "best") >= score(name, "auto") - 0.1


@pytest.mark.parametrize("name", hard_cases.CASES)
def test_nor_on_the_hard_cases(name):
    assert hard_cases.gain(name, best) >= hard_cases.gain(name, gw.denoise) - 0.1


@pytest.mark.parametrize("name", papers.SIGNALS)
@pytest.mark.parametrize("snr", [3, 7, 20])
def test_nor_on_signals(name, snr):
    clean = np.tile(pywt.data.demo_signal(name, 2048), (10, 1))
    y = noisy(clean, clean.std() / snr)
    assert 10 * np.log10(mse(best(y, axes=[1]), clean) / mse(gw.denoise(y, axes=[1]), clean)) <= 0.1


@pytest.mark.parametrize(("axes", "floor"), [(None, 90), ((1, 2), 85)], ids=["stack", "slices"])
def test_faint_discs_stay_detectable(axes, floor):
    phantom, denoise = detectability.phantom(data_path("")), partial(best, axes=axes)
    assert min(detectability.kept(phantom, denoise)) >= floor and detectability.noise_left(phantom, denoise) <= 20


@pytest.mark.parametrize("shape", [(20_000,), (256, 256), (24, 64, 64)], ids=str)
def test_pure_noise_gives_no_structure(shape):
    x = noise(shape)
    result = best(x)
    assert result.std() < 0.12 and np.abs(result).max() < 0.8
    assert np.abs(np.fft.fftn(result)).max() < 1.1 * np.abs(np.fft.fftn(x)).max()


@pytest.mark.parametrize("kind", ["signal", "image", "volume", "stack"])
def test_back_ends_agree(backend, kind):
    x = noisy_scene(SHAPES[kind]).astype(np.float32)
    expected = best(x, device="cpu", **spacing_of(kind))
    assert mse(expected, x) > 30 and mse(expected, gw.denoise(x, device="cpu", **spacing_of(kind))) > 0.01
    assert_close(backend.get(best(backend.put(x), **spacing_of(kind))), expected, 1e-4)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((200_001,), {}),
        ((801, 763), {}),
        ((801, 763), {"mode": "periodization", "preserve": 2}),
        ((801, 763), {"mode": "zero", "sigma": 10}),
        ((150, 72, 70), {"sigma": 10}),
        ((90, 72, 70), {"spacing": (4, 1, 1)}),
    ],
    ids=str,
)
@pytest.mark.usefixtures("all_in_double")
def test_tiles_leave_no_seams(tiled, shape, options):
    x = scan(shape).astype(float) if len(shape) > 1 else noisy_scene(shape)
    assert_close(tiled(x, "best", **options), np.nan_to_num(best(x, **options)), 1e-11)


def test_the_least_budget_is_enough_and_is_kept():
    x = scan((900, 1000))
    expected, out, limit = best(x), np.empty_like(x), least(x, "best")
    assert peak_memory(lambda: best(x, out=out, max_memory=limit)) <= budget.as_bytes(limit)
    assert_close(np.nan_to_num(out), np.nan_to_num(expected), 1e-7)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.usefixtures("all_in_double")
def test_given_the_noise_it_commutes_with_circular_shifts(kind):
    shape = SHAPES[kind]
    x, axes = noisy_scene(shape) + 1j * noise(shape, 10, 1), range(len(shape))
    options = {"sigma": 10, "mode": "periodization", "axes": axes} | spacing_of(kind)
    shift = [length // 3 for length in shape]
    assert_close(best(np.roll(x, shift, axes), **options), np.roll(best(x, **options), shift, axes), 1e-11)


@pytest.mark.parametrize("kind", ["model", "map", "poisson", "rician", "colour"])
def test_it_takes_the_defaults_noise_models(kind):
    shape, rng = (128, 136), np.random.default_rng(0)
    clean, levels = np.abs(scene(shape)) + 30, np.linspace(5, 25, shape[1])
    correlated = clean + blurred_noise(shape, 10)
    y, options = {
        "model": (correlated, {"noise": gw.estimate_noise(correlated)}),
        "map": (clean + levels * noise(shape), {"sigma": levels}),
        "poisson": (rng.poisson(clean), {"noise": "poisson"}),
        "rician": (np.hypot(clean + noise(shape, 15), noise(shape, 15, 1)), {"noise": "rician", "sigma": 15}),
        "colour": (clean + noise((3, *shape), 15), {"channel_axis": 0}),
    }[kind]
    assert mse(best(y, **options), clean) < min(mse(gw.denoise(y, **options), clean), 0.7 * mse(y, clean))


def test_masked_and_missing_samples_come_back_and_disturb_nothing():
    x, mask = noisy_scene((90, 100)), noise((90, 100), seed=3) < 1.5
    x[40, 50] = np.nan
    result, spoilt = best(x, mask=mask), best(np.where(mask, x, 1e6), mask=mask)
    np.testing.assert_array_equal(result[~mask], x[~mask])
    np.testing.assert_array_equal(result[mask], spoilt[mask])
    assert np.isnan(result).sum() == 1 and np.nanmean(np.abs(result - x)[mask]) > 5


@pytest.mark.parametrize(
    "options", [{"wavelet": "db2"}, {"level": 2}, {"rule": "hard"}, {"translation_invariant": False}], ids=str
)
def test_the_arguments_of_wavelet_methods_are_refused(options):
    with pytest.raises(ValueError, match=f"'best'.*leave {next(iter(options))}"):
        best(noisy_scene((32, 32)), **options)


@pytest.mark.parametrize("function", [gw.shrink, gw.select_thresholds])
def test_it_takes_no_coefficients(function):
    with pytest.raises(ValueError, match=r"'best'.*gw\.denoise"):
        function(gw.wavedec2(noisy_scene((32, 32)), "haar"), "best", wavelet="haar")
