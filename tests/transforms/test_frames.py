import numpy as np
import pytest
import pywt

from gpuwave._engines import Engine
from gpuwave._transforms.band_noise import band_variances
from gpuwave._transforms.filters import as_bank
from gpuwave._transforms.frames import wavelet_frame, wavelet_step
from tests.support import assert_close

ENGINE = Engine(np, "cpu")


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db10", "sym8", "bior3.5"])
def test_undecimated_bands_line_up_with_the_data(wavelet):
    impulse = 1.0 * (np.arange(256) == 128)
    for band in wavelet_step(as_bank(wavelet), 2, True).split(ENGINE, impulse, 0, 0, 2):
        assert abs(np.average(np.arange(256), weights=band**2) - 128) <= 1.5 * 4


@pytest.mark.parametrize("decimated", [False, True])
def test_noise_gains_are_the_norms_of_the_cascaded_filters(decimated):
    frame = wavelet_frame((as_bank("bior3.3"),) * 2, (2, 2), "symmetric", decimated)
    impulse = np.zeros((64, 64))
    impulse[0, 0] = 1
    for level, bands in enumerate(reversed(pywt.swtn(impulse, "bior3.3", 2))):
        expected = np.reshape([np.sum(bands[key] ** 2) for key in ("aa", "ad", "da", "dd")], (1, 2, 2))
        assert_close(band_variances(frame, level, np.ones((1, 1, 1))), expected, 1e-12)
