"""`max_memory` bounds what the system sees, with the buffers of stores and the holes in the heap."""

import sys

import numpy as np
import pytest
import zarr

import gpuwave as gw
from tests.support import assert_close, noisy_scene, run_python

GROWTH = """
import sys, numpy as np, zarr, gpuwave as gw

def status(name):
    return next(1024 * int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(name))

method, budget = sys.argv[1], int(sys.argv[2])
data = zarr.open("in.zarr")
out = zarr.create_array("out.zarr", shape=data.shape, dtype="f4", chunks=data.chunks)
gw.denoise(np.random.default_rng(0).random((20, 64, 64), "f4"), method)  # loads the libraries and the kernels
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")  # resets the peak
before = status("VmRSS")
gw.denoise(data, method, out=out, max_memory=budget)
print(status("VmHWM") - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("method", "shape", "chunks", "budget"),
    [
        ("auto", (200, 1024, 1024), (64, 128, 128), 500e6),
        ("auto", (200, 512, 512), (64, 128, 128), 200e6),
        ("auto", (200, 512, 512), (100, 192, 256), 500e6),
        ("bayes", (200, 512, 512), (64, 128, 128), 500e6),
    ],
    ids=str,
)
def test_the_process_grows_by_no_more_than_the_budget(tmp_path, method, shape, chunks, budget):
    data = zarr.create_array(tmp_path / "in.zarr", shape=shape, dtype="f4", chunks=chunks)
    random = np.random.default_rng(0)
    for start in range(0, shape[1], chunks[1]):
        window = np.s_[:, start : start + chunks[1]]
        data[window] = 100 + 10 * random.standard_normal(data[window].shape, "f4")
    growth = int(run_python(GROWTH, method, int(budget), cwd=tmp_path).stdout)
    assert budget / 10 < growth <= budget
    assert zarr.open(tmp_path / "out.zarr")[-20:, -100:, -100:].std() < 3


class Counting:
    """A store of large chunks that notes the most that one window touches."""

    chunks = 400, 450

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.most = values, values.shape, values.dtype, 0

    def _note(self, window):
        counts = [
            (span.stop - 1) // side - span.start // side + 1 for span, side in zip(window, self.chunks, strict=True)
        ]
        self.most = max(self.most, np.prod(counts))

    def __getitem__(self, window):
        self._note(window)
        return self.values[window]

    def __setitem__(self, window, values):
        self._note(window)
        self.values[window] = values


@pytest.mark.parametrize("strength", [0, 1])
def test_large_chunks_are_read_and_written_a_few_at_a_time(strength):
    x = noisy_scene((1500, 1700)).astype(np.float32)
    data, out = Counting(x), Counting(np.empty_like(x))
    assert gw.denoise(data, strength=strength, out=out, max_memory="40MB") is out
    assert data.most == 2 and out.most in (1, 2)
    assert_close(out.values, gw.denoise(x, strength=strength), 1e-7)
