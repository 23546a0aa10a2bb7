"""Sharing a GPU with PyTorch and JAX. Neither reaches the simulator, so stand-ins wrap CuPy's arrays."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._engines import bridge, gpus
from tests.support import ROOT, assert_close, need_module, noisy_scene, run_python

PICTURE = noisy_scene((70, 90)).astype(np.float32)


class Foreign:
    """An array of another library."""

    def __init__(self, array):
        self.array = array
        self.device = array.device.id


@pytest.fixture
def foreign_library(gpusim, monkeypatch):
    library = SimpleNamespace(
        can_lend=lambda x: True,
        lend=lambda x: x.array,
        take=lambda arrays, like: list(map(Foreign, arrays)),
        on_stream_of=lambda x: gpus.on_stream(x.device, 0),
    )
    if "torch" not in sys.modules:  # The bridge is open only once such a library has been imported.
        monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(Tensor=type("Tensor", (), {})))
    monkeypatch.setattr(bridge, "library_of", lambda x: library if isinstance(x, Foreign) else None)


@pytest.mark.gpusim
@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize("call", [gw.denoise, gw.estimate_noise, lambda x: gw.swt2(x, "db2", 1), gw.remove_spikes])
def test_the_pool_keeps_nothing_after_a_call_on_another_librarys_array(cupy, foreign_library, call, device):
    pool = cupy.get_default_memory_pool()
    with cupy.cuda.Device(device):
        pool.free_all_blocks()
        x = Foreign(cupy.asarray(PICTURE))
        before = pool.total_bytes()
    result = call(x)
    with cupy.cuda.Device(device):
        assert pool.total_bytes() <= before
    if call is gw.denoise:
        assert result.device == device
        assert_close(result.array.get(), gw.denoise(PICTURE, device="cpu"), 1e-5)


def on_simulator(library, script):
    """The simulator takes over CuPy for good, so the script gets a process of its own."""
    need_module(library)
    run_python(f"import tests.gpusim, cupy, {library}\nfrom types import SimpleNamespace\n{script}", cwd=ROOT)


@pytest.mark.libraries
def test_a_tensors_stream_needs_no_stream_protocol():
    """PyTorch's streams have it only from 2.10 on."""
    script = """from gpuwave._engines.foreign import tensors
with cupy.cuda.Device(1):
    stream = cupy.cuda.Stream(non_blocking=True)
tensor = SimpleNamespace(is_cuda=True, device=torch.device("cuda", 1))
torch.cuda.current_stream = {tensor.device: SimpleNamespace(cuda_stream=stream.ptr)}.get
with tensors.on_stream_of(tensor):
    assert (cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr) == (1, stream.ptr)
assert (cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr) == (0, 0)"""
    on_simulator("torch", script)


@pytest.mark.libraries
def test_jax_is_served_on_the_arrays_own_device_and_takes_views():
    script = """import numpy as np
from gpuwave._engines.foreign import jax_arrays
on_gpu = SimpleNamespace(device=SimpleNamespace(platform="gpu", local_hardware_id=1))
with jax_arrays.on_stream_of(on_gpu):
    assert cupy.cuda.runtime.getDevice() == 1
view = np.arange(99, dtype="f4").reshape(9, 11)[3:7, 5:9]
np.testing.assert_array_equal(*jax_arrays.take([view], on_gpu), view)"""
    on_simulator("jax", script)
