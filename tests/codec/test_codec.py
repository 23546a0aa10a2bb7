from pathlib import Path

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from gpuwave._codec import container, entropy, pyramid
from gpuwave._codec.stream import Reader, Writer
from tests.codec.fuzz import fuzz
from tests.support import assert_close, blurred_noise, gain, mse, noise, noisy_scene, scene

STORED = Path(__file__).with_name("stored")
both = pytest.mark.parametrize("method", ["auto", "mdlq"])


@both
@pytest.mark.parametrize("shape", [(4001,), (120, 97), (20, 48, 51), (2, 90, 90)], ids=str)
def test_the_decoded_data_are_less_noisy_and_far_smaller(method, shape):
    x = noisy_scene(shape, 20).astype(np.float32)
    result = gw.decompress(blob := gw.compress(x, method))
    assert result.dtype == np.float32 and mse(result, scene(shape)) < 0.55 * 20**2 and len(blob) < x.size / 8


@given(st.lists(st.integers(1, 12), min_size=1, max_size=4), st.sampled_from([0, 1e-20, 1, 1e20]))
def test_any_shape_and_scale_come_back_closely_without_noise(shape, scale):
    x = noise(shape) * scale
    assert_close(gw.decompress(gw.compress(x, sigma=0, axes=range(len(shape)))), x, 0.01)


@pytest.mark.parametrize(
    ("shape", "scale"), [((1,), 1), ((12,), 1e-20), ((3, 4), 1e20), ((2, 1, 5), 1), ((2, 3, 1, 2), 0)], ids=str
)
def test_so_they_do_by_mdlq_whose_search_is_slow_without_noise(shape, scale):
    x = noise(shape) * scale
    assert_close(gw.decompress(gw.compress(x, "mdlq", sigma=0, axes=range(len(shape)))), x, 0.1)


@pytest.mark.parametrize("bpp", [0.05, 0.3, 2, 5])
def test_bpp_is_a_ceiling_that_is_nearly_reached(bpp):
    x = scene((200, 220)) + 20 * np.sin(np.arange(220) ** 2 / 300) + noise((200, 220), 3)
    assert 0.96 * bpp <= 8 * len(gw.compress(x, bpp=bpp)) / x.size <= bpp


@both
def test_padding_missing_values_and_masked_samples_come_back_exactly(method):
    x, outside = noisy_scene((6, 64, 64)), np.hypot(*np.mgrid[-1:1:64j, -1:1:64j]) > 1
    x[:, outside], x[2, 30, 30], x[3, 30, 30], mask = -3024.1, np.nan, -np.inf, np.arange(64) != 20
    result, kept = gw.decompress(gw.compress(x, method, mask=mask)), outside | ~np.isfinite(x) | ~mask
    np.testing.assert_array_equal(result[kept], x[kept])
    assert mse(result[~kept], scene(x.shape)[~kept]) < 100


@both
def test_colour_and_items(method):
    clean = np.moveaxis(scene((2, 60, 70))[..., None] * [1, 0.8, 0.5], 0, 2)
    result = gw.decompress(gw.compress(clean + noise(clean.shape, 20), method, axes=(0, 1), channel_axis=-1))
    assert mse(result, clean) < 0.35 * 20**2


def test_the_pyramid_is_pywavelets_cdf_9_7():
    x = noise((31,)).astype(np.float32)
    low, high = pywt.dwt(x, "bior4.4", "reflect")
    ours = list(pyramid.decompose(x, [1]).values())
    assert_close(ours[0], low[2:18], 1e-6)
    assert_close(ours[1], -high[2:17], 1e-6)


def test_the_symbols_decode_by_the_integer_rule_in_the_specification():
    rng, encoder, out = np.random.default_rng(0), entropy.Encoder(), Writer()
    table = entropy.frequencies(np.array([10**6, 1, 977, 31, 5000]))
    encoder.symbols(symbols := rng.integers(0, 5, 500), table)
    encoder.write(out)
    words, starts, decoded = (
        np.frombuffer(Reader(bytes(out)).block(), "<u4").tolist(),
        [0, *table.cumsum().tolist()],
        [],
    )
    state = words.pop() << 32 | words.pop()
    for _ in symbols:
        place = state % 2**24
        decoded.append(symbol := max(s for s in range(5) if starts[s] <= place))
        state = (state >> 24) * int(table[symbol]) + place - starts[symbol]
        if state < 2**32 and words:
            state = state << 32 | words.pop()
    assert decoded == symbols.tolist() and (state, words) == (0, [])


