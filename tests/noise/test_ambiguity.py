"""When the noise cannot be told from the structure, nothing is removed, and there is one warning."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import gpuwave as gw
from benchmarks import false_alarms
from tests.support import assert_close, blurred_noise, data_path, gain, mse, need_module, noise, noisy_scene


def field(shape, width=1.2):
    """A smooth random structure, which is the very image of correlated noise."""
    smooth = ndimage.gaussian_filter(noise(shape), width)
    return smooth / smooth.std()


def warnings_of(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return call(), [warning.category for warning in said]


@pytest.mark.parametrize("shape", [(3000,), (128, 128), (24, 48, 48)], ids=str)
@pytest.mark.parametrize("kind", ["field", "atoms", "pores"])
def test_dense_structure_with_little_noise_is_kept(shape, kind):
    atoms = ndimage.gaussian_filter(1.0 * (noise(shape) > 1.9), 1.0)
    pores = ndimage.gaussian_filter(1.0 * (field(shape, 1.5) > 0), 0.7)
    clean = {"field": field(shape), "atoms": atoms / atoms.std(), "pores": pores / pores.std()}[kind]
    result, said = warnings_of(lambda: gw.denoise(clean + noise(shape, 0.01, seed=1)))
    assert said in ([], [gw.AmbiguousNoiseWarning]) and mse(result, clean) < 0.05**2


def test_the_warning_names_the_remedies_and_they_work():
    x = blurred_noise((128, 128), 10)
    with pytest.warns(gw.AmbiguousNoiseWarning, match="noise cannot be told from the structure.*sigma.*white") as said:
        np.testing.assert_array_equal(gw.denoise(x), x)
    assert [warning.filename for warning in said] == [__file__]
    assert gw.denoise(x, noise=gw.estimate_noise(x)).std() < 4
    assert 0 < mse(gw.denoise(x, sigma=0.5), x) < 0.5**2
    assert mse(gw.denoise(x, noise="white"), x) < 2**2


def test_every_backend_warns(backend):
    x = blurred_noise((64, 64), 10)
    with pytest.warns(gw.AmbiguousNoiseWarning):
        np.testing.assert_array_equal(backend.get(gw.denoise(backend.put(x))), x)


def test_tiles_groups_and_dask_warn_once_and_agree(tiled):
    x, da = blurred_noise((4, 400, 400), 10), need_module("dask.array")
    calls = [
        lambda: tiled(x, "auto", axes=(1, 2)),
        lambda: gw.denoise(x, "bayes", noise="auto", axes=(1, 2)),
        lambda: gw.denoise(da.from_array(x, (1, 90, 90)), axes=(1, 2)).compute(),
        lambda: gw.denoise(da.from_array(x, (1, -1, -1)), axes=(1, 2)).compute(scheduler="sync"),
        lambda: gw.denoise(da.from_array(x, -1)).compute(),
    ]
    for call in calls:
        result, said = warnings_of(call)
        assert said == [gw.AmbiguousNoiseWarning]
        np.testing.assert_array_equal(result, x)


def test_only_the_items_in_doubt_are_left():
    x = np.stack([noisy_scene((96, 96)), blurred_noise((96, 96), 10)])
    with pytest.warns(gw.AmbiguousNoiseWarning, match="in some of"):
        result = gw.denoise(x, axes=(1, 2))
    assert_close(result, [gw.denoise(x[0]), x[1]], 1e-12)


def test_compressing_keeps_what_may_be_structure():
    x = blurred_noise((96, 96), 10)
    with pytest.warns(gw.AmbiguousNoiseWarning):
        assert mse(gw.decompress(gw.compress(x)), x) < 0.1


def test_heavy_white_noise_is_no_reason_to_doubt():
    clean = field((200, 200), 12)
    x = clean + noise(clean.shape, 5, seed=1)
    assert gain(gw.denoise(x), x, clean) > 15


@pytest.mark.slow
@pytest.mark.parametrize("inputs", false_alarms.SETS.values(), ids=false_alarms.SETS)
def test_false_alarms_are_rare(inputs):
    alarms, count = false_alarms.count(inputs(data_path("")))
    assert alarms < 0.03 * count
