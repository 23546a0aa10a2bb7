"""Noise that the caller knows: arrays of sigma, cameras, photon counts and magnitude MRI."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, special

import gpuwave as gw
from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.tuned import cpu_engine
from gpuwave._noise.rician import RicianFloor
from tests.support import NAMED_METHODS, assert_close, gain, mse, need_module, noise, noisy_scene, scene

CAMERA = gw.NoiseModel.from_camera(2.5, 100, 4)


def striped(shape):
    """(clean, noisy, sigma), with noise of 4 and of 30 in alternate stripes."""
    sigma = np.broadcast_to(np.where(np.arange(shape[-1]) // 24 % 2, 30.0, 4.0), shape)
    return scene(shape), scene(shape) + sigma * noise(shape), sigma


def counts(shape, mean, seed=0):
    clean = scene(shape) + 20
    clean *= mean / clean.mean()
    return clean, np.random.default_rng(seed).poisson(clean).astype(float)


def magnitudes(shape, sigma=10):
    """(clean, noisy): air, tissue of 3 sigma, and a dark part of 1 sigma."""
    level = scene(shape) - 15 * np.sin(3 * sum(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")))
    clean = sigma * np.select([level > 75, level > 25], [3.0, 1.0])
    return clean, np.hypot(clean + noise(shape, sigma), noise(shape, sigma, 1))


def cases(shape):
    _, x, sigma = striped(shape)
    holed = sigma.copy()
    holed[..., 10:14, 10:20] = 0
    return {
        "map": (x, {"sigma": holed}),
        "poisson": (counts(shape, 2)[1], {"noise": "poisson"}),
        "camera": (100 + 2.5 * counts(shape, 20)[1] + noise(shape, 4), {"noise": CAMERA}),
        "rician": (magnitudes(shape)[1], {"noise": "rician"}),
        "rician map": (magnitudes(shape)[1], {"noise": "rician", "sigma": 8 + sigma / 10}),
    }


KINDS = list(cases((20, 20)))


@pytest.mark.parametrize("method", ["auto", "bayes", "sure", "context"])
@pytest.mark.parametrize("shape", [(4000,), (192, 192), (12, 96, 96)], ids=str)
def test_a_map_suits_the_quiet_parts_and_the_noisy(method, shape):
    """Either level as one number does harm in the other's part, or leaves its noise."""
    quiet = np.arange(shape[-1]) < shape[-1] // 2
    sigma = np.where(quiet, 4.0, 30.0)
    clean = scene(shape) + 12 * np.sin(np.arange(shape[-1]) / 1.5) * (np.arange(shape[-1]) % 32 < 12) * quiet
    x = clean + sigma * noise(shape)
    mapped, gentle, strong = (gw.denoise(x, method, sigma=given) for given in (sigma, 4, 30))
    assert mse(mapped[..., quiet], clean[..., quiet]) < min(mse(strong[..., quiet], clean[..., quiet]), 4**2)
    assert mse(mapped[..., ~quiet], clean[..., ~quiet]) < mse(gentle[..., ~quiet], clean[..., ~quiet]) / 3


@pytest.mark.parametrize("method", ["auto", *NAMED_METHODS])
@pytest.mark.filterwarnings("ignore:.*uses no noise level")
def test_one_value_an_item_equals_separate_calls(method):
    sigmas = np.array([3.0, 0.0, 20.0])
    x = scene((3, 40, 44)) + sigmas[:, None, None] * noise((3, 40, 44))
    expected = [gw.denoise(item, method, sigma=sigma) for item, sigma in zip(x, sigmas, strict=True)]
    assert_close(gw.denoise(x, method, sigma=sigmas[:, None, None], axes=(1, 2)), expected, 1e-10)
    assert_close(gw.denoise(x, method, sigma=sigmas.tolist(), channel_axis=0), expected, 1e-10)


def test_a_constant_array_is_its_number():
    x = noisy_scene((40, 44, 3))
    for sigma in (np.full(x.shape, 10), [10, 10, 10], np.full((44, 1), 10.0), [10]):
        np.testing.assert_array_equal(
            gw.denoise(x, sigma=sigma, channel_axis=2), gw.denoise(x, sigma=10, channel_axis=2)
        )


