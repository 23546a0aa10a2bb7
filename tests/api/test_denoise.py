import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave.methods import Fixed
from tests.denoisers import literal
from tests.support import (
    ALL_METHODS,
    NAMED_METHODS,
    WAVELET_METHODS,
    assert_agree,
    assert_close,
    blurred_noise,
    mse,
    noise,
    noisy_scene,
    scene,
)

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


@pytest.mark.parametrize(("shape", "level"), [((32,), 3), ((16, 24), 2), ((8, 4, 12), 2)], ids=str)
@pytest.mark.parametrize(("rule", "wavelet"), [("soft", "sym8"), ("hard", "db4"), ("garrote", "bior2.2")])
def test_translation_invariance_is_the_average_over_all_shifts(shape, level, rule, wavelet):
    shrink = literal.per_band(lambda y, *_: pywt.threshold(y, 15, rule))
    x = noisy_scene(shape)
    expected = gw.cycle_spin(lambda y: literal.denoise(y, shrink, None, wavelet, level), x, 2**level)
    assert_close(
        gw.denoise(x, Fixed(15), rule=rule, wavelet=wavelet, level=level, mode="periodization"),
        expected,
        1e-10,
    )


@pytest.mark.parametrize("mode", pywt.Modes.modes)
def test_decimated_denoising_is_pywavelets_in_every_mode(mode):
    x = noisy_scene((37, 30))
    ours = gw.denoise(x, "bayes", sigma=10, wavelet="db3", level=2, mode=mode, translation_invariant=False)
    assert_close(ours, literal.denoise(x, literal.bayes, 10, "db3", 2, mode), 1e-10)


@pytest.mark.parametrize("mode", pywt.Modes.modes)
@pytest.mark.parametrize("method", ["auto", "bayes"])
def test_every_mode_denoises(mode, method):
    clean = scene((60, 70))
    assert mse(gw.denoise(noisy_scene((60, 70)), method, mode=mode), clean) < 50


@pytest.mark.parametrize(
    "options",
    [{"method": Fixed(20), "wavelet": "db4", "level": 2}, {"method": "abe", "sigma": 10, "level": 2}],
)
def test_symmetric_borders_do_not_wrap(options):
    x = noisy_scene((90, 20))
    changed = x + 500.0 * (np.arange(90) < 5)[:, None]
    np.testing.assert_array_equal(gw.denoise(x, **options)[60:], gw.denoise(changed, **options)[60:])


def test_symmetric_borders_are_close_to_mirroring_the_whole_array():
    x, options = noisy_scene((64, 64)), {"method": Fixed(25), "wavelet": "sym4", "level": 3}
    mirrored = gw.denoise(np.pad(x, (0, 64), "symmetric"), mode="periodization", **options)[:64, :64]
    assert np.abs(gw.denoise(x, **options) - mirrored).max() < 0.15 * 10


def test_levels_per_axis():
    x, options = noisy_scene((8, 32)), {"method": Fixed(15), "wavelet": "db2", "mode": "periodization"}
    assert_close(gw.denoise(x, level=(0, 3), **options), gw.denoise(x, level=3, axes=[1], **options), 1e-12)

    def once(y):
        return gw.denoise(y, level=(1, 3), translation_invariant=False, **options)

    assert_close(gw.denoise(x, level=(1, 3), **options), gw.cycle_spin(once, x, (2, 8)), 1e-10)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_items_have_their_own_statistics(method):
    items = [
        noisy_scene((48, 40), 3),
        1e7 * noisy_scene((48, 40), 20),
        scene((48, 40)) + blurred_noise((48, 40), 9),
    ]
    items[0][:9, :9], items[2][20, 20] = -500, np.nan
    together = gw.denoise(np.stack(items, axis=1), method, axes=(0, 2))
    for i, item in enumerate(items):
        assert_close(np.nan_to_num(together[:, i]), np.nan_to_num(gw.denoise(item, method)), 1e-7)


@pytest.mark.parametrize("method", WAVELET_METHODS)
@pytest.mark.parametrize(
    ("shape", "dtype", "invariant"),
    [
        ((33, 47), np.float32, True),
        ((7, 17, 19), np.float64, True),
        ((33, 47), np.float64, False),
        ((7, 17, 19), np.float32, False),
    ],
    ids=["2d-single", "3d-double", "2d-double-decimated", "3d-single-decimated"],
)
@pytest.mark.usefixtures("all_in_double")
def test_backends_agree(backend, method, shape, dtype, invariant):
    x, options = noisy_scene(shape).astype(dtype), {"translation_invariant": invariant}
    if method != "auto":
        options |= {"wavelet": "db2", "level": 2}
    result = backend.get(gw.denoise(backend.put(x), method, **options))
    assert result.dtype == dtype
    expected = np.empty_like(x)
    gw.denoise(x, method, out=expected, **options) if backend.name != "portable" else on_cpu(
        x, method, expected, options
    )
    assert_agree(result, expected, 10, 1e-5 if dtype == np.float32 else 1e-9)


