"""`preserve`: its formula, when it is on by itself, and what it saves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpuwave as gw
from gpuwave._api.arguments import Settings
from gpuwave._api.outcome import chosen_preserve
from tests.support import ALL_METHODS, assert_close, ct_scene, gain, need_module, noise, noisy_scene, scene


def by_formula(x, plain, width, mode="reflect", valid=None):
    """u + k r + (1 - k) G(r), by SciPy. With a mask, G is the mean over the valid samples."""
    valid = np.ones(x.shape, bool) if valid is None else valid
    removed = np.where(valid, x - plain, 0)

    def blur(values):
        return ndimage.gaussian_filter(values, width, mode=mode, axes=range(x.ndim)[-2:])

    means = blur(removed) / np.maximum(blur(valid * 1.0), 1e-9)
    return np.where(valid, plain + 0.05 * removed + 0.95 * means, x)


def chosen(x, **options):
    return chosen_preserve(x, Settings(**options), None)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("shape", [(300,), (50, 61), (6, 40, 44)], ids=str)
@pytest.mark.usefixtures("all_in_double")
def test_every_method_follows_the_formula(method, shape):
    x = noisy_scene(shape)
    assert_close(gw.denoise(x, method, preserve=2.5), by_formula(x, gw.denoise(x, method), 2.5), 1e-10)


@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_every_backend_follows_the_formula_with_a_mask(backend, method):
    x, valid = noisy_scene((40, 52)), scene((40, 52)) > -8
    x[20, 20], valid[20, 20] = np.nan, False
    plain, kept = (
        backend.get(gw.denoise(backend.put(x), method, mask=backend.put(valid), preserve=width)) for width in (0, 2)
    )
    np.testing.assert_array_equal(kept[~valid], x[~valid])
    assert_close(kept[valid], by_formula(x, plain, 2, valid=valid)[valid], 1e-6)


@pytest.mark.parametrize(("mode", "scipys"), [("periodization", "wrap"), ("zero", "reflect"), ("smooth", "reflect")])
@pytest.mark.usefixtures("all_in_double")
def test_borders_wrap_or_mirror(mode, scipys):
    x = noisy_scene((48, 40))
    expected = by_formula(x, gw.denoise(x, mode=mode), 3, scipys)
    assert_close(gw.denoise(x, mode=mode, preserve=3), expected, 1e-10)


@pytest.mark.usefixtures("all_in_double")
def test_colour_and_complex_data_follow_the_formula():
    x = noisy_scene((3, 40, 44)) + 1e9
    assert_close(
        gw.denoise(x, channel_axis=0, preserve=2) - x, by_formula(x, gw.denoise(x, channel_axis=0), 2) - x, 1e-6
    )
    z = noisy_scene((40, 44)) + 1j * noisy_scene((40, 44), seed=1)
    assert_close(gw.denoise(z, preserve=2), by_formula(z, gw.denoise(z), 2), 1e-10)


@given(st.lists(st.integers(3, 40), min_size=1, max_size=2), st.floats(0.01, 100))
@pytest.mark.usefixtures("all_in_double")
def test_the_total_is_kept_at_any_width(shape, width):
    x = noisy_scene(shape) + 100
    assert gw.denoise(x, axes=range(x.ndim), preserve=width).sum() == pytest.approx(x.sum(), rel=1e-10)


@pytest.mark.parametrize("options", [{}, {"method": "bayes", "wavelet": "db2", "level": 2}], ids=str)
@pytest.mark.parametrize("mode", ["symmetric", "periodization", "reflect"])
def test_tiles_equal_the_whole(tiled, options, mode):
    x = noisy_scene((400, 380))
    x[100:130, 150:220] = np.nan
    options = {"method": "auto", "preserve": 4, "mode": mode} | options
    assert_close(tiled(x, **options), np.nan_to_num(gw.denoise(x, **options)), 1e-11)


@pytest.mark.parametrize(
    ("shape", "chunks", "axes"),
    [((600, 500), 100, None), ((3, 90, 80), (1, -1, -1), (1, 2)), ((4, 420, 400), (2, 100, 100), None)],
    ids=str,
)
def test_dask_equals_the_whole_on_ct(shape, chunks, axes):
    x = ct_scene(shape, grain=1.0)
    lazy = gw.denoise(need_module("dask.array").from_array(x, chunks), axes=axes)
    assert_close(lazy.compute(), gw.denoise(x, axes=axes, preserve=chosen(x, axes=axes)), 1e-6)


def test_it_is_on_by_itself_only_for_the_default_on_hounsfield_units():
    x = ct_scene((6, 96, 96), grain=0.5)
    assert chosen(x) == chosen(x[0]) == chosen(x.astype(np.int16), axes=(1, 2)) == 3
    np.testing.assert_array_equal(gw.denoise(x), gw.denoise(x, preserve=3))
    assert np.abs(gw.denoise(x) - gw.denoise(x, preserve=0)).max() > 1
    assert chosen(x, method="bayes") == chosen(x + 1024) == chosen(x / 1000) == chosen(x[0, 48]) == 0
    assert chosen(noise((96, 96), 1000)) == chosen(noisy_scene((96, 96)) * 20) == 0


def test_a_stack_that_starts_beyond_the_body_is_ct_too():
    x = ct_scene((4, 96, 96))
    x[0] = -1000 + noise((96, 96), 8)
    x[:, :12, :12] = -3024
    assert chosen(x, axes=(1, 2)) >= 3


def test_the_width_follows_the_grain_so_that_nearly_as_little_noise_is_left():
    scans = [ct_scene((8, 256, 256), grain) for grain in (0.55, 1.2)]
    assert chosen(scans[1]) > 1.6 * chosen(scans[0])
    fine, coarse, too_narrow = (
        gw.denoise(x, preserve=width)[:, 80:176, 80:176].std() / 20
        for x, width in ((scans[0], None), (scans[1], None), (scans[1], 3))
    )
    assert fine < 0.2 and coarse < 0.23 < 0.35 < too_narrow


@pytest.mark.parametrize("method", ["auto", "best"])
def test_faint_point_sources_keep_their_flux(method):
    stars = np.zeros((240, 240))
    stars[15::30, 15::30] = 1
    clean = 22 * ndimage.gaussian_filter(stars, 1.3) / ndimage.gaussian_filter(stars, 1.3).max()
    apertures = ndimage.distance_transform_edt(stars == 0) < 4.5
    x = clean + noise(clean.shape, 10)
    plain, kept = (gw.denoise(x, method, preserve=width)[apertures].sum() / x[apertures].sum() for width in (0, 2))
    assert plain < 0.7 and kept > 0.85


def test_a_lesion_leaves_no_ghost_in_the_next_slices():
    lesions = np.zeros((20, 120, 120))
    lesions[10] = np.tile(np.hypot(*np.mgrid[-12:12, -12:12]) < 6, (5, 5))
    clean = scene(lesions.shape) + 10 * lesions
    x = clean + noise(clean.shape, 10)
    result = gw.denoise(x, preserve=2)
    contrast = (result - scene(lesions.shape))[:, lesions[10] > 0].mean(axis=1) / 10
    assert contrast[10] > 0.8 and np.abs(contrast[[9, 11]]).max() < 0.1 and gain(result, x, clean) > 8


@pytest.mark.parametrize("value", [-1, 101, np.nan, True, "2", [2]], ids=repr)
def test_a_bad_width_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="preserve must be"):
        gw.denoise(noise((20, 20)), preserve=value)