def test_colours_of_like_noise_are_still_mixed():
    clean = np.dstack([scene((96, 96))] * 3)
    x = clean + noise(clean.shape) * [20, 16, 24]
    apart = gw.denoise(x, sigma=np.array([20, 16, 24]), axes=(0, 1))
    assert gain(gw.denoise(x, sigma=[20, 16, 24], channel_axis=-1), x, clean) > gain(apart, x, clean) + 0.5


def test_one_value_a_slice_serves_a_volume():
    sigma = np.tile([3.0, 30.0], 8)[:, None, None]
    clean = scene((16, 64, 64))
    x = clean + sigma * noise(clean.shape)
    result = gw.denoise(x, sigma=sigma)
    assert gain(result[::2], x[::2], clean[::2]) > 3 and gain(result[1::2], x[1::2], clean[1::2]) > 10


def test_samples_with_no_sigma_come_back_unchanged():
    _, x, sigma = striped((60, 60))
    sigma = np.ma.array(sigma, copy=True)
    sigma[5], sigma[15], sigma[25], sigma[35] = 0, np.nan, np.inf, np.ma.masked
    result = gw.denoise(x, sigma=sigma)
    np.testing.assert_array_equal((result == x).all(axis=1), np.isin(np.arange(60), [5, 15, 25, 35]))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_map_is_in_the_datas_units(scale):
    _, x, sigma = striped((60, 60))
    scaled = gw.denoise((x * scale).astype(np.float32), sigma=sigma * scale)
    assert_close(scaled / scale, gw.denoise(x, sigma=sigma), 1e-4)


@pytest.mark.parametrize("shape", [(256, 256), (16, 96, 96)], ids=str)
@pytest.mark.parametrize("mean", [0.1, 1, 30])
def test_poisson_beats_the_best_blur_and_keeps_the_total(shape, mean):
    clean, x = counts(shape, mean)
    result = gw.denoise(x, noise="poisson")
    best_blur = max(gain(ndimage.gaussian_filter(x, width), x, clean) for width in (0.7, 1, 1.5, 2, 3, 4, 6))
    assert gain(result, x, clean) > best_blur - 0.5
    assert result.sum() == pytest.approx(x.sum(), rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "bayes"])
@pytest.mark.usefixtures("all_in_double")
def test_a_camera_is_poisson_in_other_units(method):
    _, x = counts((80, 80), 5)
    expected = 7 + 3 * gw.denoise(x, method, noise="poisson")
    assert_close(gw.denoise(7 + 3 * x, method, noise=gw.NoiseModel.from_camera(3, 7)), expected, 1e-9)


def test_a_camera_does_as_well_as_the_true_map():
    photons, x = counts((192, 192), 20)
    clean, x = 100 + 2.5 * photons, 100 + 2.5 * x + noise(x.shape, 4)
    ideal = gain(gw.denoise(x, sigma=np.sqrt(2.5**2 * photons + 16)), x, clean)
    assert gain(gw.denoise(x, noise=CAMERA), x, clean) > ideal - 0.5
    assert (CAMERA.sigma, CAMERA.is_white, CAMERA.is_even, CAMERA.grows_with_brightness) == (4, True, False, True)


def test_the_floor_inverts_the_rician_mean():
    signal = np.linspace(0, 30, 301)[None]
    quarter = signal**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * special.i0e(quarter) + 2 * quarter * special.i1e(quarter))
    found = RicianFloor(np.array([2.0])).signal(cpu_engine(), 2 * mean, [np.arange(301)], None, None, np.ones(1, bool))
    assert np.abs(found / 2 - signal).max() < 0.02


@pytest.mark.parametrize("options", [{}, {"sigma": 10}, {"method": "bayes"}], ids=str)
@pytest.mark.parametrize("shape", [(200, 200), (12, 128, 128)], ids=str)
def test_rician_takes_away_the_floor(shape, options):
    clean, x = magnitudes(shape)
    result = gw.denoise(x, noise="rician", **options)
    air, dark = (ndimage.minimum_filter(clean == level, 9, axes=(-2, -1)) for level in (0, 10))
    assert x[air].mean() > 12 and result[air].mean() < 3 and result.min() >= 0
    assert result[dark].mean() == pytest.approx(10, abs=1.5)


