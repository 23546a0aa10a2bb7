"""Small NumPy arrays go to PyWavelets or to plain NumPy. The kernels are the reference here."""

import warnings

import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuwave as gw
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._transforms import handover
from tests.support import noise, run_python, without_shortcuts
from tests.transforms.test_decimated import assert_same, layout, leaves

pytestmark = pytest.mark.shortcuts

SHAPES = st.lists(st.sampled_from([1, 2, 5, 8, 16, 17]), min_size=1, max_size=3) | st.sampled_from([[200], [2, 150]])
TYPES = st.sampled_from(["f8", "f4", "c8", "c16", "i2", "?", "f2", ">f4"])
WAVELETS = st.sampled_from(["haar", "db2", "sym5", "bior2.2", pywt.Wavelet("coif1"), ["db2", "haar"], "morl"])


def outcome(name, *arguments, **options):
    """The result or the error, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = getattr(gw, name)(*arguments, **options)
        except (ValueError, TypeError) as error:
            result = repr(error)
    assert all(warning.filename == __file__ for warning in caught)
    return result, {str(warning.message) for warning in caught}


def checked(name, *arguments, **options):
    """What a call gives, once it is seen to be what the kernels give; None for an error."""
    found, warned = outcome(name, *arguments, **options)
    with pytest.MonkeyPatch.context() as patch:
        without_shortcuts(patch.setattr)
        expected, should_warn = outcome(name, *arguments, **options)
    assert warned == should_warn
    if isinstance(expected, str):
        assert found == expected
        return None
    assert layout(found) == layout(expected)
    flat, reference = (np.concatenate([[], *(band.ravel() for band in leaves(x))]) for x in (found, expected))
    is_single = any(band.dtype.char in "fF" for band in leaves(expected))
    np.testing.assert_allclose(flat, reference, atol=np.abs(reference).max(initial=1) * (1e-4 if is_single else 1e-11))
    return found


@settings(max_examples=200)
@given(SHAPES, TYPES, WAVELETS, st.sampled_from(pywt.Modes.modes), st.sampled_from([None, 0, 1, 3, -1]), st.data())
def test_every_transform_gives_what_the_kernels_do(shape, dtype, wavelet, mode, level, data):
    x = noise(shape, 9).astype(dtype)
    axis = data.draw(st.sampled_from([-1, 0, 1, -4]))
    pair = data.draw(st.sampled_from([(-2, -1), (1, 0), (0, 0), (0,)]))
    start, is_trimmed, norm = data.draw(st.tuples(st.integers(0, 1), st.booleans(), st.booleans()))
    for form, where in (
        ("", {"axis": axis}),
        ("2", {"axes": pair}),
        ("n", {"axes": data.draw(st.sampled_from([None, pair]))}),
    ):
        if bands := checked(f"dwt{form}", x, wavelet, mode, **where):
            checked(f"idwt{form}", *([bands] if form else bands), wavelet, mode, **where)
        if coeffs := checked(f"wavedec{form}", x, wavelet, mode, level, **where):
            checked(f"waverec{form}", coeffs, wavelet, mode, **where)
        if coeffs := checked(f"swt{form}", x, wavelet, level, start, trim_approx=is_trimmed, norm=norm, **where):
            checked(f"iswt{form}", coeffs, wavelet, norm=norm, **where)


@pytest.mark.parametrize("other", [None, np.ones((1, 6)), np.ones(5), np.ones(6, "f4"), np.ones(6, "c8"), [1.0] * 6])
@pytest.mark.parametrize("wavelet", ["db2", "db7"])
def test_bands_that_differ_or_are_too_short(other, wavelet):
    for pair in ((noise(6), other), (other, noise(6))):
        checked("idwt", *pair, wavelet)
        checked("waverec", list(pair), wavelet)
        checked("idwtn", dict(zip("ad", pair, strict=True)), wavelet)
        checked("iswt", [pair], wavelet)
    checked("idwt2", (noise((6, 6)), (None, None, None)), wavelet)


@settings(max_examples=300)
@given(
    TYPES,
    st.sampled_from([0, 2, 2.5, np.float64(3), -1, np.inf, np.nan, np.arange(7.0), np.ones((3, 7), "f4"), np.ones(2)]),
    st.sampled_from(["soft", "hard", "garrote", "garotte", "firm", "greater", "less", "other"]),
    st.sampled_from([0, 7.5]),
)
def test_every_threshold_gives_what_the_kernel_does(dtype, value, rule, substitute):
    x = np.rint(noise((3, 7), 4)) * (1 + 1j if dtype[0] == "c" else 1)  # with zeros, and ties with the threshold
    checked("threshold", x.astype(dtype), value, rule, substitute)


@pytest.mark.parametrize("shape", [(21,), (9, 11)])
def test_a_nan_reaches_only_as_far_as_the_taps(shape):
    x = noise(shape)
    x.flat[x.size // 2] = np.nan
    (bands,) = gw.swtn(x, "db2", 1)
    assert all(np.isnan(band).sum() == 4 ** len(shape) for band in bands.values())


def test_a_long_signal_goes_from_the_kernels_to_pywavelets_and_back(monkeypatch):
    x, by_kernel, call = noise(1 << 19), [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, *arguments: (by_kernel.append(self), call(self, *arguments)))
    expected = pywt.wavedec(x, "db8")
    for name, argument, result in (("wavedec", x, expected), ("waverec", expected, x)):
        by_kernel.clear()
        assert_same(getattr(gw, name)(argument, "db8"), result)
        assert by_kernel
    by_kernel.clear()
    assert_same(gw.waverec(expected[:8], "db8"), pywt.waverec(expected[:8], "db8"))
    assert not by_kernel


@pytest.mark.parametrize("name", ["dwt", "wavedec", "swt"])
def test_the_other_tests_do_not_reach_pywavelets(monkeypatch, name):
    calls = []
    for theirs in ("_dwt", "_dwtn", "_swt", "_swtn"):
        monkeypatch.setattr(handover, theirs, lambda *arguments: calls.append(arguments) or 1 / 0)
    getattr(gw, name)(noise(16), "haar")
    assert calls
    calls.clear()
    without_shortcuts(monkeypatch.setattr)
    getattr(gw, name)(noise(16), "haar")
    assert not calls


def test_small_transforms_load_no_compiler_and_compile_nothing(tmp_path):
    script = """
import sys, numpy as np, gpuwave as gw
for shape, form in (((4096,), ""), ((4999,), ""), ((64, 64), "2"), ((70, 71), "2"), ((16, 16, 17), "n")):
    for dtype in ("f4", "f8", "c16", "i2"):
        x = np.ones(shape, dtype)
        for mode in gw.Modes.modes:
            getattr(gw, f"waverec{form}")(getattr(gw, f"wavedec{form}")(x, "db2", mode), "db2", mode)
            gw.pad(x, 2, mode)
        getattr(gw, f"iswt{form}")(getattr(gw, f"swt{form}")(x, "db8", 5), "db8")
        gw.imran(gw.mran(x, "db2", 2))
        gw.idwtn(gw.dwtn(x.tolist(), "db8"), "db8")
        gw.upcoef("a", gw.downcoef("a", x.ravel(), "db2"), "db2")
        for rule in ("soft", "hard", "garrote", "firm"):
            gw.threshold(x, 0.5, rule)
print(*sys.modules)
"""
    assert not {"numba", "llvmlite"} & set(run_python(script, NUMBA_CACHE_DIR=tmp_path).stdout.split())
    assert not list(tmp_path.iterdir())
