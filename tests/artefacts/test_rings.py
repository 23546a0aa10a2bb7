"""`remove_rings` finds the centre, takes out the rings, and leaves the slice."""

import numpy as np
import pytest
from numpy.random import default_rng

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from benchmarks.artefacts import reconstructed, rms
from gpuwave._api import removers
from gpuwave._api.running import Resources
from gpuwave._pieces.source import open_source
from tests.support import assert_close, need_module, noise, noisy_scene

SHAPE = 200, 240


def centre_of(x):
    return removers.for_rings(open_source(x, None), None, 1, None, None, Resources()).centre


def radii(centre, shape=SHAPE):
    return np.hypot(*(np.indices(shape) - np.array(centre)[:, None, None]))


@pytest.mark.parametrize("height", [10, 30])
@pytest.mark.parametrize("centre", [(99.5, 119.5), (100, 120), (71.3, 160.8), (150.6, 40.2)])
def test_the_centre_is_found_and_the_rings_go(centre, height):
    even = noisy_scene(SHAPE, 5)
    ringed = even + scenes.rings(default_rng(0), SHAPE, centre, height, count=10)
    assert np.hypot(*np.subtract(centre_of(ringed), centre)) < 0.4
    assert rms(gw.remove_rings(ringed) - even) < rms(ringed - even) / 2


def test_rings_far_stronger_than_the_slice_go():
    """Those of dead pixels, which are thin."""
    even = noisy_scene(SHAPE, 5)
    radius = radii((71.3, 160.8))
    rings = sum((-1) ** r * 500 * np.exp(-0.5 * ((radius - r) / 0.55) ** 2) for r in (9, 24, 31, 58, 77, 82))
    assert rms(gw.remove_rings(even + rings) - even) < rms(rings) / 3


def test_the_centre_of_a_large_slice_is_in_its_own_pixels():
    shape = 600, 700
    ringed = noise(shape) + scenes.rings(default_rng(0), shape, (310.2, 333.7), 2)
    assert np.hypot(*np.subtract(centre_of(ringed), (310.2, 333.7))) < 0.3


def test_a_centre_outside_the_slice_can_be_given():
    even = noise(SHAPE)
    rings = sum(4 * np.exp(-0.5 * (radii((-20, 100)) - r) ** 2) for r in (60, 110, 170))
    assert rms(gw.remove_rings(even + rings, (-20, 100)) - even) < rms(rings) / 3


@pytest.mark.parametrize(
    "x", [noisy_scene((600, 240))[:150], *(noise((n, n)) for n in (16, 32, 64, 128)), np.ones((40, 40))]
)
def test_with_no_rings_it_says_so_and_changes_nothing(x):
    with pytest.warns(UserWarning, match="no centre of rings could be found") as caught:
        assert np.array_equal(gw.remove_rings(x), x)
    assert caught[0].filename == __file__


def test_slices_share_a_centre_but_not_their_rings():
    even = noise((4, *SHAPE))
    rings = np.stack([scenes.rings(default_rng(i), SHAPE, (90, 130), 3 * (i != 2), 8) for i in range(4)])
    result = gw.remove_rings(even + rings)
    assert rms(result - even) < rms(rings) / 2 and rms(result[2] - even[2]) < 0.05


def test_the_centre_follows_the_order_of_the_axes():
    ringed = noise(SHAPE) + scenes.rings(default_rng(0), SHAPE, (90, 130), 3, 8)
    assert_close(gw.remove_rings(ringed.T, (90, 130), axes=(1, 0)).T, gw.remove_rings(ringed, (90, 130)), 1e-6)


def test_the_rings_of_real_stripes_go():
    need_module("skimage")
    rng = default_rng(0)
    sinogram = scenes.transmission(rng, scenes.attenuation(rng))
    even, ringed = reconstructed(sinogram), reconstructed(sinogram * rng.normal(1, 0.01, 400))
    beyond_centre = radii((200, 200), even.shape) > 8
    assert rms((gw.remove_rings(ringed) - even)[beyond_centre]) < 0.6 * rms((ringed - even)[beyond_centre])


def test_half_rings_leave_no_ghosts_in_the_other_half():
    even = noise(SHAPE)
    rings = sum(3 * np.exp(-0.5 * (radii((100, 120)) - r) ** 2) for r in (30, 55, 80)) * (np.arange(240) > 120)
    left = gw.remove_rings(even + rings, (100, 120)) - even
    assert rms(left[:, :110]) < 0.03 and rms(left) < rms(rings) / 4


def test_the_slice_loses_no_sharpness():
    """Spots of one pixel, and the noise, keep their height."""
    spots = 50.0 * (default_rng(0).random(SHAPE) < 0.002)
    even = noise(SHAPE)
    rings = scenes.rings(default_rng(0), SHAPE, (100, 120), 3, 8)
    left = gw.remove_rings(even + spots + rings) - even
    assert left[spots > 0].mean() == pytest.approx(50, abs=0.5)
    assert abs(np.mean((left - spots) * even)) < 0.03


@pytest.mark.parametrize("offset", [0, 3])
@pytest.mark.parametrize(("contrast", "wall"), [(1000, 3), (1000, 8), (60, 30), (60, 70)])
def test_round_objects_stay(contrast, wall, offset):
    radius = radii((100, 120 + offset))
    tube = contrast * (np.clip(70.5 - radius, 0, 1) - np.clip(70.5 - wall - radius, 0, 1))
    x = tube + noise(SHAPE, 20) + 30 * np.exp(-0.5 * (radii((100, 120)) - 90) ** 2)
    removed = x - gw.remove_rings(x, (100, 120))
    assert np.sum(removed * tube) < 0.03 * np.sum(tube**2) and removed.max() > 20


def test_padding_stays_and_is_no_ring():
    inside = radii((99.5, 119.5)) < 95
    x = np.where(inside, noise(SHAPE, 10), -3024).astype(np.int16)
    result = gw.remove_rings(x, (99.5, 119.5))
    assert (result[~inside] == -3024).all() and rms(result - x) < 0.5


@pytest.mark.parametrize("center", [5, (1, 2, 3), "auto", (np.nan, 3), (1e9, 3), ("a", "b")])
def test_a_wrong_center_is_refused(center):
    with pytest.raises((ValueError, TypeError), match="center"):
        gw.remove_rings(np.zeros((32, 32)), center)
