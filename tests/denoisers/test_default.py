"""The quality floors of plain ``denoise(x)``."""

from functools import cache, partial

import numpy as np
import pytest
import pywt

import gpuwave as gw
from benchmarks import detectability, hard_cases, papers, quality
from benchmarks.common import mse, noisy
from tests.support import assert_close, blurred_noise, data_path, image, noise, noisy_scene

bayes = partial(gw.denoise, method="bayes")


# The floors that the default misses: the least that it must still reach, and why it gets no further.
MISSED = {
    "confocal": (6.1, "the gains limit it: no strength does better"),
}
# The scores of the last release.
RELEASED = {"five images at σ 25, PSNR": 29.84, "BrainWeb volume at σ 28, PSNR": 32.52}
RELEASED |= {"confocal": 6.12, "widefield": 8.99, "camera": 3.32, "jpeg": 2.05}
HARD_CASES = {  # and their floors in dB
    "0.3 photons a pixel": 14,
    "integers with noise of 0.3 grey levels": 10,
    "shot noise on sky lines": 6.5,
    "bursts of noise in a signal": 8,
}


def with_expected_failures(names):
    def marks(name):
        return pytest.mark.xfail(reason=MISSED[name][1], raises=AssertionError, strict=True) if name in MISSED else ()

    return [pytest.param(name, marks=marks(name)) for name in names]


@cache
def score(name):
    measure = quality.SCOREBOARD[name][0] if name in quality.SCOREBOARD else partial(quality.real_pairs, name)
    return measure(data_path(""), gw.denoise)


@pytest.mark.parametrize("name", with_expected_failures(quality.SCOREBOARD))
def test_scoreboard(name):
    _, floor = quality.SCOREBOARD[name]
    assert score(name) <= floor if "ceiling" in name else score(name) >= floor


@pytest.mark.parametrize("kind", with_expected_failures(quality.REAL_PAIRS))
def test_real_instruments(kind):
    assert score(kind) >= quality.REAL_PAIRS[kind]


@pytest.mark.parametrize("name", MISSED)
def test_where_a_floor_is_missed_what_is_reached_is_kept(name):
    reached, _ = MISSED[name]
    assert score(name) >= reached


@pytest.mark.parametrize("name", RELEASED)
def test_it_is_within_a_tenth_of_a_decibel_of_the_last_release(name):
    assert score(name) >= RELEASED[name] - 0.1


@pytest.mark.parametrize(("axes", "floor"), [(None, 90), ((1, 2), 85)], ids=["stack", "slices"])
def test_faint_discs_stay_detectable(axes, floor):
    scan, denoise = detectability.phantom(data_path("")), partial(gw.denoise, axes=axes)
    assert min(detectability.kept(scan, denoise)) >= floor and detectability.noise_left(scan, denoise) <= 20


@pytest.mark.parametrize(("name", "floor"), HARD_CASES.items())
def test_hard_cases(name, floor):
    assert hard_cases.gain(name, gw.denoise) > floor


def test_at_most_seven_tenths_of_the_noise_is_left_in_pet():
    clean, y = hard_cases.emission_phantom(np.random.default_rng(0))
    uniform = np.s_[:, 40:72, 40:72]
    assert (gw.denoise(y) - clean)[uniform].std() <= 0.7 * (y - clean)[uniform].std()


@pytest.mark.parametrize("shape", [(301,), (45, 70), (9, 33, 40), (3, 5, 20, 21)], ids=str)
@pytest.mark.parametrize("kind", ["white", "correlated", "complex", "thick"])
@pytest.mark.usefixtures("all_in_double")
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


@pytest.mark.slow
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
@pytest.mark.filterwarnings("ignore:.*much weaker")
def test_the_dyadic_variant_still_beats_bayes(options):
    clean = image("barbara")
    y = noisy(clean, 25)
    assert mse(gw.denoise(y, **options), clean) < mse(bayes(y, **options), clean)
