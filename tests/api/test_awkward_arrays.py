"""Inputs that break other tools."""

import gc
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import gpuwave as gw
from tests.support import ALL_METHODS, assert_close, blurred_noise, mse, noise, noisy_scene, scene

both = pytest.mark.parametrize("method", ["auto", "bayes"])
every = pytest.mark.parametrize("method", ALL_METHODS)
SHAPE = (96, 80)


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        ("i2", "f4"),
        ("u1", "f4"),
        ("?", "f4"),
        ("f2", "f4"),
        (">f4", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("c8", "c8"),
        ("g", "f8"),
    ],
)
def test_types_units_and_mean(given, returned):
    x = (40 + noise(SHAPE, 8)).astype(given)
    result = gw.denoise(x)
    assert result.dtype == returned and abs(result.mean(dtype=complex) - x.mean(dtype=complex)) < 0.05


@every
@pytest.mark.parametrize("value", [0, 7.3, -3024])
def test_constants_come_back(method, value):
    x = np.full((20, 30), value, np.float32)
    np.testing.assert_array_equal(gw.denoise(x, method), x)


@both
@pytest.mark.parametrize("shape", [(500,), SHAPE, (20, 48, 48)], ids=str)
def test_noise_free_data_come_back(method, shape):
    steps = np.round(scene(shape) / 50) * 50
    assert_close(gw.denoise(steps, method), steps, 2e-4 if method == "auto" else 1e-5)
    assert_close(gw.denoise(scene(shape), method), scene(shape), 2e-3)
    wave = np.sin(sum(np.indices(shape)) / 7)
    assert_close(gw.denoise(wave, method), wave, 6e-3 if method == "auto" else 2e-3)


@every
@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_a_missing_value_stays_and_the_rest_is_denoised(method, missing):
    x = noisy_scene(SHAPE, 20)
    whole, x[40, 40] = gw.denoise(x, method), missing
    result = gw.denoise(x, method)
    np.testing.assert_equal(result[40, 40], missing)
    result[40, 40] = whole[40, 40]
    assert mse(result, scene(SHAPE)) < 1.1 * mse(whole, scene(SHAPE))


@both
def test_missing_values_everywhere(method):
    x = noisy_scene(SHAPE)
    x[noise(SHAPE, seed=5) > 1.3] = np.nan
    assert np.nanmean((gw.denoise(x, method) - scene(SHAPE)) ** 2) < 50
    assert np.isnan(gw.denoise(np.full(SHAPE, np.nan), method)).all()


@both
@pytest.mark.parametrize(
    "shape",
    [(1, 128, 128), (451, 300), (129, 255), (3,), (2, 2), (88373,), (1,), (2, 64, 64), (300, 2)],
    ids=str,
)
def test_any_shape(method, shape):
    result = gw.denoise(noisy_scene(shape, 20), method)
    assert result.shape == shape and np.isfinite(result).all()
    assert result.size < 1000 or mse(result, scene(shape)) < 0.4 * 20**2


@pytest.mark.parametrize("empty", [np.ones((0, 5)), [], 3.0])
def test_nothing_to_denoise(empty):
    with pytest.raises(ValueError, match=r"empty|single number"):
        gw.denoise(empty)


@pytest.mark.parametrize(("method", "related"), [("auto", True), ("auto", False), ("bayes", True)])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_short_stack_is_no_worse_than_its_slices(method, related, axis):
    clean = scene((8, 128, 128))
    if not related:
        clean = np.stack([np.roll(plane, (17 * i, 29 * i), (0, 1)) for i, plane in enumerate(clean)])
    x = clean + noise(clean.shape, 20)
    stacked = np.moveaxis(gw.denoise(np.moveaxis(x, 0, axis), method), axis, 0)
    assert mse(stacked, clean) <= mse(gw.denoise(x, method, axes=(1, 2)), clean) * (1 + 1e-9)


def test_colour_needs_its_axis_and_gains_from_it():
    clean = scene(SHAPE)[..., None] * [1, 0.9, 0.7]
    x = clean + noise(clean.shape, 20)
    with pytest.warns(UserWarning, match="channel_axis") as caught:
        gw.denoise(x)
    assert caught[0].filename == __file__
    assert mse(gw.denoise(x, channel_axis=-1), clean) < 0.8 * mse(gw.denoise(x, axes=(0, 1)), clean)


def test_biorthogonal_bands_get_their_own_noise_level():
    x = noise((256, 256), 5)
    assert gw.estimate_sigma(x, "bior3.1") == pytest.approx(5, rel=0.03)
    np.testing.assert_allclose(
        gw.denoise(x, "visu", sigma=5.5, wavelet="bior3.1"),
        gw.denoise(x, gw.methods.Fixed(1e6), wavelet="bior3.1"),
        atol=1e-9,
    )


