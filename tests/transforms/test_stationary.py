import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import gpuwave as gw
from tests.support import assert_close, noise
from tests.transforms.test_decimated import assert_same


@pytest.mark.parametrize("name", ["swt", "swt2", "swtn"])
@pytest.mark.parametrize("trim_approx", [False, True])
@pytest.mark.parametrize(("wavelet", "norm"), [("sym8", False), ("db2", True), ("bior2.4", False)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_equals_pywavelets(name, trim_approx, wavelet, norm, dtype):
    x = noise((8, 12)).astype(dtype)
    ours, theirs = (getattr(module, name)(x, wavelet, 2, trim_approx=trim_approx, norm=norm) for module in (gw, pywt))
    assert_same(ours, theirs)
    assert_close(getattr(gw, "i" + name)(ours, wavelet, norm=norm), x, 1e-5 if dtype == np.float32 else 1e-10)


def test_start_level_and_changed_bands_equal_pywavelets(backend):
    x = noise((16, 8, 3))
    ours = gw.swtn(backend.put(x), "db2", 2, 1, axes=(1, 0))
    theirs = pywt.swtn(x, "db2", 2, 1, axes=(1, 0))
    assert_same([{key: backend.get(band) for key, band in level.items()} for level in ours], theirs)
    ours, theirs = ([{key: band * band for key, band in level.items()} for level in both] for both in (ours, theirs))
    assert_same(backend.get(gw.iswtn(ours, "db2", (1, 0))), pywt.iswtn(theirs, "db2", (1, 0)))


@given(
    st.lists(st.integers(1, 19), min_size=1, max_size=3),
    st.integers(1, 4),
    st.sampled_from(["haar", "sym5", "rbio2.2"]),
)
def test_round_trip_at_any_size(shape, level, wavelet):
    x = noise(shape)
    assert_close(gw.iswtn(gw.swtn(x, wavelet, level, trim_approx=True), wavelet), x, 1e-10)


def test_an_absurd_level_is_refused():
    with pytest.raises(ValueError, match="too deep"):
        gw.swtn(np.ones(8), "haar", 60)