@pytest.mark.parametrize("name", ["volume", "colour", "signal", "mdlq"])
def test_stored_files_of_version_1_still_open(name):
    """These files are never written again."""
    volume, expected = gw.io.read(STORED / f"v1-{name}.gwz"), np.load(STORED / f"v1-{name}.npy")
    assert volume.data.dtype == expected.dtype
    np.testing.assert_allclose(volume.data, expected, atol=1e-3)
    if name == "volume":
        assert (volume.spacing, volume.unit, volume.affine[0].tolist()) == (
            (2.5, 0.5, 0.75),
            "mm",
            [-0.75, 0, 0, 20],
        )


@both
def test_every_truncation_and_every_changed_byte_is_refused(method):
    blob = gw.compress(noisy_scene((32, 32)), method)
    for i in range(len(blob)):
        for damaged in (blob[:i], blob[:i] + bytes([blob[i] ^ 16]) + blob[i + 1 :], blob + b"\0"):
            with pytest.raises(ValueError, match=r"\.gwz"):
                gw.decompress(damaged)


def test_an_unknown_version_and_a_huge_claim_say_so():
    blob = gw.compress(noisy_scene((32, 32)))
    with pytest.raises(ValueError, match="unknown format version 2"):
        gw.decompress(blob[:4] + b"\2" + blob[5:])
    huge = container.Header("auto", "float32", (10**5,) * 3, (1, 1, 1), None, None, None)
    with pytest.raises(ValueError, match="max_samples"):
        gw.decompress(container.sealed(container.begin(huge)))
    with pytest.raises(ValueError, match="limit of 1000"):
        gw.decompress(blob, max_samples=1000)


def test_mdlq_computes_few_centroids_for_a_tiny_array_with_no_noise(monkeypatch):
    """It tries thousands of bins for each band. Their centroids took many seconds."""
    computed, centroids = [], gw.ggd.centroids
    monkeypatch.setattr(
        gw.ggd, "centroids", lambda edges, *prior: computed.append(edges.size) or centroids(edges, *prior)
    )
    x = noisy_scene((6, 7, 8))
    blob = gw.compress(x, "mdlq", sigma=0)
    assert 0 < sum(computed) < 1_000_000
    assert np.abs(gw.decompress(blob) - x).max() < 0.01 * np.ptp(x)


@pytest.mark.slow
def test_fuzzing_with_valid_checksums_finds_no_fault():
    assert 500 < fuzz(1500) < 1500


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "zip"}, "mdlq"),
        ({"bpp": 0}, "positive"),
        ({"bpp": 0.01}, "too low"),
        ({"method": "mdlq", "bpp": 1}, "own rate"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        gw.compress(noisy_scene((32, 32)), **options)


@pytest.mark.parametrize(("shape", "order"), [((160, 160), (0, 1)), ((8, 96, 128), (1, 2, 0))], ids=str)
def test_mdlq_removes_correlated_noise_given_its_model(shape, order):
    clean = scene(shape).transpose(order)
    x = clean + blurred_noise(shape, 15, 0.8).transpose(order)
    as_white, measured = (gw.compress(x, "mdlq", noise=noise) for noise in (None, "auto"))
    assert gain(gw.decompress(as_white), x, clean) < 1 < gain(gw.decompress(measured), x, clean) - 2
    assert len(measured) < 0.6 * len(as_white) and measured[:5] == as_white[:5]
    assert gw.compress(x, "mdlq", noise="white") == as_white
    given = gw.compress(x, "mdlq", noise=gw.estimate_noise(x))
    assert gain(gw.decompress(given), x, clean) > 3


def test_the_default_coder_takes_photon_counts():
    clean = scene((96, 96)) / 5 + 5
    counts = np.random.default_rng(0).poisson(clean).astype(np.float32)
    blob = gw.compress(counts, noise="poisson")
    assert gain(gw.decompress(blob), counts, clean) > 8 and 8 * len(blob) < counts.size
    with pytest.raises(ValueError, match="use method 'auto'"):
        gw.compress(counts, "mdlq", noise="poisson")
    for method in ("auto", "mdlq"):
        with pytest.raises(ValueError, match="pass one of them"):
            gw.compress(counts, method, sigma=1, noise="auto")
        with pytest.raises(ValueError, match="noise must be"):
            gw.compress(counts, method, noise="pink")
