"""What the probe finds: repeated samples, and channels that are not a colour picture's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from tests.support import assert_close, gain, need_module, noise, noisy_scene, scene


def resampled(x, factors):
    """By the nearest neighbour."""
    for axis, factor in enumerate(factors):
        x = x.take((np.arange(int(x.shape[axis] * factor)) / factor).astype(int), axis)
    return x


@pytest.mark.parametrize(
    ("shape", "factors"),
    [((600,), (10,)), ((600,), (2.5,)), ((64, 70), (2, 2)), ((64, 70), (1, 1.5)), ((10, 64, 64), (4, 1, 1))],
    ids=str,
)
def test_each_repeated_sample_is_denoised_once(shape, factors):
    x = noisy_scene(shape)
    assert_close(gw.denoise(resampled(x, factors)), resampled(gw.denoise(x), factors), 1e-10)


@given(st.integers(2, 12), st.integers(0, 11), st.integers(0, 11))
def test_the_ends_may_cut_through_a_run(period, first, last):
    x = noisy_scene((300,))
    kept = slice(first % period, 300 * period - last % period)
    assert_close(gw.denoise(x.repeat(period)[kept]), gw.denoise(x).repeat(period)[kept], 1e-10)


def test_held_readings_may_be_whole_numbers():
    clean = 20 * np.sin(np.arange(800) / 40)
    x = np.rint(clean + noise(800, 2))
    held = gain(gw.denoise(x.repeat(8)), x.repeat(8), clean.repeat(8))
    assert held > gain(gw.denoise(x), x, clean) - 0.5


def test_repeated_slices_of_unrelated_pictures():
    x = np.stack([np.roll(scene((80, 80)), 29 * i, (0, 1)) * 5 for i in range(5)]) + noise((5, 80, 80), 5)
    assert_close(gw.denoise(x.repeat(3, axis=0)), gw.denoise(x).repeat(3, axis=0), 1e-10)


def test_repeats_on_every_backend(backend):
    x = resampled(noisy_scene((36, 40)), (2, 1))
    assert_close(backend.get(gw.denoise(backend.put(x))), gw.denoise(x), 1e-5)


@pytest.mark.usefixtures("all_in_double")
def test_repeats_in_tiles_on_dask_and_by_their_model(tiled):
    x = resampled(noisy_scene((400, 300)), (2.5, 2))
    x[300:320, 200:260] = np.nan
    whole = np.nan_to_num(gw.denoise(x, preserve=4))
    assert_close(tiled(x, "auto", preserve=4), whole, 1e-10)
    lazy = gw.denoise(need_module("dask.array").from_array(x, 150), preserve=4)
    assert_close(np.nan_to_num(lazy.compute()), whole, 1e-10)
    model = gw.estimate_noise(x)
    assert "repeated" in repr(model) and not model.is_white and model.sigma == pytest.approx(10, rel=0.1)
    assert model.sigma_map().shape == x.shape
    assert_close(np.nan_to_num(gw.denoise(x, noise=model, preserve=4)), whole, 1e-10)


def test_an_item_that_does_not_repeat_like_the_first_is_still_denoised():
    x = np.stack([noisy_scene((400,)).repeat(4), noisy_scene((1600,))])
    assert gain(gw.denoise(x, axes=[1])[1], x[1], scene((1600,))) > 8


def test_flat_parts_and_chance_are_no_repeats():
    padded = np.pad(noisy_scene((60, 60)), 70)
    coarse = np.rint(scene((3000,)) / 20 + noise(3000, 0.4))
    assert not any("repeated" in repr(gw.estimate_noise(x)) for x in (padded, coarse))


@pytest.mark.parametrize("channels", [3, 4])
def test_a_noisy_channel_does_not_spoil_the_quiet_ones(channels):
    clean = np.dstack([np.roll(scene((128, 128)), 20 * i, 0) for i in range(channels)])
    x = clean + noise(clean.shape) * [3, 50, 3, 3][:channels]
    np.testing.assert_array_equal(gw.denoise(x, channel_axis=-1), gw.denoise(x, axes=(0, 1)))
    assert gw.estimate_noise(x, channel_axis=-1).sigma_map()[0, 0, :3] == pytest.approx([3, 50, 3], rel=0.15)


def test_colours_are_still_denoised_together():
    clean = np.dstack([scene((128, 128))] * 3) * [1, 0.8, 0.9]
    x = clean + noise(clean.shape) * [20, 15, 24]
    assert gain(gw.denoise(x, channel_axis=-1), x, clean) > gain(gw.denoise(x, axes=(0, 1)), x, clean) + 0.5


@pytest.mark.parametrize("options", [{"wavelet": "db2"}, {"level": 2}, {"rule": "hard"}], ids=str)
def test_arguments_that_swap_the_default_warn(options):
    with pytest.warns(UserWarning, match=f"with {next(iter(options))},.*much weaker") as said:
        gw.denoise(noisy_scene((32, 32)), **options)
    assert [warning.filename for warning in said] == [__file__]
    gw.denoise(noisy_scene((32, 32)), "bayes", **options)
