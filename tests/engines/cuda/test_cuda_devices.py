"""Choosing a device, staying on it, and giving way when it is full or broken."""

import subprocess
import sys

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._engines import devices, engine_for, gpus
from gpuwave._engines.cuda import engine as cuda
from tests.support import ALL_METHODS, assert_close, blurred_noise, need_module, noisy_scene, scene


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(devices, "SMALLEST_FOR_GPU", 0)


def checked(cupy):
    """The counters, from after the device's first-use check."""
    gpus.verdict(0)
    cupy.state.syncs = cupy.state.fetched = 0
    cupy.state.launches.clear()
    return cupy.state


def test_the_stand_in_is_strict(cupy):
    x = cupy.asarray(np.ones(3))
    for misuse in (np.asarray, lambda x: x + np.ones(3), lambda x: cupy.take(x, x, mode="wrap"), list):
        with pytest.raises(TypeError):
            misuse(x)
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="device 0"):
        x + 1
    assert bool(x[0]) and cupy.state.syncs == 1


def test_host_data_go_to_the_gpu_and_come_back(cupy, any_size):
    x = noisy_scene((20, 31)).astype(">f4")
    state, result = checked(cupy), gw.denoise(x, "bayes")
    assert type(result) is np.ndarray and state.launches
    assert_close(result, gw.denoise(x, "bayes", device="cpu"), 1e-5)


def test_small_inputs_stay_on_the_cpu_unless_asked(cupy):
    state = checked(cupy)
    gw.denoise(noisy_scene((16, 16)), "visu")
    assert not state.launches
    gw.denoise(noisy_scene((16, 16)), "visu", device="cuda")
    assert state.launches


@pytest.mark.parametrize("method", ALL_METHODS)
def test_synchronisations_are_few_and_do_not_grow_with_slices(cupy, method):
    counts = []
    for slices in (1, 3):
        x = scene((slices, 32, 48)) + blurred_noise((slices, 32, 48), 10)
        x[:, :5, :5] = -1000
        state = checked(cupy)
        gw.denoise(cupy.asarray(x.astype(np.float32)), method, axes=(1, 2))
        counts.append((state.syncs, len(state.launches)))
        assert state.fetched < x.nbytes / 4
    assert counts[0] == counts[1] and counts[0][0] <= 12


def test_arrays_are_computed_on_their_own_device(cupy):
    with cupy.cuda.Device(1):
        x = cupy.asarray(noisy_scene((12, 17)))
    results = [
        gw.denoise(x, "bayes"),
        gw.denoise(x, strength=0),
        gw.threshold(x, 1.0),
        gw.waverecn(gw.wavedecn(x, "db2", "smooth", 1), "db2"),
        gw.iswtn(gw.swtn(x, "haar", 1), "haar"),
        gw.cycle_spin(lambda y: y, x, 2),
    ]
    assert [result.device.id for result in results] == [1] * 6 and cupy.state.device == 0
    assert gw.estimate_sigma(x) > 0 and gw.estimate_noise(x).sigma > 0
    for device in ("cpu", "cuda:0"):
        with pytest.raises(ValueError, match=r"where the data live \(cuda:1\)"):
            gw.denoise(x, device=device)


def test_blocks_loop_when_the_grid_is_too_small(cupy, monkeypatch):
    monkeypatch.setattr(cuda, "_MOST_BLOCKS", 2)
    x = noisy_scene((24, 40))
    assert_close(gw.denoise(x, device="cuda"), gw.denoise(x, device="cpu"), 1e-10)


def crash(*launch):
    raise RuntimeError("nvrtc is missing")


@pytest.mark.parametrize(("fault", "reason"), [(crash, "nvrtc is missing"), (lambda *launch: None, "split differs")])
def test_broken_kernels_warn_once_and_fall_back_to_plain_cupy(cupy, any_size, fault, reason):
    cupy.state.sabotage, x = fault, noisy_scene((16, 20))
    with pytest.warns(RuntimeWarning, match=f"{reason}.*plain CuPy"):
        result = gw.denoise(x, "bayes")
    assert_close(result, gw.denoise(x, "bayes", device="cpu"), 1e-10)
    assert devices.engine_on("auto", x, None).name == engine_for(cupy.asarray(x)).name == "cuda (portable)"


def test_a_device_that_fails_every_check_is_left_for_the_cpu(cupy, any_size):
    cupy.state.sabotage, cupy.state.without, x = crash, ("__matmul__",), noisy_scene((16, 20))
    with pytest.warns(RuntimeWarning, match="the CPU"):
        assert devices.engine_on("auto", x, None).name == "cpu"
    with pytest.raises(ValueError, match=r"fails its check.*nvrtc is missing"):
        gw.denoise(x, device="cuda")


@pytest.mark.parametrize(("count", "device", "reason"), [(0, "cuda", "no device"), (2, "cuda:2", "numbered 0 to 1")])
def test_a_missing_device_is_named(cupy, count, device, reason):
    cupy.state.devices = count
    with pytest.raises(ValueError, match=reason):
        gw.denoise(np.ones(9), device=device)


@pytest.mark.parametrize(("limit", "ends_on_gpu"), [(2_000_000, True), (20_000, False)])
def test_running_out_of_memory_leads_to_smaller_tiles_then_the_cpu(cupy, monkeypatch, limit, ends_on_gpu):
    from gpuwave._noise import mosaic

    monkeypatch.setattr(mosaic, "_WHOLE_PLANE", 1 << 12)
    mosaic.mosaic_for.cache_clear()
    x, options = noisy_scene((401, 403)).astype(np.float32), {"wavelet": "haar", "level": 2, "sigma": 10}
    state = checked(cupy)
    state.limit = limit
    result = gw.denoise(x, "abe", device="cuda", **options)
    assert_close(result, gw.denoise(x, "abe", device="cpu", **options), 1e-5)
    assert (state.fetched >= x.nbytes) == ends_on_gpu
    mosaic.mosaic_for.cache_clear()


def test_a_device_array_that_does_not_fit_raises_and_is_unharmed(cupy):
    x = noisy_scene((40, 40))
    on_device, checked(cupy).limit = cupy.asarray(x), 30_000
    with pytest.raises(MemoryError):
        gw.denoise(on_device, "bayes")
    np.testing.assert_array_equal(cupy.asnumpy(on_device), x)


@pytest.mark.parametrize(
    ("setup", "reason"), [("import cupy", "CUDA driver"), ("sys.modules['cupy'] = None", "not installed")]
)
def test_without_a_driver_auto_is_silent_and_cuda_says_why(setup, reason):
    need_module("cupy")
    script = f"""import os, sys; os.environ["CUDA_VISIBLE_DEVICES"] = ""; {setup}
import numpy as np, gpuwave as gw
print(gw.denoise(np.ones((400, 400)), "visu").mean())
gw.denoise(np.ones(9), device="cuda")"""
    result = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, text=True)
    assert result.stdout == "1.0\n"
    assert result.stderr.splitlines()[-1].startswith("ValueError: device 'cuda'") and reason in result.stderr
