"""`remove_spikes` replaces spikes, and nothing else."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from tests.support import blurred_noise, noise, noisy_scene, scene

SHAPE = 256, 256


def changed(x, **options):
    return gw.remove_spikes(x, **options) != x


@given(st.integers(0, 39), st.integers(0, 49), st.sampled_from([12, -12, 1e3, -1e6, 1e30]))
def test_one_spike_anywhere_is_replaced_and_nothing_else(row, column, height):
    even = noise((40, 50)).astype(np.float32)
    x = even.copy()
    x[row, column] = height
    result = gw.remove_spikes(x)
    assert np.argwhere(result.view(np.uint32) != x.view(np.uint32)).tolist() == [[row, column]]
    assert abs(result[row, column]) < 3


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int32, np.float64])
def test_hot_and_dead_pixels_of_a_camera(dtype):
    x = default_rng(0).poisson(scene(SHAPE) / 4 + 110).astype(dtype)
    x[20, 30], x[200, 100], x[128, 128] = 255, 0, 255
    assert np.argwhere(changed(x)).tolist() == [[20, 30], [128, 128], [200, 100]]


def test_a_spike_in_a_picture_with_no_noise():
    for level in (0.0, 7.5):
        x = np.full((32, 32), level)
        x[10, 12] = 100
        assert np.array_equal(gw.remove_spikes(x), np.full((32, 32), level))


def test_cosmic_rays_go():
    rays = scenes.cosmic_rays(default_rng(0), SHAPE, 30)
    result = gw.remove_spikes(noise(SHAPE) + rays)
    assert np.mean(np.abs(result[rays > 0]) < 4) > 0.97 and np.array_equal(result[rays == 0], noise(SHAPE)[rays == 0])


@pytest.mark.parametrize("width", [2, 3, 5])
@pytest.mark.parametrize("frames", [(), (4,)])
def test_stars_and_beads_stay_even_if_they_blink(width, frames):
    rng = default_rng(width)
    sky = [scenes.stars(rng, SHAPE, width, 100) for _ in range(frames[0] if frames else 1)]
    assert changed(rng.poisson(50 + 7 * np.reshape(sky, (*frames, *SHAPE)))).sum() <= len(sky)


CLEAN = {
    "hard edges": noisy_scene(SHAPE, 1),
    "no noise": scene(SHAPE),
    "correlated noise": blurred_noise(SHAPE, 10),
    "uneven noise": noise(SHAPE) * np.linspace(1, 5, 256),
    "sparse counts": default_rng(0).poisson(0.02, SHAPE),
    "sparse counts with a gain": 37.5 * default_rng(0).poisson(0.05, SHAPE),
    "few counts": default_rng(0).poisson(1.5, SHAPE),
    "thin lines": noise(SHAPE) + 30 * (np.eye(256) + (np.arange(256) == 77)),
    "a dark border": noise(SHAPE) + 50 * (np.arange(256) > 0),
    "padding": np.where(np.hypot(*np.ogrid[-128:128, -128:128]) < 120, noise(SHAPE, 20), -3024),
}


@pytest.mark.parametrize("name", CLEAN)
def test_what_is_no_spike_stays(name):
    assert not changed(CLEAN[name]).any()


def test_the_neighbouring_frames_show_spikes_in_texture():
    texture = blurred_noise((128, 128), 15, 0.8, seed=1)
    even = texture + noise((6, 128, 128))
    heights = scenes.spikes(default_rng(0), even.shape, most=15)
    result = gw.remove_spikes(even + heights)
    assert np.mean(np.abs(result - even)[heights != 0] < 5) > 0.98
    assert np.array_equal(result[heights == 0], even[heights == 0])
    assert changed(even[0] + heights[0])[heights[0] != 0].mean() < 0.5


def test_a_pixel_that_is_hot_in_every_frame_goes():
    x = noise((5, 64, 64))
    x[:, 10, 20] += 30
    x[2, 10, 20] += 15
    assert np.abs(gw.remove_spikes(x)).max() < 5


def test_the_frames_may_lie_along_any_axis():
    x = blurred_noise((64, 64), 15, 0.8) + noise((6, 64, 64)) + scenes.spikes(default_rng(0), (6, 64, 64))
    moved = gw.remove_spikes(np.moveaxis(x, 0, 2), series_axis=2)
    assert np.array_equal(np.moveaxis(moved, 2, 0), gw.remove_spikes(x))
    with pytest.raises(ValueError, match="series_axis 1 is also in axes"):
        gw.remove_spikes(x, series_axis=1, axes=(1, 2))


def test_a_spike_beside_a_gap_goes():
    x = noise((64, 64)) + 1000
    x[20:30, 20:30] = np.nan
    x[25, 30] += 20
    assert abs(gw.remove_spikes(x)[25, 30] - 1000) < 3


def test_strength_sets_the_height():
    x = noise((64, 64))
    x[29:32, 29:32] = 0
    x[30, 30] = 7
    assert [changed(x, strength=strength)[30, 30] for strength in (0.5, 1)] == [False, True]
