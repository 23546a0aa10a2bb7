import warnings

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from tests.support import assert_close, noise

MODES = pywt.Modes.modes


def leaves(nested):
    if isinstance(nested, dict):
        return [nested[key] for key in nested]
    return [leaf for entry in nested for leaf in leaves(entry)] if isinstance(nested, list | tuple) else [nested]


def layout(nested):
    if isinstance(nested, dict):
        return {key: layout(band) for key, band in nested.items()}
    return type(nested)(map(layout, nested)) if isinstance(nested, list | tuple) else (nested.shape, nested.dtype)


def assert_same(ours, theirs):
    assert layout(ours) == layout(theirs)
    tolerance = 1e-5 if np.finfo(leaves(theirs)[0].dtype).bits == 32 else 1e-10
    assert_close(*(np.concatenate([leaf.ravel() for leaf in leaves(x)]) for x in (ours, theirs)), tolerance)


def test_the_reference_is_pywavelets_itself():
    assert {pywt.dwtn.__module__, pywt.swtn.__module__} == {"pywt._multidim", "pywt._swt"}


@pytest.mark.parametrize("wavelet", pywt.wavelist(kind="discrete"))
def test_every_wavelet(wavelet):
    x = noise((9, 50))
    for mode in ("symmetric", "periodization"):
        bands = pywt.dwtn(x, wavelet, mode)
        assert_same(gw.dwtn(x, wavelet, mode), bands)
        assert_same(gw.idwtn(bands, wavelet, mode), pywt.idwtn(bands, wavelet, mode))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_every_mode_on_every_backend(backend, mode, dtype):
    x = (noise((3, 14, 21)) + (1j * noise((3, 14, 21), seed=1) if dtype == np.complex64 else 0)).astype(dtype)
    ours = gw.dwtn(backend.put(x), "db3", mode)
    assert_same({key: backend.get(band) for key, band in ours.items()}, theirs := pywt.dwtn(x, "db3", mode))
    assert_same(backend.get(gw.idwtn(ours, "db3", mode)), pywt.idwtn(theirs, "db3", mode))


@given(st.lists(st.integers(2, 23), min_size=1, max_size=4), st.data())
def test_any_axes_with_their_own_wavelets_and_modes(shape, data):
    axes = data.draw(st.permutations(range(-len(shape), 0)))[: data.draw(st.integers(1, len(shape)))]
    wavelets = [data.draw(st.sampled_from(["haar", "db2", "bior3.5", "coif1"])) for _ in axes]
    modes, x = (
        [data.draw(st.sampled_from([m for m in MODES if "reflect" not in m])) for _ in axes],
        noise(shape),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        ours, theirs = (module.wavedecn(x, wavelets, modes, 2, axes) for module in (gw, pywt))
    assert_same(ours, theirs)
    assert_close(gw.waverecn(ours, wavelets, modes, axes)[tuple(map(slice, shape))], x, 1e-9)


@pytest.mark.parametrize(("forward", "inverse"), [("dwt2", "idwt2"), ("wavedec", "waverec"), ("wavedec2", "waverec2")])
@pytest.mark.parametrize("dtype", [np.float16, np.uint8, np.int64, bool, ">f8", np.complex128])
def test_spellings_and_types(forward, inverse, dtype):
    x = np.abs(noise((2, 31, 26), 20)).astype(dtype)
    theirs = getattr(pywt, forward)(x, "db2")
    assert_same(getattr(gw, forward)(x, "db2"), theirs)
    assert_same(getattr(gw, inverse)(theirs, "db2"), getattr(pywt, inverse)(theirs, "db2"))


def test_custom_wavelet_missing_bands_and_mixed_precision():
    custom = pywt.Wavelet("odd", [[1, 2, 3], [3, -2, 1], [0.5, 1, 2], [2, -1, 0.5]])
    low, high = gw.dwt(list(range(11)), custom, pywt.Modes.smooth)
    assert_same((low, high), pywt.dwt(list(range(11)), custom, "smooth"))
    for pair in ((low, None), (None, high), (low.astype(np.float32), high)):
        assert_same(gw.idwt(*pair, custom), pywt.idwt(*pair, custom))
    coeffs = pywt.wavedecn(noise((20, 20)), "db2", level=2)
    del coeffs[1]["ad"]
    assert_same(gw.waverecn([*coeffs[:2], {}], "db2"), pywt.waverecn([*coeffs[:2], {}], "db2"))


def test_a_level_that_is_too_high_warns():
    with pytest.warns(UserWarning, match="too high"):
        gw.wavedec(np.ones(8), "db2", level=3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gw.dwtn(np.ones(4), "morl"), "morl"),
        (lambda: gw.dwtn(np.ones(4), 3), "wavelet"),
        (lambda: gw.dwtn(np.ones(4), "haar", "mirror"), "symmetric"),
        (lambda: gw.dwtn(np.ones(4), "haar", axes=[1]), "no axis 1"),
        (lambda: gw.dwtn(np.ones((0, 4)), "haar"), "empty"),
        (lambda: gw.dwtn(["a"], "haar"), "numbers"),
        (lambda: gw.dwt2(np.ones((4, 4)), "haar", axes=[0]), "two axes"),
        (lambda: gw.idwt(None, None, "haar"), "at least one"),
        (lambda: gw.idwt(np.ones(3), np.ones(4), "haar"), "one shape"),
        (lambda: gw.idwt(np.ones(2), None, "db8"), "too few"),
        (lambda: gw.wavedec(np.ones(4), "haar", level=-1), "level"),
    ],
)
def test_errors_name_their_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
