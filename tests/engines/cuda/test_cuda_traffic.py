"""What crosses the bus, and what stays on the device, counted on the simulator."""

from functools import partial

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._pieces import runner, uploads
from tests.support import assert_close, blurred_noise, noise, noisy_scene, scene

pytestmark = pytest.mark.gpusim
SHAPE = (8, 96, 128)


def ct_slices(count, side=128):
    """In Hounsfield units, with padding, and noise that is correlated and uneven."""
    body = np.where(np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]) < 0.7, scene((side, side)), -1000)
    x = body + blurred_noise((count, side, side), 15) * np.linspace(0.5, 2, side)
    x[:, :12, :12] = -3024
    return x.round().astype(np.int16)


def bus_counts(*arguments, **options):
    from tests.gpusim import traffic

    return traffic.bus_counts(*arguments, **options)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "i4", "f4"])
@pytest.mark.parametrize("options", [{}, {"axes": (1, 2)}, {"method": "bayes"}], ids=str)
def test_each_sample_goes_up_once_as_stored_and_comes_down_once(gpusim, dtype, options):
    x = (noisy_scene(SHAPE) + 100).clip(1, 254).astype(dtype)
    expected = gw.denoise(x, device="cpu", **options)
    counts = bus_counts(gw.denoise, x, **options)
    assert x.nbytes <= counts.upload_bytes < x.nbytes + 0.15 * x.size
    assert expected.nbytes <= counts.download_bytes < 1.1 * expected.nbytes
    assert_close(gw.denoise(x, device="cuda", **options), expected, 1e-5)


@pytest.mark.xfail(strict=True, reason="the host judges their tables and patches, which must cross the bus too")
@pytest.mark.parametrize("name", ["stripes", "rings, about a given centre", "spikes"])
def test_the_removers_send_little_but_the_samples(gpusim, name):
    from tests.gpusim import count, traffic

    x = count.noisy_ellipsoids((3, 256, 256))
    counts = bus_counts(traffic.CALLS[name], x)
    assert max(counts.upload_bytes, counts.download_bytes) < 1.1 * x.nbytes


def test_tiles_that_are_visited_often_are_uploaded_once(gpusim, tiled, monkeypatch):
    monkeypatch.setattr(uploads, "_MOST_AT_ONCE", 9000)
    x = noisy_scene((200, 300)).astype(np.int16)
    counts = bus_counts(partial(tiled, method="bayes", level=2), x)
    assert counts.upload_bytes < 1.1 * x.nbytes
    assert_close(tiled(x, "bayes", level=2, device="cuda"), gw.denoise(x, "bayes", level=2, device="cpu"), 1e-5)


def test_data_too_large_to_stay_go_up_group_by_group(gpusim, monkeypatch):
    monkeypatch.setattr(runner, "_SHARE_FOR_UPLOAD", 0)
    x = np.moveaxis(noisy_scene(SHAPE), 0, 1).astype(np.int16)
    options = {"axes": (0, 2), "mask": np.broadcast_to(scene(SHAPE[1:])[:, None] > -20, x.shape), "max_memory": "8MB"}
    counts = bus_counts(gw.denoise, x, **options)
    assert counts.launches["subtract_where_valid"] > 1 and counts.upload_bytes < 1.1 * (x.nbytes + x.size)
    assert_close(gw.denoise(x, device="cuda", **options), gw.denoise(x, device="cpu", **options), 1e-5)


def test_a_device_too_full_for_the_upload_is_tried_without_it(gpusim, monkeypatch):
    upload = uploads.Uploaded.of
    failures = [MemoryError()]

    def failing_once(*arguments):
        if failures:
            raise failures.pop()
        return upload(*arguments)

    monkeypatch.setattr(uploads.Uploaded, "of", failing_once)
    x = noisy_scene((40, 50))
    with gpusim.counting() as counts:
        assert_close(gw.denoise(x, device="cuda"), gw.denoise(x, device="cpu"), 1e-5)
    assert counts.launches and not failures


def test_on_ct_slices_the_noise_is_measured_once_for_all(gpusim, cupy):
    found = []
    for x in (ct_slices(2), ct_slices(7)):
        with gpusim.counting() as counts:
            result = gw.denoise(cupy.asarray(x), axes=(1, 2))
        assert counts.launches["describe_blocks"] == 1 and counts.download_bytes < 0.6 * x.size
        assert np.abs(result.get() - gw.denoise(x, axes=(1, 2), device="cpu")).max() < 0.01
        found.append((counts.launches, counts.waits))
    assert found[0] == found[1]


def test_ct_slices_too_many_to_survey_at_once_go_in_smaller_groups(gpusim, cupy):
    x = ct_slices(24, side=96)
    on_device = cupy.asarray(x)
    with gpusim.memory_limit(3_000_000):
        result = gw.denoise(on_device, axes=(1, 2))
    assert np.abs(result.get() - gw.denoise(x, axes=(1, 2), device="cpu")).max() < 0.01


def shrunk(x):
    return gw.waverec2(gw.shrink(gw.wavedec2(x, "sym4", level=2), "bayes", wavelet="sym4"), "sym4")


@pytest.mark.parametrize(
    "call",
    [
        partial(gw.denoise, preserve=2),
        partial(gw.denoise, noise="poisson"),
        partial(gw.denoise, noise="rician"),
        lambda x: gw.denoise(x, noise=gw.estimate_noise(x)),
        lambda x: gw.denoise(x, sigma=x * 0.01 + 5),
        partial(gw.denoise, method="best"),
        partial(gw.denoise, series_axis=0),
        shrunk,
        partial(gw.remove_stripes, axis=1, axes=(1, 2)),
        partial(gw.remove_spikes, axes=(1, 2)),
    ],
    ids=["preserve", "poisson", "rician", "model", "map", "best", "series", "shrink", "stripes", "spikes"],
)
def test_data_on_the_device_stay_there(gpusim, cupy, call):
    x = (scene((400, 96)) + 300 + noise((4, 400, 96), 10)).astype(np.float32)
    with gpusim.counting() as counts:
        result = call(cupy.asarray(x))
    assert counts.download_bytes < x.nbytes / 2
    assert np.abs(result.get() - call(x)).mean() < 1e-3


def test_rings_fetch_their_tables_and_not_the_slices(gpusim, cupy):
    radius = np.hypot(*np.mgrid[-384:384, -384:384])
    x = (noise(radius.shape, 10) + 30 * (np.abs(radius - 200) < 1)).astype(np.float32)
    with gpusim.counting() as counts:
        result = gw.remove_rings(cupy.asarray(x), center=(384, 384))
    assert counts.download_bytes < x.nbytes / 2
    assert np.abs(result.get() - gw.remove_rings(x, center=(384, 384), device="cpu")).mean() < 1e-3


@pytest.mark.parametrize("method", ["auto", "best"])
@pytest.mark.parametrize("shape", [(3000,), (64, 80), (12, 32, 40)], ids=str)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.int32])
def test_doubles_take_the_float32_kernels_of_the_trained_methods(gpusim, cupy, method, shape, dtype):
    x = (noisy_scene(shape) + 1j * noise(shape, 10, 3) if dtype is np.complex128 else noisy_scene(shape)).astype(dtype)
    with gpusim.counting() as counts:
        result = gw.denoise(cupy.asarray(x), method)
    assert result.dtype == np.result_type(dtype, np.float64)
    assert counts.total.float64_operations < 0.01 * counts.total.float32_operations
