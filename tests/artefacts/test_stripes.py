"""`remove_stripes` takes out each kind of stripe, and leaves the picture."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.random import default_rng

import gpuwave as gw
from benchmarks import artefact_scenes as scenes
from benchmarks.artefacts import destripe, rms
from tests.support import assert_close, noise, noisy_scene


@cache
def even(seed=0):
    rng = default_rng(seed)
    return scenes.transmission(rng, scenes.attenuation(rng))


def one_stripe(kind):
    rows = np.arange(360)[:, None]
    x = even().copy()
    if kind == "dead":
        x[:, 150:152] = 0
    elif kind == "hot":
        x[:, 150] = 65535
    elif kind == "dead in part":
        x[120:, 150] = 0.9
    elif kind == "dead at the side":
        x[:, :3] = 0
    elif kind == "dead and wide":
        x[:, 150:160] = 0.9
    elif kind == "soft":
        x[:, 140:161] *= 1 + 0.08 * np.exp(-0.5 * (np.arange(-10, 11) / 2.5) ** 2)
    else:
        gain, width = {
            "full": (0.05, 1),
            "wide": (0.05, 14),
            "very wide": (0.08, 40),
            "partial": (0.08 * (rows > 200), 2),
            "partial and wide": (0.08 * (rows > 200), 10),
            "drifting": (0.08 * np.sin(rows / 25), 1),
            "fluctuating": (0.08 * noise((360, 1)), 2),
        }[kind]
        x[:, 150 : 150 + width] *= 1 + gain
    return x


KINDS = ["full", "wide", "very wide", "soft", "partial", "partial and wide", "drifting", "fluctuating", "dead", "hot"]


@pytest.mark.parametrize("kind", [*KINDS, "dead in part", "dead at the side", "dead and wide"])
def test_each_kind_of_stripe_goes(kind):
    striped = one_stripe(kind)
    assert rms((destripe(striped) - even())[:, :200]) < rms((striped - even())[:, :200]) / 2


@pytest.mark.parametrize("scale", [lambda x: -np.log(x), lambda x: 3 - np.log(x), lambda x: 400 + 20_000 * x])
def test_after_the_logarithm_and_above_a_dark_level(scale):
    striped = even() * default_rng(1).normal(1, 0.02, 400)
    assert rms(destripe(scale(striped)) - scale(even())) < rms(scale(striped) - scale(even())) / 2.5


@pytest.mark.parametrize("height", [1, 1e4])
def test_zingers_and_a_hot_column_do_not_disturb_it(height):
    striped = scenes.with_stripes(default_rng(0), even())
    spoilt = striped + height * (default_rng(1).random(striped.shape) < 0.001)
    spoilt[:, 100] = 65535
    left, usual = (destripe(x) - even() for x in (spoilt, striped))
    assert rms(left[np.abs(spoilt - striped) < 0.5].clip(-0.1, 0.1)) < 1.5 * rms(usual)


def test_the_noise_stays():
    result = destripe(even() * default_rng(1).normal(1, 0.02, 400))
    assert rms(np.diff(result - even(), axis=0)) < 0.1 * rms(np.diff(even(), axis=0))


@pytest.mark.parametrize("centre", [0, 1.5, 4j])
@pytest.mark.parametrize(("radius", "wall", "peak"), [(185, 8, 0.3), (185, 3, 0.1), (60, 6, 0.3), (50, 49, 0.5)])
def test_a_tube_or_a_rod_on_the_axis_stays(radius, wall, peak, centre):
    tube = scenes.tube(radius, wall, peak, centre)
    rng = default_rng(0)
    sinogram = scenes.transmission(rng, scenes.attenuation(rng) / 2 + tube)
    lost = np.log(destripe(sinogram * rng.normal(1, 0.007, 400)) / sinogram)
    assert np.abs(lost.mean(axis=0)).max() < 0.25 * peak


def test_two_like_stripes_are_no_tube():
    striped = even().copy()
    striped[:, 20:30] *= 0.92
    striped[:, 371:381] *= 0.92
    assert rms(destripe(striped) - even()) < rms(striped - even()) / 4


def test_an_edge_along_the_axis_stays():
    x = noise((128, 128)) + 30 * (np.arange(128) > 70)
    assert np.abs(destripe(x) - x).max() < 0.5


def test_stripes_go_from_a_picture_with_no_noise():
    x = np.ones((64, 100))
    x[:, [0, 20, 21, 50]] = 1.1
    x[:, 70:80] = 0.9
    assert_close(destripe(x), np.ones(x.shape), 1e-3)


def test_a_blank_border_stays_blank_and_does_not_hide_the_stripes():
    clean = noisy_scene((200, 200), 2) + 100
    border = np.add.outer(np.arange(200), np.arange(200)) < 130
    striped = np.where(border, 0, clean + noise(200, 5))
    result = destripe(striped)
    assert not result[border].any()
    assert rms((result - clean)[~border]) < 2.5


@pytest.mark.parametrize("kind", ["shadows", "curtains"])
def test_micrographs_get_better(kind):
    clean = noisy_scene((256, 256), 3) + 100
    rng = default_rng(0)
    striped = scenes.with_shadows(rng, clean, 15) if kind == "shadows" else scenes.with_curtains(rng, clean, 8)
    assert rms(np.diff(destripe(striped) - clean)) < rms(np.diff(striped - clean)) / 2


@given(st.permutations(range(3)))
def test_each_sinogram_of_a_stack_is_treated_alone(order):
    stack = np.stack([even(seed)[::6, ::5] * default_rng(seed).normal(1, 0.02, 80) for seed in range(2)], axis=1)
    expected = np.stack([destripe(stack[:, row]) for row in range(2)], axis=1)
    plane = order.index(0), order.index(2)
    assert_close(gw.remove_stripes(stack.transpose(order), plane[0], axes=plane), expected.transpose(order), 1e-6)
    assert_close(gw.remove_stripes(stack, 0), expected, 1e-6)


def test_rows_and_colours():
    striped = one_stripe("wide")
    assert_close(gw.remove_stripes(striped.T, -1).T, destripe(striped), 1e-5)
    assert_close(gw.remove_stripes(np.stack([striped] * 3, axis=-1), 0)[..., 1], destripe(striped), 1e-5)


def test_a_dead_column_beside_a_gap_takes_the_other_side():
    x = one_stripe("dead")
    x[100:110, 152] = np.nan
    assert np.abs(destripe(x) - even())[100:110, 150:152].max() < 0.05


def test_strength_orders_what_is_removed():
    striped = scenes.with_stripes(default_rng(0), even())
    removed = [rms(gw.remove_stripes(striped, 0, strength=strength) - striped) for strength in (0.1, 0.4, 1)]
    assert 0 < removed[0] < removed[1] < removed[2]


@pytest.mark.parametrize(
    ("shape", "options", "error", "words"),
    [
        ((40, 40), {"axis": 2}, ValueError, "no axis 2"),
        ((40, 40), {"axis": None}, TypeError, "axis must be an integer"),
        ((40, 40), {"axis": 0, "channel_axis": 0}, ValueError, "also the channel_axis"),
        ((40, 40, 40), {"axis": 0, "axes": (1, 2)}, ValueError, "must be one of the picture's axes"),
        ((5, 40, 40), {"axis": 0}, ValueError, "at least 12 by 12"),
    ],
)
def test_wrong_axes_are_refused(shape, options, error, words):
    with pytest.raises(error, match=words):
        gw.remove_stripes(np.zeros(shape), **options)