def on_cpu(x, method, out, options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuwave._api.running.engine_on", lambda *_: CpuEngine())
        gw.denoise(x, method, out=out, **options)


@pytest.mark.parametrize("case", ["scanner", "scanner-bayes", "complex", "colour", "oracle", "integers"])
def test_backends_agree_on_awkward_input(backend, case):
    x, options = noisy_scene((40, 36)), {}
    if case.startswith("scanner"):
        x = scene((96, 96)) + blurred_noise((96, 96), 10) * np.linspace(0.5, 2, 96)
        x[:20, :20], x[50, 50], options = (
            -1000,
            np.nan,
            {"method": "bayes", "noise": "auto"} if "-" in case else {},
        )
    elif case == "complex":
        x = x + 1j * noise(x.shape, 10, seed=1)
    elif case == "colour":
        x, options = np.stack([x, x.T.reshape(x.shape), -x], axis=-1), {"channel_axis": -1}
    elif case == "oracle":
        options = {"method": gw.methods.Oracle(scene(x.shape)), "level": 2}
    else:
        x, options = x.astype(np.int16), {"mask": scene(x.shape) > -5}
    result = backend.get(gw.denoise(backend.put(x), **options))
    assert_agree(np.nan_to_num(result), np.nan_to_num(gw.denoise(x, **options)), 10, 1e-6)


@pytest.mark.parametrize("method", NAMED_METHODS)
@pytest.mark.parametrize("shape", [(2048,), (96, 96), (24, 32, 32)], ids=str)
def test_every_method_removes_noise_over_all_shifts(method, shape):
    assert mse(gw.denoise(noisy_scene(shape, 30), method), scene(shape)) < 0.4 * 30**2


@pytest.mark.parametrize("method", ["auto", "bayes", "mdl", Fixed(20)], ids=str)
def test_strength(method):
    x = noisy_scene((48, 48))
    np.testing.assert_array_equal(gw.denoise(x, method, strength=0), x)
    changes = [mse(gw.denoise(x, method, strength=strength), x) for strength in (0.5, 1, 2)]
    assert changes == sorted(set(changes))


def test_strength_scales_the_noise_level():
    x = noisy_scene((48, 48))
    assert_close(gw.denoise(x, "sure", sigma=5, strength=2), gw.denoise(x, "sure", sigma=10), 1e-12)


def test_out_progress_and_workers():
    x, shares = noisy_scene((600, 500)).astype(np.float32), []
    expected, out = gw.denoise(x, workers=1), np.empty(x.shape)
    assert gw.denoise(x, out=out, progress=shares.append, workers=3) is out
    np.testing.assert_array_equal(out, expected)
    assert shares == sorted(shares) and shares[0] < shares[-1] == 1
    np.testing.assert_array_equal(gw.denoise(x, out=x), expected)


@given(
    st.lists(st.integers(1, 20), min_size=1, max_size=4),
    st.sampled_from(ALL_METHODS),
    st.booleans(),
    st.floats(0.01, 1e4),
)
def test_any_shape_gives_a_finite_result_that_scales(shape, method, invariant, scale):
    x, options = noise(shape), {"axes": range(len(shape)), "translation_invariant": invariant or method == "best"}
    result = gw.denoise(x, method, **options)
    assert result.shape == x.shape and np.isfinite(result).all()
    scale = 2.0 ** np.round(np.log2(scale))
    assert_close(gw.denoise(x * scale, method, **options), result * scale, 1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"level": 4}, "axis 0, of length 9"),
        ({"level": (1, 1, 1)}, "level has 3 entries"),
        ({"level": 1.5}, "level must be an integer"),
        ({"sigma": -1}, "sigma.*-1"),
        ({"sigma": [1, 2]}, "sigma.*one real number"),
        ({"sigma": np.nan}, "sigma"),
        ({"sigma": 1, "noise": "auto"}, "pass one"),
        ({"noise": 3}, "give a number as sigma"),
        ({"strength": -1}, "strength"),
        ({"wavelet": "db99"}, "db99.*sym2"),
        ({"method": "finest"}, "finest.*best, bayes"),
        ({"method": Fixed}, "method must be"),
        ({"rule": "gentle"}, "gentle.*garrote"),
        ({"axes": (0, 0)}, "twice"),
        ({"axes": (0, 1), "channel_axis": 1}, "channel_axis"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"device": "gpu"}, "cuda:N"),
        ({"workers": 0}, "workers"),
        ({"max_memory": "lots"}, "2GB"),
        ({"out": np.empty((9, 39))}, "out has shape"),
        ({"out": np.empty((9, 40), int)}, "out has type"),
        ({"out": np.broadcast_to(0.0, (9, 40))}, "read-only"),
    ],
)
def test_errors_name_the_argument(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gw.denoise(noise((9, 40)), **options)
