"""Every method on CuPy against NumPy, at its default wavelet and level."""

import numpy as np
import pytest

import gpuwave as gw
from tests.support import ALL_METHODS, NAMED_METHODS, assert_agree, blurred_noise, noisy_scene, scene

pytestmark = pytest.mark.cuda

PENALISED = gw.methods.BirgeMassart(6.25, penalised=True)


def assert_same_on_both(cupy, x, method, **options):
    result = gw.denoise(cupy.asarray(x), method, **options)
    assert isinstance(result, cupy.ndarray) and result.dtype == x.dtype
    expected = gw.denoise(x, method, device="cpu", **options)
    assert np.nanmean(np.abs(expected - x)) > 0.5
    assert_agree(np.nan_to_num(result.get()), np.nan_to_num(expected), 10, 1e-5)


@pytest.mark.core
@pytest.mark.parametrize("method", ALL_METHODS)
def test_on_an_image(cupy, method):
    assert_same_on_both(cupy, noisy_scene((72, 80)).astype(np.float32), method)


@pytest.mark.parametrize("method", [*NAMED_METHODS, PENALISED], ids=str)
def test_on_a_volume(cupy, method):
    assert_same_on_both(cupy, noisy_scene((16, 24, 40)).astype(np.float32), method)


@pytest.mark.parametrize("method", [*NAMED_METHODS, PENALISED], ids=str)
def test_on_decimated_signals_in_double_precision(cupy, method):
    assert_same_on_both(cupy, noisy_scene((2, 9000)), method, axes=[1], translation_invariant=False)


@pytest.mark.filterwarnings("ignore:.*uses no noise level")
@pytest.mark.parametrize("method", [*NAMED_METHODS, PENALISED], ids=str)
def test_with_the_noise_model_of_a_scan(cupy, method):
    x = (scene((96, 96)) + blurred_noise((96, 96), 10) * np.linspace(0.5, 2, 96)).astype(np.float32)
    x[:20, :20], x[50, 50] = -1000, np.nan
    assert_same_on_both(cupy, x, method, noise="auto")
