"""Noise that no block shows by itself is held back, and noise that some do is left as it was measured."""

import numpy as np
import pytest
from scipy import ndimage

import gpuwave as gw
from gpuwave._noise import confirmation
from gpuwave._noise.field import Grid, NoiseField
from tests.support import blurred_noise, gain, noise, scene
from training.example import Example
from training.survey import survey_example

SHAPE = (160, 160)


def surveyed(x):
    return survey_example(Example(np.stack([x, x]).astype("f4"), x)).survey


def white(sigma, noise_map=None):
    return NoiseField(np.full((1, 1, 1), float(sigma) ** 2), noise_map)


def test_white_noise_under_stronger_grain_is_halved():
    blocks = surveyed(noise(SHAPE, 10)).described
    assert confirmation.lowered_if_hidden(white(3), blocks).variances == pytest.approx(1.5**2)
    assert confirmation.lowered_if_hidden(white(10), blocks).variances == pytest.approx(10**2)


def test_faint_noise_on_a_steep_smooth_scene_is_confirmed():
    smooth = ndimage.gaussian_filter(noise(SHAPE, seed=1), 10)
    blocks = surveyed(100 * smooth / smooth.std() + noise(SHAPE)).described
    assert confirmation.lowered_if_hidden(white(1), blocks).variances == pytest.approx(1)


def test_correlation_needs_a_block_that_shows_it():
    survey = surveyed(blurred_noise(SHAPE, 10, 0.7))
    (measured,) = survey.predicted_noise
    assert confirmation.without_unconfirmed_correlation(measured, survey.described).is_correlated.all()
    too_faint = measured.scaled(np.array(0.4))
    checked = confirmation.without_unconfirmed_correlation(too_faint, survey.described)
    assert not checked.is_correlated.any() and checked.variances == pytest.approx(too_faint.spectrum.min())


@pytest.mark.parametrize(("in_right_half", "is_kept"), [(8, True), (20, False)])
def test_a_map_needs_a_loud_block_that_shows_it(in_right_half, is_kept):
    blocks = surveyed(noise(SHAPE) * np.where(np.arange(160) < 80, 2, in_right_half)).described
    centres = blocks[0].selection.centres
    noise_map = Grid(np.where(centres[1] < 80, 1.0, 16.0) * np.ones((1, len(centres[0]), 1)), centres)
    assert confirmation.lowered_if_hidden(white(2, noise_map), blocks).has_map == [is_kept]


def test_a_complex_picture_whose_noise_follows_its_brightness_is_denoised():
    clean = np.clip(scene((128, 128)), 0, None) * 3 + 5
    noisy = np.random.default_rng(0).poisson(clean) + 1j * noise(clean.shape, 2)
    assert gain(gw.denoise(noisy), noisy, clean) > 5
