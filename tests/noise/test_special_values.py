"""Zeros that are counts and not padding, and the values by which detectors mark their gaps."""

import numpy as np
import pytest

import gpuwave as gw
from tests.files.dicom_files import save_series
from tests.support import assert_close, ct_scene, noise, noisy_scene, scene

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(scene((120, 130)) / 2 + 25)
SPARSE = RNG.poisson(0.1 + (scene((120, 130)) > 30) * 0.5)
MARKED = np.zeros(COUNTS.shape, bool)
MARKED[50:53] = MARKED[:, 70:72] = MARKED[20:22, 20:22] = True


@pytest.mark.parametrize("x", [SPARSE, 100 + 2.5 * SPARSE, SPARSE.ravel(), np.stack([SPARSE, SPARSE[::-1]] * 2)])
def test_the_zeros_of_sparse_counts_are_data(x):
    assert gw.estimate_noise(x).padding == ()
    assert np.mean(gw.denoise(x) == x) < 0.01


def test_the_named_methods_still_take_them_for_padding():
    assert np.mean(gw.denoise(SPARSE, "bayes", sigma=0.5) == SPARSE) > 0.3


def test_a_dicom_file_of_sparse_counts_gets_no_mask(tmp_path):
    save_series(tmp_path, np.stack([SPARSE, SPARSE[::-1]]).astype(np.int16), RescaleIntercept=0)
    assert gw.io.read(tmp_path).mask is None


def test_padding_with_a_few_specks_is_still_padding():
    x = np.where(scene((120, 130)) > 30, noisy_scene((120, 130)), 0)
    x[10:110:9, 10] = 60 + noise(12, 20)
    assert gw.estimate_noise(x).padding == (0,)


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [("i2", -1), ("i4", -2), ("f4", -1), ("u2", 2**16 - 1), ("i2", 2**15 - 1), ("u4", 2**32 - 1), ("u1", 255)],
)
def test_marks_are_treated_as_a_mask_would_have_them(dtype, mark):
    x = np.where(MARKED, mark, COUNTS).astype(dtype)
    result = gw.denoise(x)
    np.testing.assert_array_equal(result[MARKED], x[MARKED])
    assert_close(result[~MARKED], gw.denoise(x, mask=~MARKED)[~MARKED], 1e-6)


def test_every_backend_finds_marks_and_counts(backend):
    for x in (np.where(MARKED, -1, COUNTS)[30:70, 50:90], SPARSE[:48, :48]):
        assert_close(backend.get(gw.denoise(backend.put(x.astype("f4")))), gw.denoise(x.astype("f4")), 1e-3)


def test_the_named_methods_keep_their_valid_region():
    x = np.where(MARKED, -1, COUNTS)
    assert np.mean(gw.denoise(x, "bayes")[MARKED] == -1) < 0.01


def test_minus_one_is_ordinary_in_ct_and_in_the_tail_of_noise():
    ct = np.rint(ct_scene((96, 96)) - 30)
    tail = np.rint(scene((96, 96)).clip(0) / 10 + noise((96, 96), 0.6)).clip(-1)
    for x in (ct, tail):
        assert (x == -1).sum() > 20 and not (gw.denoise(x)[x == -1] == -1).any()


def test_saturated_highlights_are_no_marks():
    x = (noisy_scene((96, 96)) * 2 + 60).clip(0, 255).astype(np.uint8)
    assert np.mean(gw.denoise(x)[x == 255] == 255) < 0.1
