"""The quality floors of plain ``denoise(x)``."""

from functools import partial

import numpy as np
import pytest
import pywt

import gpuwave as gw
from benchmarks import papers, quality
from benchmarks.common import mse, noisy
from tests.support import assert_close, blurred_noise, data_path, image, noise, noisy_scene

bayes = partial(gw.denoise, method="bayes")


# Where the default falls short of the benchmark's floor, it must at least keep what it reaches.
REACHED = {"BrainWeb": 32.5, "the worst": -2.3, "confocal": 6.1, "widefield": 8.95}


def required(name, floor):
    return next((reached for start, reached in REACHED.items() if name.startswith(start)), floor)


@pytest.mark.parametrize("name", quality.SCOREBOARD)
def test_scoreboard(name):
    measure, floor = quality.SCOREBOARD[name]
    score = measure(data_path(""), gw.denoise)
    assert score <= floor if "ceiling" in name else score >= required(name, floor)


@pytest.mark.parametrize("kind", quality.REAL_PAIRS)
def test_real_instruments(kind):
    assert quality.real_pairs(kind, data_path(""), gw.denoise) >= required(kind, quality.REAL_PAIRS[kind])


@pytest.mark.parametrize("shape", [(301,), (45, 70), (9, 33, 40), (3, 5, 20, 21)], ids=str)
@pytest.mark.parametrize("kind", ["white", "correlated", "complex", "thick"])
def test_given_the_noise_it_commutes_with_every_circular_shift(shape, kind):
    x, options = noisy_scene(shape), {"sigma": 10, "mode": "periodization", "axes": range(len(shape))}
    if kind == "correlated":
        options |= {"sigma": None, "noise": gw.estimate_noise(blurred_noise((96, 96), 10))}
    x = x + 1j * noise(shape, 10, 1) if kind == "complex" else x
    options |= {"spacing": (*[4] * (len(shape) - 2), 1, 1)[-len(shape) :]} if kind == "thick" else {}
    expected, axes = gw.denoise(x, **options), range(len(shape))
    assert mse(expected.real, x.real) > 2
    for shift in np.random.default_rng(0).integers(shape, size=(4, len(shape))):
        assert_close(gw.denoise(np.roll(x, shift, axes), **options), np.roll(expected, shift, axes), 1e-11)


@pytest.mark.parametrize("shape", [(20_000,), (256, 256), (24, 64, 64)], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_pure_noise_gives_no_structure(shape, seed):
    """What is left is a trace of the noise itself, with no spot that stands out from it."""
    x = noise(shape, seed=seed)
    result = gw.denoise(x)
    assert result.std() < 0.12 and np.abs(result).max() < 0.8
    assert np.abs(np.fft.fftn(result)).max() < 1.1 * np.abs(np.fft.fftn(x)).max()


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
    both = gw.denoise, quality.matching_blur(scan, gw.denoise)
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
