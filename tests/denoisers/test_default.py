"""The quality floors of plain ``denoise(x)``."""

from functools import partial

import numpy as np
import pytest
import pywt

import gpuwave as gw
from benchmarks import papers, quality
from benchmarks.common import mse, noisy
from tests.support import data_path, image

bayes = partial(gw.denoise, method="bayes")


@pytest.mark.parametrize("name", quality.SCOREBOARD)
def test_scoreboard(name):
    measure, floor = quality.SCOREBOARD[name]
    score = measure(data_path(""), gw.denoise)
    assert score <= floor if "ceiling" in name else score >= floor


@pytest.mark.parametrize("measure", [quality.images, quality.brain])
@pytest.mark.parametrize("sigma", [5, 15, 50, 75])
def test_it_beats_bayes(measure, sigma):
    assert measure(data_path(""), gw.denoise, sigma) > measure(data_path(""), bayes, sigma)


@pytest.mark.parametrize("name", papers.SIGNALS)
@pytest.mark.parametrize("snr", [3, 7, 20])
def test_it_beats_bayes_on_signals(name, snr):
    clean = np.tile(pywt.data.demo_signal(name, 2048), (10, 1))
    y = noisy(clean, clean.std() / snr)
    assert mse(gw.denoise(y, axes=[1]), clean) < mse(bayes(y, axes=[1]), clean)


def test_the_phantom_scan_keeps_its_mean_and_its_noise_is_read():
    scan = np.load(data_path("ct/phantom.npy"))
    assert abs(gw.denoise(scan)[quality.FLAT].mean() - scan[quality.FLAT].mean()) < 0.5
    assert [gw.estimate_noise(x).sigma for x in (scan, scan[quality.FLAT])] == pytest.approx([17.1] * 2, rel=0.15)
    assert gw.estimate_sigma(scan) < 4


def test_detail_survives_better_than_under_a_blur():
    scan = np.load(data_path("ct/phantom.npy")).astype(np.float32)
    both = gw.denoise, quality.matching_blur(scan)
    ours, blurred = (quality.contrast_kept(scan, denoise, 5, 100, 1) for denoise in both)
    assert ours > max(60, 1.5 * blurred)
    assert quality.edge_width(scan, both[0], 100) < quality.edge_width(scan, both[1], 100) / 2


@pytest.mark.parametrize(("name", "sigma"), [case for case in papers.TABLE_I if case[0] != "baboon"])
def test_compressing_at_half_the_papers_rate(name, sigma):
    clean, (*_, printed, rate) = image(name), papers.TABLE_I[name, sigma]
    assert mse(gw.decompress(gw.compress(noisy(clean, sigma), bpp=rate / 2)), clean) <= 0.85 * printed


@pytest.mark.parametrize(
    "options", [{"wavelet": "db2"}, {"level": 3}, {"rule": "hard"}, {"translation_invariant": False}], ids=str
)
def test_the_dyadic_variant_still_beats_bayes(options):
    clean = image("barbara")
    y = noisy(clean, 25)
    assert mse(gw.denoise(y, **options), clean) < mse(bayes(y, **options), clean)
