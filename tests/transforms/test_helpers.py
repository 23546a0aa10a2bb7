"""PyWavelets' helpers, against PyWavelets, on every back end."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from gpuwave._transforms.borders import MODES
from tests.support import assert_close, noise


def mapped(tree, function):
    if isinstance(tree, dict):
        return {key: mapped(branch, function) for key, branch in tree.items()}
    return type(tree)(mapped(b, function) for b in tree) if isinstance(tree, list | tuple) else function(tree)


def assert_same_tree(found, expected):
    assert mapped(found, np.shape) == mapped(expected, np.shape)
    assert_close(pywt.ravel_coeffs(found, **axes_of(found))[0], pywt.ravel_coeffs(expected, **axes_of(found))[0], 1e-9)


def axes_of(coeffs):
    return {"axes": range(len(next(iter(coeffs[1]))))} if isinstance(coeffs[1], dict) else {}


def test_every_name_of_pywavelets_is_here():
    assert [name for name in pywt.__all__ if getattr(gw, name, None) is None] == []
    assert gw.cwt is pywt.cwt and gw.WaveletPacket is pywt.WaveletPacket


@pytest.mark.parametrize(
    ("name", "shape", "axes"),
    [("wavedec", (37,), None), ("wavedec2", (21, 30), None), ("wavedecn", (13, 3, 16), (2, 0))],
)
def test_packing_and_ravelling(backend, name, shape, axes):
    coeffs = getattr(pywt, name)(noise(shape), "db2", level=2, **({"axes": axes} if axes else {}))
    there = mapped(coeffs, backend.put)
    (array, slices), expected = gw.coeffs_to_array(there, 7, axes), pywt.coeffs_to_array(coeffs, 7, axes)
    np.testing.assert_array_equal(backend.get(array), expected[0])
    assert slices == expected[1]
    assert_same_tree(mapped(gw.array_to_coeffs(array, slices, name), backend.get), coeffs)
    (vector, *places), expected = gw.ravel_coeffs(there, axes), pywt.ravel_coeffs(coeffs, axes)
    np.testing.assert_array_equal(backend.get(vector), expected[0])
    assert tuple(places) == expected[1:]
    assert_same_tree(mapped(gw.unravel_coeffs(vector, *places, name), backend.get), coeffs)


def test_packing_names_what_is_wrong():
    coeffs = gw.wavedecn(noise((20, 20, 2)), "db2", level=2, axes=(0, 1))
    with pytest.raises(ValueError, match="pass the transform's axes"):
        gw.coeffs_to_array(coeffs)
    with pytest.raises(ValueError, match="tightly"):
        gw.coeffs_to_array(coeffs, None, (0, 1))
    with pytest.raises(ValueError, match="missing"):
        gw.ravel_coeffs([coeffs[0], {"dd": None}], (0, 1))


@pytest.mark.parametrize("mode", ["soft", "hard", "garrote", "garotte", "greater", "less"])
@pytest.mark.parametrize("substitute", [0, -9])
def test_thresholds_by_pywavelets_names(backend, mode, substitute):
    x = noise((5, 8))
    found = gw.threshold(backend.put(x), 0.6, mode=mode, substitute=substitute)
    assert_close(backend.get(found), pywt.threshold(x, 0.6, mode, substitute), 1e-12)
    assert_close(backend.get(gw.threshold_firm(backend.put(x), 0.4, 1)), pywt.threshold_firm(x, 0.4, 1), 1e-12)


@given(st.integers(2, 9), st.integers(2, 9), st.integers(1, 20), st.integers(1, 20), st.sampled_from(MODES))
def test_padding_by_any_width(rows, columns, before, after, mode):
    x = np.random.default_rng(0).integers(-99, 99, (rows, columns))
    for values in (x, x.astype(np.float32)):
        found, expected = gw.pad(values, (before, after), mode), pywt.pad(values, (before, after), mode)
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("part", "ad")
def test_single_bands_and_borders(backend, part):
    x = noise(23)
    found = gw.downcoef(part, backend.put(x), "db3", "smooth", 2)
    assert_close(backend.get(found), pywt.downcoef(part, x, "db3", "smooth", 2), 1e-9)
    for take in (0, 30, 31, 999):
        assert_close(
            backend.get(gw.upcoef(part, backend.put(x), "db3", 2, take)), pywt.upcoef(part, x, "db3", 2, take), 1e-9
        )
    assert_close(backend.get(gw.pad(backend.put(x), 30, "antireflect")), pywt.pad(x, 30, "antireflect"), 1e-12)


@pytest.mark.parametrize(("ending", "shape"), [("", (24,)), ("2", (12, 20)), ("n", (12, 12, 12))])
@pytest.mark.parametrize("transform", ["swt", "dwt"])
def test_multiresolution(backend, ending, shape, transform):
    x, options = noise(shape), {"transform": transform + ending}
    found = getattr(gw, f"mra{ending}")(backend.put(x), "db2", **options)
    assert_same_tree(mapped(found, backend.get), getattr(pywt, f"mra{ending}")(x, "db2", **options))
    assert_close(backend.get(getattr(gw, f"imra{ending}")(found)), x, 1e-9)


@pytest.mark.parametrize("shape", [(300, 130), (3, 70, 2200)])
@pytest.mark.parametrize("wavelet", ["haar", "db3", "sym8"])
def test_planes_of_many_strips(shape, wavelet):
    x = noise(shape)
    for mode in ("symmetric", "periodization"):
        found, expected = (library.dwt2(x, wavelet, mode) for library in (gw, pywt))
        assert_close([found[0], *found[1]], [expected[0], *expected[1]], 1e-12)
        assert_close(gw.idwt2(expected, wavelet, mode), x, 1e-9)
    assert_close(gw.iswt2(gw.swt2(x, wavelet, 4), wavelet), x, 1e-9)
