"""`select_thresholds` and `shrink`, against PyWavelets' transforms, the literal formulas and `denoise`."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from gpuwave.methods import BirgeMassart, Fixed, Oracle
from tests.denoisers import literal
from tests.support import NAMED_METHODS, assert_agree, assert_close, noise, noisy_scene, scene

pytestmark = pytest.mark.filterwarnings("ignore:Level value")

WITH_THRESHOLDS = [name for name in NAMED_METHODS if name not in ("feature", "mixture")]
METHODS = [*NAMED_METHODS, BirgeMassart(6.25, penalised=True), Fixed([30, 10]), "oracle"]
SUFFIXES = {1: "", 2: "2", 3: "n"}


def transforms(rank, transform, wavelet, library=pywt):
    """The forward transform to two levels, and the inverse."""
    names = ("wavedec", "waverec") if transform == "dwt" else ("swt", "iswt")
    forward, inverse = (getattr(library, name + SUFFIXES[rank]) for name in names)
    if transform == "dwt":
        return lambda x: forward(x, wavelet, "periodization", 2), lambda c: inverse(c, wavelet, "periodization")
    return lambda x: forward(x, wavelet, 2, trim_approx=True), lambda c: inverse(c, wavelet)


def denoised(x, method, transform, wavelet, **options):
    setting = {"wavelet": wavelet, "level": 2, "mode": "periodization", "translation_invariant": transform == "swt"}
    return gw.denoise(x, method, **setting, **options)


def bands_of(coeffs):
    """The details, in order."""
    levels = (e.values() if isinstance(e, dict) else e if isinstance(e, tuple) else [e] for e in coeffs[1:])
    return [band for level in levels for band in level]


@pytest.mark.parametrize("transform", ["dwt", "swt"])
@pytest.mark.parametrize(("shape", "wavelet"), [((256,), "db6"), ((72, 80), "bior2.4"), ((20, 24, 8), "sym4")], ids=str)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_transform_shrink_and_inverse_equal_denoise(method, shape, wavelet, transform):
    x, (forward, inverse) = noisy_scene(shape), transforms(len(shape), transform, wavelet)
    method = Oracle(scene(shape)) if method == "oracle" else method
    result = inverse(gw.shrink(forward(x), method, wavelet=wavelet, transform=transform))
    assert_close(result, denoised(x, method, transform, wavelet), 1e-9)


def test_the_defaults_name_stands_for_its_dyadic_variant():
    x, (forward, inverse) = noisy_scene((64, 48)), transforms(2, "dwt", "db2")
    with pytest.warns(UserWarning, match="much weaker"):
        expected = denoised(x, "auto", "dwt", "db2", sigma=10)
    assert_close(inverse(gw.shrink(forward(x), "auto", wavelet="db2", sigma=10)), expected, 1e-9)


@pytest.mark.parametrize("method", ["bayes", "context", "mdl"])
def test_a_band_that_is_sampled_is_sampled_at_the_same_places(method):
    x, (forward, inverse) = noisy_scene((560, 520)), transforms(2, "swt", "db4", gw)
    result = inverse(gw.shrink(forward(x), method, wavelet="db4", transform="swt"))
    assert_close(result, denoised(x, method, "swt", "db4"), 1e-9)


@pytest.mark.parametrize("transform", ["dwt", "swt"])
@pytest.mark.parametrize("method", WITH_THRESHOLDS)
def test_the_thresholds_do_what_shrink_does(method, transform):
    coeffs = transforms(2, transform, "db3")[0](1e9 * noisy_scene((32, 48)))
    options = {"wavelet": "db3", "transform": transform}
    thresholds, shrunk = (function(coeffs, method, **options) for function in (gw.select_thresholds, gw.shrink))
    assert thresholds[0] == 0 and shrunk[0] is coeffs[0] and all(type(level) is tuple for level in thresholds[1:])
    rule = {"abe": "garrote"}.get(method, "soft" if method in ("bayes", "sure", "visu", "context") else "hard")
    for band, threshold, expected in zip(*map(bands_of, (coeffs, thresholds, shrunk)), strict=True):
        assert np.shape(threshold) == (band.shape if method == "context" else ()) and np.max(threshold) < 1e20
        np.testing.assert_allclose(pywt.threshold(band, threshold, rule), expected, atol=1e-2)


@pytest.mark.parametrize("mode", ["symmetric", "zero", "periodization"])
def test_bayes_thresholds_follow_the_formula_in_any_mode(mode):
    coeffs = pywt.wavedecn(noisy_scene((45, 51)), "sym4", mode, 2)
    sigma = np.median(np.abs(coeffs[-1]["dd"])) / 0.6744897501960817
    thresholds = gw.select_thresholds(coeffs, wavelet="sym4")
    for key, band in coeffs[1].items():
        assert isinstance(thresholds[1][key], float)
        assert thresholds[1][key] == pytest.approx(sigma**2 / np.sqrt(np.mean(band**2) - sigma**2))
    shrunk = gw.shrink(coeffs, "sure", wavelet="sym4", sigma=10)
    expected = literal.denoise(noisy_scene((45, 51)), literal.sure, 10, "sym4", 2, mode)
    assert_close(pywt.waverecn(shrunk, "sym4", mode)[:45, :51], expected, 1e-10)


@pytest.mark.parametrize("method", ["bayes", "context", "mdl", "mixture"])
def test_on_every_backend_with_items_along_any_axis(backend, method):
    x = (noisy_scene((24, 3, 32)) * np.array([[1], [1e-20], [1e20]])).astype(np.float32)
    coeffs = gw.swtn(backend.put(x), "db2", 2, axes=(2, 0), trim_approx=True)
    options = {"wavelet": "db2", "transform": "swt", "axes": (2, 0)}
    result = backend.get(gw.iswtn(gw.shrink(coeffs, method, **options), "db2", axes=(2, 0)))
    assert result.dtype == np.float32
    scale = np.abs(x).max(axis=(0, 2), keepdims=True) / 100
    assert_agree(result / scale, denoised(x, method, "swt", "db2", axes=(0, 2)) / scale, 10, 1e-5)
    if method != "mixture":
        threshold = backend.get(gw.select_thresholds(coeffs, method, **options)[-1]["dd"])
        assert threshold.shape == (x.shape if method == "context" else (1, 3, 1))


def test_sigma_for_each_item_complex_data_norm_and_rule():
    x = noisy_scene((2, 64)) + 1j * noise((2, 64), 10, seed=1)
    sigma = np.array([[5.0], [20.0]])
    coeffs = gw.swt(x, "db2", 2, trim_approx=True, norm=True)
    shrunk = gw.shrink(coeffs, "abe", wavelet="db2", transform="swt", sigma=sigma, rule="firm", norm=True)
    expected = denoised(x, "abe", "swt", "db2", sigma=sigma, rule="firm", axes=[1])
    assert_close(gw.iswt(shrunk, "db2", norm=True), expected, 1e-10)
    pairs = gw.select_thresholds(gw.wavedec(x[0], "db2", level=1), Fixed((1, 2)), wavelet="db2", rule="firm")
    assert pairs == [0, (1, 2)]


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.sampled_from(NAMED_METHODS), st.integers(0, 3))
def test_any_shape_is_shrunk_towards_zero(shape, method, level):
    coeffs = pywt.wavedecn(noise(shape), "db2", level=level)
    shrunk = gw.shrink(coeffs, method, wavelet="db2")
    assert len(shrunk) == len(coeffs)
    for band, result in zip(bands_of(coeffs), bands_of(shrunk), strict=True):
        assert result.shape == band.shape and (np.abs(result) <= np.abs(band) + 1e-12).all()


def image_coeffs(**options):
    return gw.wavedec2(noisy_scene((32, 32)), "db2", level=2, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gw.select_thresholds(image_coeffs(), "mixture", wavelet="db2"), "no thresholds; gw.shrink"),
        (lambda: gw.shrink(image_coeffs(), "feature", wavelet="db2", rule="hard"), "uses no threshold"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", transform="swt"), "do not fit transform='swt'"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db5"), "do not fit"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", transform="cwt"), "'dwt' or 'swt'"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", norm=True), "stationary"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", axes=[0]), "forward transform's axes"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", sigma=-1), "sigma"),
        (lambda: gw.shrink(image_coeffs(), wavelet="db2", sigma=np.ones((32, 32))), "one an item"),
        (lambda: gw.shrink(image_coeffs(), Fixed([3, 2, 1]), wavelet="db2"), "3 thresholds for 2 levels"),
        (lambda: gw.shrink(image_coeffs(), Oracle(np.ones((9, 9))), wavelet="db2"), "clean has shape"),
        (lambda: gw.shrink(gw.swt(noise(16), "db2", 2), wavelet="db2", transform="swt"), "trim_approx=True"),
        (lambda: gw.shrink([np.ones((2, 2)), {"ad": np.ones((2, 2))}], wavelet="haar"), "all the detail bands"),
        (lambda: gw.shrink([np.ones(2), np.array([1, np.nan])], wavelet="haar"), "NaN"),
        (lambda: gw.shrink(np.ones(8), wavelet="haar"), "non-empty list"),
        (lambda: gw.threshold(image_coeffs(), 1), "one band at a time"),
        (lambda: gw.threshold(gw.wavedecn(noise((8, 8)), "haar"), 1), "gw.shrink"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
