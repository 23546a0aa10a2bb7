"""What users of pandas, Dask and scikit-image bring along."""

import numpy as np
import pytest

import gpuwave as gw
from tests.support import assert_close, need_module, noise, noisy_scene


def test_nullable_columns_keep_their_gaps():
    pandas, x = need_module("pandas"), noisy_scene((300,)).round()
    x[7] = np.nan
    for dtype in ("Float64", "Int64"):
        np.testing.assert_array_equal(gw.denoise(pandas.Series(x, dtype=dtype)), gw.denoise(x))
    table = pandas.DataFrame({"a": pandas.Series(x, dtype="Int64"), "b": x})
    assert_close(gw.denoise(table, axes=[0])[8:, 0], gw.denoise(x)[8:], 1e-9)


def test_masked_dask_arrays_keep_their_masks():
    x = noisy_scene((100, 120))
    x[50:60, 50:60] = 7000 + noise((10, 10), 500)
    masked = np.ma.masked_greater(x, 1000)
    result = gw.denoise(need_module("dask.array").from_array(masked, 50, asarray=False)).compute()
    np.testing.assert_array_equal(result.mask, masked.mask)
    assert_close(result.data, gw.denoise(masked).data, 1e-9)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"mode": "soft"}, "rule='soft'"),
        ({"method": "BayesShrink"}, "'bayes'"),
    ],
)
def test_spellings_of_scikit_image_get_ours(options, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        gw.denoise(noise((16, 16)), **options)


def test_cycle_spin_as_in_scikit_image():
    x, theirs = noise((8, 8)), need_module("skimage.restoration").cycle_spin
    assert_close(gw.cycle_spin(np.sort, x, max_shifts=2), theirs(x, np.sort, 2, workers=1), 1e-12)
    with pytest.raises(TypeError, match="function comes first"):
        gw.cycle_spin(x, np.sort, max_shifts=2)
