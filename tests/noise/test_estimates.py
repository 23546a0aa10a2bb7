import pickle

import numpy as np
import pytest
import pywt

import gpuwave as gw
from gpuwave._denoisers.methods.names import BY_NAME
from tests.support import NAMED_METHODS, assert_close, blurred_noise, image, mse, noise, noisy_scene, psnr, scene


@pytest.mark.parametrize("shape", [(999,), (70, 91), (12, 30, 31)], ids=str)
def test_estimate_sigma_is_the_median_estimator(backend, shape):
    x = noisy_scene(shape)
    expected = np.median(np.abs(pywt.dwtn(x, "sym8", "periodization")["d" * len(shape)])) / 0.6745
    assert gw.estimate_sigma(backend.put(x), "sym8", "periodization") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("shape", [(5000,), (64, 64), (300, 200), (20, 64, 64), (4, 6, 64, 64)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_white_even_noise_is_one_number(shape, seed):
    model = gw.estimate_noise(noisy_scene(shape, seed=seed))
    assert model.is_white and model.is_even and model.sigma == pytest.approx(10, rel=0.07)


@pytest.mark.parametrize("name", ["cameraman", "lena", "barbara"])
def test_a_clean_photograph_loses_no_more_than_its_own_grain(name):
    assert psnr(gw.denoise(image(name)), image(name)) > 42
    assert np.std(gw.denoise(image(name)) - image(name)) < gw.estimate_sigma(image(name))


def test_texture_is_not_taken_for_noise():
    rows, columns = np.indices((256, 256))
    stripes = 40 * np.sin(2.2 * columns + 1.1 * rows) * (columns > 110)
    model = gw.estimate_noise(scene((256, 256)) + stripes + noise((256, 256), 5))
    assert model.is_white and model.is_even and model.sigma == pytest.approx(5, rel=0.07)


@pytest.mark.parametrize("shape", [(256, 256), (16, 128, 128)], ids=str)
def test_correlated_noise_has_a_level_per_band(shape):
    pure = blurred_noise(shape, 17, 0.8)
    model = gw.estimate_noise(scene(shape) + pure)
    assert not model.is_white and model.is_even and model.sigma == pytest.approx(17, rel=0.12)
    for ours, bands in zip(
        model.band_sigmas("db2", 2), pywt.wavedecn(pure, "db2", "periodization", 2)[1:], strict=True
    ):
        assert ours == pytest.approx({key: band.std() for key, band in bands.items()}, rel=0.25)


@pytest.mark.parametrize("make", [noise, blurred_noise])
@pytest.mark.parametrize(("shape", "axis"), [((256, 320), 1), ((96, 64, 64), 0)], ids=str)
def test_the_map_follows_the_noise(make, shape, axis):
    level = np.moveaxis(
        np.linspace(5, 20, shape[axis]) * np.ones(np.moveaxis(np.empty(shape), axis, -1).shape), -1, axis
    )
    x = scene(shape) + level * make(shape, 1)
    model = gw.estimate_noise(x)
    assert not model.is_even and np.median(np.abs(model.sigma_map() / level - 1)) < 0.15
    assert mse(gw.denoise(x), scene(shape)) < mse(gw.denoise(x, noise="white"), scene(shape))


def test_a_model_prints_pickles_and_reproduces_the_default():
    x = scene((200, 200)) + blurred_noise((200, 200), 10) * np.linspace(0.5, 2, 200)
    x[:30, :30] = -3024
    model = pickle.loads(pickle.dumps(gw.estimate_noise(x)))
    assert all(words in repr(model) for words in ("sigma=", "correlated", "varying from", "padding -3024"))
    assert_close(gw.denoise(x, noise=model), gw.denoise(x), 1e-12)


@pytest.mark.parametrize("method", ["auto", *(m for m in NAMED_METHODS if BY_NAME[m].needs_noise)])
@pytest.mark.parametrize(
    ("measured", "used"),
    [((96, 96), (128, 150)), ((8, 64, 64), (128, 150)), ((96, 96), (12, 64, 64))],
    ids=str,
)
def test_a_model_from_a_flat_region_serves_other_data(method, measured, used):
    model, x = gw.estimate_noise(blurred_noise(measured, 30, seed=1)), scene(used) + blurred_noise(used, 30)
    assert mse(gw.denoise(x, method, noise=model), scene(used)) < 0.65 * 30**2


def test_a_mask_chooses_where_to_measure():
    x, left = noise((128, 256)) * np.repeat([3, 30], 128), np.arange(256) < 128
    assert [gw.estimate_noise(x, mask=mask).sigma for mask in (left, ~left)] == pytest.approx([3, 30], rel=0.05)


def test_anisotropic_noise_keeps_its_axes_when_the_stack_axis_is_last():
    x = np.moveaxis(blurred_noise((8, 96, 96), 10), 0, -1)
    (bands,) = gw.estimate_noise(x).band_sigmas("haar", 1)
    assert bands["aad"] > 2 * max(bands["ada"], bands["daa"])
