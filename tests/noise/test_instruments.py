"""Kinds of noise that instruments make, and kinds of structure that resemble it."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import gpuwave as gw
from tests.support import assert_close, blurred_noise, mse, noise, noisy_scene, scene

SHAPE = (240, 272)


def gain(result, noisy, clean):
    return 10 * np.log10(mse(noisy, clean) / mse(result, clean))


def through_jpeg(x):
    Image.fromarray(np.rint(x).astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=85)
    return np.asarray(Image.open(file), float)


def unit(x):
    return x / x.std()


def checkered(x):
    return np.where(np.indices(x.shape).sum(axis=0) % 2, ndimage.convolve(x, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4, x)


PROCESSED = {
    "demosaiced": lambda clean: clean + 20 * unit(checkered(noise(SHAPE))),
    "along rows": lambda clean: clean + 20 * unit(ndimage.correlate1d(noise(SHAPE), [1, 0.3], 1)),
    "along columns": lambda clean: clean + 20 * unit(ndimage.gaussian_filter1d(noise(SHAPE), 0.55, 0)),
    "enlarged": lambda clean: clean + 12 * unit(ndimage.zoom(noise((120, 136)), 2, order=1)),
    "pixels doubled": lambda clean: clean + np.kron(noise((120, 136), 12), np.ones((2, 2))),
    "jpeg": lambda clean: through_jpeg(clean + noise(SHAPE, 6)),
}


@pytest.mark.parametrize("kind", PROCESSED)
def test_processed_noise_is_removed_about_as_well_as_by_the_best_blur_or_better(kind):
    clean = ndimage.gaussian_filter(scene(SHAPE), 1) + 80
    noisy = PROCESSED[kind](clean)
    blurred = max(gain(ndimage.gaussian_filter(noisy, width), noisy, clean) for width in (0.7, 1, 1.5, 2, 3))
    assert gain(gw.denoise(noisy), noisy, clean) > blurred - 1
    assert not gw.estimate_noise(noisy).is_white


def glowing(shape, thin):
    """Photons: bright discs, or threads, on a dark ground."""
    rows, columns = np.indices(shape[-2:])
    shapes = (
        np.abs(np.sin(rows / 15 + np.sin(columns / 30))) < 0.08
        if thin
        else np.sin(rows / 9) * np.sin(columns / 11) > 0.75
    )
    return np.broadcast_to(0.1 + 60 * ndimage.gaussian_filter(shapes * 1.0, 0.8), shape)


@pytest.mark.parametrize("thin", [False, True])
@pytest.mark.parametrize("shape", [SHAPE, (10, 128, 128), (12, 520, 500)], ids=str)
def test_the_level_follows_shot_noise(shape, thin):
    photons = glowing(shape, thin)
    noisy = (200 + 3 * np.random.default_rng(0).poisson(photons) + noise(shape, 2)).astype(np.float32)
    model, bright, clean = gw.estimate_noise(noisy), photons > 30, 200 + 3 * photons
    assert model.grows_with_brightness and not model.is_even and "growing with brightness" in repr(model)
    assert mse(gw.denoise(noisy)[bright], clean[bright]) < 0.45 * mse(noisy[bright], clean[bright])
    if shape == SHAPE and not thin:
        assert np.median(np.abs(np.log(model.sigma_map() / np.sqrt(9 * photons + 4)))) < 0.25
        assert np.quantile(model.sigma_map(), 0.93) < model.sigma < np.quantile(model.sigma_map(), 0.98)


@pytest.mark.parametrize("shape", [(6000,), SHAPE, (12, 96, 96)], ids=str)
def test_speckle_is_removed_from_dark_and_bright_parts(shape):
    clean = np.where(scene(shape) > 50, 200.0, 20.0)
    noisy = clean * (1 + noise(shape, 0.15))
    result = gw.denoise(noisy)
    assert gw.estimate_noise(noisy).grows_with_brightness
    parts = clean > 99, ndimage.maximum_filter(clean, 9) < 99  # Just beside the bright part, its noise spills over.
    assert all(mse(result[part], clean[part]) < 0.2 * mse(noisy[part], clean[part]) for part in parts)


@pytest.mark.parametrize("ground", ["faint", "zeroed"])
def test_a_small_body_on_an_empty_ground(ground):
    radius = np.hypot(*(np.indices(SHAPE) - 110))
    noisy = ndimage.gaussian_filter((radius < 30) * 1.0, 1) * (5000 + blurred_noise(SHAPE, 250, 0.8))
    noisy = noisy + noise(SHAPE, 0.3) if ground == "faint" else np.where(radius < 30, noisy, 0)
    assert gw.denoise(noisy)[radius < 22].std() < 0.7 * noisy[radius < 22].std()


def test_fine_bars_that_fill_the_picture_are_kept():
    rows, columns = np.indices(SHAPE)
    bars = np.where(rows < 120, 4 * np.sin(columns * 1.7), 8 * np.sin(rows * 1.1))
    result = gw.denoise(np.random.default_rng(0).poisson(40 + bars)) - 40
    assert all(
        (result[half] * bars[half]).sum() > 0.6 * np.square(bars[half]).sum() for half in (rows < 110, rows > 130)
    )


def test_thresholded_vessels_keep_their_peaks_and_their_zeros():
    planes, rows, columns = np.indices((32, 80, 80))
    vessels = sum(
        np.exp(-((rows - 12 * k - planes / 3) ** 2 + (columns - 40 - 25 * np.sin(planes / 9 + k)) ** 2) / 2)
        for k in range(1, 6)
    )
    scan = 300 * vessels + noise(vessels.shape, 3)
    scan[scan < 50] = 0
    result = gw.denoise(scan)
    assert not result[scan == 0].any() and (result - scan)[scan > 0].std() < 6


@pytest.mark.parametrize("shape", [(3000,), SHAPE, (12, 64, 64)], ids=str)
@pytest.mark.parametrize(("height", "count"), [(900, 6), (65_000, 6), (1e30, 1), (-1e38, 1)])
def test_hot_pixels_stay_and_the_rest_is_denoised(shape, height, count):
    x = noisy_scene(shape).astype(np.float32)
    usual, hot = mse(gw.denoise(x), scene(shape)), np.zeros(shape, bool)
    hot.flat[np.random.default_rng(1).choice(x.size, count)] = True
    x[hot] = height
    result = gw.denoise(x)
    np.testing.assert_allclose(result[hot], x[hot], rtol=0.03)
    assert mse(result[~hot], scene(shape)[~hot]) < 1.1 * usual + 200 * 10**2 * count / x.size / 10
    assert gw.estimate_noise(x).sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("colour", [False, True])
def test_a_law_is_free_of_units_and_offset_and_serves_every_method(colour):
    photons = glowing((128, 144), False)[..., None] * [1, 0.8, 0.5]
    x, options = np.random.default_rng(0).poisson(photons + 2).astype(float), {"channel_axis": -1} if colour else {}
    x = x if colour else x[..., 0]
    for more in ({}, {"method": "bayes", "noise": "auto"}, {"translation_invariant": False}):
        expected = gw.denoise(x, **options, **more)
        assert_close(gw.denoise(x * 1e-9 + 7e-5, **options, **more) * 1e9 - 7e4, expected, 1e-6)
    model = gw.estimate_noise(x, **options)
    assert model.grows_with_brightness
    assert_close(gw.denoise(x, noise=model, **options), gw.denoise(x, **options), 1e-12)


def test_unrelated_slices_are_reported_as_they_are_denoised():
    clean = np.stack([np.roll(scene((128, 128)), (17 * i, 29 * i), (0, 1)) for i in range(8)])
    levels = np.linspace(4, 12, 8)
    x = clean + noise(clean.shape) * levels[:, None, None]
    model = gw.estimate_noise(x)
    assert model.sigma_map().mean(axis=(1, 2)) == pytest.approx(levels, rel=0.06)
    assert_close(gw.denoise(x, noise=model), gw.denoise(x), 1e-12)
    assert set(model.band_sigmas("haar", 1)[0]) > {"add", "ddd"}
    assert mse(gw.denoise(x, "bayes", noise=model), clean) < 0.6 * mse(x, clean)
