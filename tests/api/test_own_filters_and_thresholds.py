"""What users bring: filter banks, thresholds by level, and numbers that they are learning."""

import numpy as np
import pytest
import pywt

import gpuwave as gw
from gpuwave.methods import Fixed
from tests.denoisers import literal
from tests.support import NAMED_METHODS, assert_close, need_module, noisy_scene, scene


def scaled(name, *factors):
    filters = pywt.Wavelet(name).filter_bank
    return pywt.Wavelet("own", [factor * np.array(taps) for factor, taps in zip(factors, filters, strict=True)])


@pytest.mark.parametrize("invariant", [True, False])
@pytest.mark.parametrize("method", [*NAMED_METHODS, Fixed(25)], ids=str)
def test_the_scale_of_a_filter_bank_does_not_matter(method, invariant):
    x, options = noisy_scene((48, 40)), {"level": 3, "translation_invariant": invariant, "mode": "periodization"}
    own = scaled("bior2.2", 0.5**0.5, -3, 2**0.5, -1 / 3)
    expected = gw.denoise(x, method, wavelet="bior2.2", **options)
    assert_close(gw.denoise(x, method, wavelet=own, **options), expected, 1e-9)
    if not invariant:
        shrunk = gw.shrink(pywt.wavedec2(x, own, "periodization", 3), method, wavelet=own)
        assert_close(pywt.waverec2(shrunk, own, "periodization"), expected, 1e-9)


def test_a_filter_bank_that_does_not_reconstruct_draws_a_warning():
    x = noisy_scene((32, 32))
    with pytest.warns(UserWarning, match="'own' does not reconstruct"):
        result = gw.denoise(x, "bayes", wavelet=scaled("db2", *[0.5**0.5] * 4))
    assert_close(result, gw.denoise(x, "bayes", wavelet="db2"), 1e-9)
    dec_low, dec_high, *_ = pywt.Wavelet("db2").filter_bank
    with pytest.warns(UserWarning, match="does not reconstruct"):
        gw.denoise(x, "bayes", wavelet=pywt.Wavelet("not reversed", [dec_low, dec_high] * 2))
    with pytest.raises(ValueError, match="all zeros"):
        gw.denoise(x, "bayes", wavelet=scaled("db2", 1, 0, 1, 1))


def test_built_in_wavelets_are_left_as_they_are():
    x = noisy_scene((64, 64))
    by_name, by_object = (gw.denoise(x, "mdl", wavelet=w, level=1) for w in ("dmey", pywt.Wavelet("dmey")))
    np.testing.assert_array_equal(by_name, by_object)


@pytest.mark.parametrize("thresholds", [[30, 10], [10, 30], np.array([30.0, 10.0])], ids=str)
def test_fixed_takes_a_threshold_for_each_level_from_the_finest(thresholds):
    def by_level(bands, *_):
        return {name: literal.soft(y, thresholds[name[0] - 1]) for name, y in bands.items()}

    x, options = noisy_scene((32, 24)), {"wavelet": "db2", "mode": "periodization", "translation_invariant": False}
    assert_close(gw.denoise(x, Fixed(thresholds), level=2, **options), literal.denoise(x, by_level, 0, "db2", 2), 1e-12)
    with pytest.raises(ValueError, match="2 thresholds for 3 levels"):
        gw.denoise(x, Fixed(thresholds), level=3, **options)


def test_a_rising_list_of_two_is_still_the_firm_rules_pair():
    x = noisy_scene((32, 24))
    results = [gw.denoise(x, Fixed(t), rule="firm", level=3) for t in ((10, 30), [10, 30], [(10, 30)] * 3)]
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_cycle_spin_leaves_the_channels_in_place():
    picture, shifts_seen = noisy_scene((3, 8, 10)), []

    def note_shift(x):
        shifts_seen.append(np.unravel_index(np.flatnonzero(x == picture[0, 0, 0])[0], x.shape))
        return x

    for options in ({"max_shifts": 1}, {"max_shifts": (0, 1, 1)}, {"shifts": (2, 2)}, {"shifts": [*np.ndindex(2, 2)]}):
        assert_close(gw.cycle_spin(note_shift, picture, channel_axis=0, **options), picture, 1e-15)
    assert shifts_seen == [(0, i, j) for i, j in np.ndindex(2, 2)] * 4
    with pytest.raises(ValueError, match="would shift channel_axis"):
        gw.cycle_spin(note_shift, picture, (2, 2, 2), channel_axis=0)
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        gw.cycle_spin(lambda x: x, picture.T, 2)


NOISY, CLEAN = noisy_scene((32, 32)).astype(np.float32), scene((32, 32)).astype(np.float32)
LEARNT = {
    "threshold": lambda x, t: gw.denoise(x, Fixed(10 * t), level=2),
    "by level": lambda x, t: gw.denoise(x, Fixed([10 * t, 5]), level=2),
    "firm pair": lambda x, t: gw.denoise(x, Fixed((5 * t, 20 * t)), rule="firm", level=2),
    "shrink": lambda x, t: gw.waverec2(gw.shrink(gw.wavedec2(x, "db2", level=2), Fixed(10 * t), wavelet="db2"), "db2"),
    "strength, sigma given": lambda x, t: gw.denoise(x, "bayes", sigma=6, strength=t, level=2),
    "strength, median": lambda x, t: gw.denoise(x, "abe", strength=0.6 * t, level=2),
    "strength, no noise level": lambda x, t: gw.denoise(x, Fixed(10), strength=t, level=2),
    "strength, default": lambda x, t: gw.denoise(x, sigma=6, strength=t),
}


@pytest.mark.libraries
@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("name", LEARNT)
def test_a_learnt_number_gets_its_gradient(name, library):
    call = LEARNT[name]
    below, above = (np.mean((call(NOISY.astype(float), t) - CLEAN) ** 2) for t in (1.099, 1.101))
    if library == "torch":
        torch = need_module("torch")
        t = torch.tensor(1.1, requires_grad=True)
        ((call(torch.tensor(NOISY), t) - torch.tensor(CLEAN)) ** 2).mean().backward()
        gradient = t.grad
    else:
        jax = need_module("jax")
        gradient = jax.grad(lambda t: ((call(jax.numpy.asarray(NOISY), t) - CLEAN) ** 2).mean())(1.1)
    assert float(gradient) == pytest.approx((above - below) / 0.002, rel=0.03)


@pytest.mark.libraries
def test_an_optimiser_moves_the_thresholds_of_one_method():
    torch = need_module("torch")
    thresholds = torch.nn.Parameter(torch.tensor([1.0, 1.0]))
    method, optimiser, losses = Fixed(thresholds), torch.optim.Adam([thresholds], 2.0), []
    for _ in range(5):
        optimiser.zero_grad()
        losses.append(((gw.denoise(torch.tensor(NOISY), method, level=2) - torch.tensor(CLEAN)) ** 2).mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.7 * losses[0]
    with torch.no_grad():
        result = gw.denoise(torch.tensor(NOISY), method, level=2)
    assert_close(result, gw.denoise(NOISY, Fixed(thresholds.tolist()), level=2), 1e-5)
    with pytest.warns(RuntimeWarning, match="threshold gets no gradient"):
        gw.denoise(NOISY, method, level=2)


@pytest.mark.libraries
def test_a_threshold_and_a_strength_may_be_traced_by_jit():
    jax = need_module("jax")
    run = jax.jit(lambda x, t, s: gw.denoise(x, Fixed(t), strength=s, level=1))
    assert_close(run(NOISY, 10.0, 1.5), gw.denoise(NOISY, Fixed(15), level=1), 1e-5)
