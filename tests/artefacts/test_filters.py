"""The filters for small tables, against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpuwave._artefacts import filters
from tests.support import assert_close, noise


@given(st.sampled_from([(50,), (23, 60), (60, 23)]), st.sampled_from([3, 5, 7, 9, 11, 21]), st.integers(-1, 0))
def test_running_filters_are_scipys(shape, count, axis):
    x = noise(shape, seed=count)
    options = {"size": count, "axes": (axis,), "mode": "mirror"}
    assert np.array_equal(filters.running_median(x, count, axis), ndimage.median_filter(x, **options))
    assert np.array_equal(filters.running_maximum(x, count, axis), ndimage.maximum_filter(x, **options))
    assert_close(filters.running_mean(x, count, axis), ndimage.uniform_filter(x, **options), 1e-12)


@given(st.integers(2, 70), st.integers(1, 5))
def test_the_wavelet_bands_add_up(length, levels):
    x = noise((3, length))
    details, rest = filters.wavelet_bands(x, levels)
    assert_close(sum(details) + rest, x, 1e-12)
    assert_close(details[0], ndimage.correlate1d(x, [-0.25, 0.5, -0.25], mode="mirror"), 1e-12)


@given(st.integers(1, 40))
def test_column_medians_are_numpys(rows):
    x = noise((rows, 7))
    assert_close(filters.column_medians(x), np.median(x, axis=0), 1e-12)


def test_gaps_are_filled_along_rows_or_from_the_nearest():
    x = np.array([[np.nan] * 4, [np.nan, 1, np.nan, 5], [7, 7, 7, 7]])
    assert filters.interpolated_across(x, np.isnan(x)).tolist() == [[1, 1, 3, 5], [1, 1, 3, 5], [7, 7, 7, 7]]