def test_rician_needs_no_air_and_spares_what_is_masked():
    clean = np.where(scene((160, 160)) > 25, 12.0, 40.0)
    x = np.hypot(clean + noise(clean.shape, 10), noise(clean.shape, 10, 1))
    mask = np.ones(x.shape, bool)
    mask[:20] = False
    result = gw.denoise(x, noise="rician", mask=mask)
    np.testing.assert_array_equal(result[:20], x[:20])
    assert result[ndimage.minimum_filter(clean == 12, 9)].mean() == pytest.approx(12, abs=1.5)


@pytest.mark.parametrize("kind", KINDS)
def test_backends_agree(backend, kind):
    x, options = cases((40, 52))[kind]
    put = {name: backend.put(value) if isinstance(value, np.ndarray) else value for name, value in options.items()}
    assert_close(backend.get(gw.denoise(backend.put(x), **put)), gw.denoise(x, **options), 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("more", [{}, {"mode": "periodic"}, {"method": "bayes", "wavelet": "db2", "level": 2}], ids=str)
def test_tiles_and_dask_equal_the_whole(tiled, kind, more):
    x, options = cases((380, 360))[kind]
    options = {"method": "auto"} | options | more
    whole = gw.denoise(x, **options)
    assert_close(tiled(x, **options), whole, 1e-7)
    assert_close(gw.denoise(need_module("dask.array").from_array(x, 90), **options).compute(), whole, 1e-7)


def test_a_map_may_be_stored_or_lazy(tmp_path):
    _, x, sigma = striped((3, 70, 80))
    expected = gw.denoise(x, sigma=sigma + noise(x.shape) ** 2)
    for stored in (need_module("zarr").array, need_module("dask.array").from_array):
        assert_close(gw.denoise(x, sigma=stored(sigma + noise(x.shape) ** 2)), expected, 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_budget_is_kept(kind):
    x, options = cases((900, 900))[kind]
    x, options = x.astype(np.float32), options | {"preserve": 3, "out": np.empty(x.shape, np.float32)}
    gw.denoise(x, **options)
    POOL.reset()
    tracemalloc.start()
    gw.denoise(x, max_memory="25MB", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 25e6


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (noise((4, 9, 9)), {"sigma": [1, 2, 3, 4], "axes": (1, 2)}, r"shape \(4, 1, 1\)"),
        (noise((9, 9)), {"sigma": -np.eye(9)}, "negative"),
        (noise((9, 9, 2)), {"sigma": [1, np.nan], "channel_axis": 2}, "finite"),
        (noise((9, 9)), {"sigma": np.eye(9) * 1j}, "real numbers"),
        (noise((9, 9)), {"sigma": ["a"] * 9}, "sigma must hold numbers"),
        (noise((9, 9)), {"sigma": 1, "noise": "poisson"}, "pass one of them"),
        (noise((40, 40)), {"noise": "poisson"}, "negative"),
        (noise((40, 40)), {"noise": "rician"}, "negative"),
        (np.abs(noise((40, 40))) / 9, {"noise": "poisson"}, "between 0 and 1"),
        (noise((9, 9)) * 1j, {"noise": "rician"}, "complex"),
        (noise((9, 9)), {"noise": "rician", "method": gw.methods.Fixed(1)}, "uses the noise's level"),
        (noise((9, 9)), {"noise": "gaussian"}, "'poisson', 'rician'"),
    ],
)
def test_errors_name_the_cause(data, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gw.denoise(data, **options)


@pytest.mark.parametrize(("numbers", "name"), [((0,), "gain"), ((1, np.inf), "offset"), ((1, 0, -1), "read_noise")])
def test_a_camera_is_checked(numbers, name):
    with pytest.raises(ValueError, match=name):
        gw.NoiseModel.from_camera(*numbers)