@every
@pytest.mark.filterwarnings("ignore:.*uses no noise level")
@pytest.mark.usefixtures("all_in_double")
def test_complex_data_keep_their_phase(method):
    clean = scene(SHAPE) * np.exp(0.4j)
    x, turn = clean + noise(SHAPE, 20) + 1j * noise(SHAPE, 20, seed=1), np.exp(1.1j)
    result = gw.denoise(x, method, sigma=20 * 2**0.5)
    assert mse(result, clean) < 0.5 * mse(x, clean)
    assert_close(gw.denoise(x * turn, method, sigma=20 * 2**0.5), result * turn, 1e-8)


@pytest.mark.parametrize("method", ["auto", "bayes", "context", "mixture"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 30_000)])
def test_scale_and_offset_in_single_precision(method, scale, offset):
    x = (noisy_scene(SHAPE) / 5).astype(np.float32)
    result = gw.denoise(x * np.float32(scale) + np.float32(offset), method)
    assert result.dtype == np.float32
    assert np.abs((result.astype(float) - offset) / scale - gw.denoise(x, method)).mean() < (4e-3 if offset else 1e-4)


@both
def test_containers_and_memory_layouts(method, tmp_path):
    x = noisy_scene(SHAPE)
    expected, original = gw.denoise(x, method), x.copy()
    np.save(tmp_path / "x.npy", x)
    for same in (
        np.load(tmp_path / "x.npy", "r"),
        x[::-1].copy()[::-1],
        x.astype(">f8"),
        np.asfortranarray(x),
        x.tolist(),
    ):
        result = gw.denoise(same, method)
        assert type(result) is np.ndarray
        assert_close(result, expected, 1e-12)
    np.testing.assert_array_equal(x, original)


@both
def test_masked_samples_are_unchanged_and_ignored(method):
    x, valid = noisy_scene(SHAPE), scene(SHAPE) > -10
    spoilt = np.where(valid, x, noise(SHAPE, 1e6))
    result, masked = gw.denoise(spoilt, method, mask=valid), gw.denoise(np.ma.MaskedArray(x, ~valid), method)
    np.testing.assert_array_equal(result[~valid], spoilt[~valid])
    np.testing.assert_array_equal(masked.mask, ~valid)
    assert_close(result[valid], masked.compressed(), 1e-12)


@both
@pytest.mark.parametrize(("value", "radius"), [(-3024, 1.0), (-3024, 0.72), (0, 0.8)])
@pytest.mark.parametrize("depth", [(), (12,)], ids=str)
def test_padding_is_ignored_and_does_not_ring(method, value, radius, depth):
    shape = (*depth, 160, 160)
    distance = np.broadcast_to(np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 160)] * 2)), shape)
    x = np.where(distance > radius, value, np.rint(noisy_scene(shape) + 200)).astype(np.int16)
    result, rim = gw.denoise(x, method), (distance <= radius) & (distance > radius - 0.05)
    assert (result[distance > radius] == value).all()
    assert mse(result[rim], scene(shape)[rim] + 200) < 40
    assert gw.estimate_sigma(x) == pytest.approx(10, rel=0.1) and gw.estimate_noise(x).sigma == pytest.approx(
        10, rel=0.1
    )


def test_a_padding_value_that_data_share_is_denoised_there():
    x = np.pad(np.rint(noise((100, 100), 3)), 20)
    result = gw.denoise(x + 0.0)
    assert not result[:20].any() and np.mean(result[22:-22, 22:-22] == 0) < 0.01


@pytest.mark.parametrize("width", [0.6, 1.0, 1.5])
@pytest.mark.parametrize("options", [{}, {"method": "bayes", "noise": "auto"}], ids=str)
@pytest.mark.parametrize(("side", "left"), [(96, 0.6), (256, 0.5)])  # a small image is mostly edges
def test_blurred_noise_is_removed(width, options, side, left):
    clean = scene((side, side))
    x = clean + blurred_noise(clean.shape, 17, width)
    assert gw.estimate_sigma(x) < 10
    assert mse(gw.denoise(x, **options), clean) < left * 17**2


def test_concurrent_callers_get_the_same_result():
    x = noisy_scene((600, 600)).astype(np.float32)
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(gw.denoise, [x] * 16, ["auto", "bayes"] * 8))
    for result, method in zip(results, ["auto", "bayes"] * 8, strict=True):
        np.testing.assert_array_equal(result, gw.denoise(x, method))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this platform cannot fork")
def test_a_forked_worker_gets_the_same_result():
    script = """import multiprocessing, numpy as np, gpuwave as gw
x = np.random.default_rng(0).normal(size=(700, 700))
expected = gw.denoise(x)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(np.array_equal(pool.apply_async(gw.denoise, [x]).get(60), expected))"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"


@pytest.mark.slow
def test_many_small_calls_keep_memory_flat():
    x, sizes = noise(32), []
    for calls in (2_000, 50_000):
        for i in range(calls):
            gw.dwt(x, "db2") if i % 100 else gw.denoise(x, ("auto", "bayes")[i // 100 % 2], sigma=1 + i / calls)
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 1.5e6
