"""What calls ask of the GPU, counted on the simulator."""

import subprocess
import sys

import numpy as np
import pytest

import gpuwave as gw
from gpuwave._engines.cpu import traces
from tests.support import NAMED_METHODS, ROOT, blurred_noise, noisy_scene, scene

pytestmark = pytest.mark.gpusim

# Instructions and bytes for each voxel, without the noise network; then launches, uploads and waits.
CEILINGS = {
    "image": (8500, 600, 30, 15, 5),
    "volume": (8500, 700, 40, 15, 6),
    "thin": (11_000, 900, 40, 15, 5),
    "bayes": (4000, 1100, 60, 15, 5),
    "swtn": (900, 400, 6, 0, 0),
    "wavedecn": (150, 60, 9, 0, 0),
}


def instructions_and_bytes(work):
    return np.array([work.instructions, work.global_load_bytes + work.global_store_bytes])


@pytest.mark.parametrize("name", CEILINGS)
def test_counts(gpusim, cupy, name):
    from tests.gpusim import count

    case = next(case for case in count.CASES if case.name == name)
    result = count.measure(case)
    counts, work = result.counts, result.counts.total
    per_voxel = instructions_and_bytes(work - counts.kernels.get("run_trace", gpusim.Work())) / case.voxels
    found = np.array([*per_voxel, work.launches, counts.uploads, counts.waits])
    assert (found <= CEILINGS[name]).all(), found
    assert not work.local_accesses and not counts.library_calls and result.difference_from_cpu < 1e-3


SMALL = pytest.mark.xfail(strict=True, reason="the work on each item as a whole weighs more on small slices")


@pytest.mark.parametrize("shape", [(256, 256), (64, 64, 64), pytest.param((24, 128, 128), marks=SMALL)], ids=str)
def test_the_noise_network_runs_on_the_device_and_adds_under_a_tenth(gpusim, cupy, monkeypatch, shape):
    from tests.gpusim.count import noisy_ellipsoids

    monkeypatch.delattr(traces, "run_traced")  # the CPU's
    with gpusim.counting() as counts:
        gw.denoise(cupy.asarray(noisy_ellipsoids(shape)))
    network = counts.kernels["run_trace"]
    assert (instructions_and_bytes(network) < 0.1 * instructions_and_bytes(counts.total - network)).all()


# Each lies a tenth or so above the count, and none above 250.
LAUNCHES = {
    "bayes": 100,
    "sure": 135,
    "visu": 80,
    "abe": 80,
    "context": 190,
    "feature": 125,
    "mdl": 135,
    "birge-massart": 200,
    "vc": 135,
    "laplace-mdl": 250,
    "saito": 135,
    "mixture": 250,
}


@pytest.mark.parametrize("method", NAMED_METHODS)
def test_every_named_method_is_on_the_fast_path(gpusim, cupy, method):
    from tests.gpusim.count import METHOD_SHAPE, noisy_ellipsoids

    x = cupy.asarray(noisy_ellipsoids(METHOD_SHAPE))
    with gpusim.counting() as counts:
        gw.denoise(x, method)
    work = counts.total
    assert work.launches <= LAUNCHES[method] and counts.waits <= 2
    assert work.global_load_bytes + work.global_store_bytes <= 7000 * x.size
    assert counts.peak_device_bytes <= 300 * x.size
    assert not [name for name in counts.library_calls if "sort" in name]


@pytest.mark.filterwarnings("ignore:.*uses no noise level")
@pytest.mark.parametrize("method", NAMED_METHODS)
def test_an_uneven_noise_model_adds_at_most_three_launches_a_band(gpusim, cupy, method):
    from tests.gpusim.count import METHOD_SHAPE

    x = scene(METHOD_SHAPE) + blurred_noise(METHOD_SHAPE, 10) * np.linspace(0.5, 2, METHOD_SHAPE[-1])
    with gpusim.counting() as counts:
        gw.denoise(cupy.asarray(x, np.float32), method, noise="auto")
    assert counts.total.launches <= LAUNCHES[method] + 3 * 20


def test_a_users_elementwise_function_is_one_launch(gpusim, cupy):
    class Wiener(gw.methods.Method):
        def removed(self, band, measured):
            return band.pointwise(
                lambda y, sigma: y * sigma**2 / band.xp.maximum(y * y, sigma**2), band.values, band.sigma
            )

    x = noisy_scene((32, 32))
    with gpusim.counting() as counts:
        result = gw.denoise(cupy.asarray(x), Wiener(), level=2)
    assert counts.launches["pointwise"] == 6
    np.testing.assert_allclose(result.get(), gw.denoise(x, Wiener(), level=2), atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "bayes", "wavedecn"])
def test_accesses_are_coalesced_and_free_of_bank_conflicts(gpusim, cupy, method):
    """A row that starts within a sector takes five for a warp, where four would do."""
    from tests.gpusim.count import Case

    x = cupy.asarray(noisy_scene((64, 256)), np.float32)
    with gpusim.counting(patterns=True) as counts:
        Case(method, x.shape, method).run(x)
    work = counts.total
    assert work.sectors < 1.3 * work.least_sectors and work.bank_cycles < 1.02 * work.least_bank_cycles


@pytest.mark.parametrize("method", ["auto", "bayes", "sure", "mdl"])
def test_the_order_of_blocks_and_threads_changes_no_bit(gpusim, method):
    x = noisy_scene((6, 40, 70)).astype(np.float32)
    with gpusim.reversed_order():
        backwards = gw.denoise(x, method, device="cuda")
    np.testing.assert_array_equal(backwards, gw.denoise(x, method, device="cuda"))


@pytest.mark.parametrize("case", ["image", "thin", "scan", *NAMED_METHODS])
def test_a_first_call_compiles_few_kernels(gpusim, case):
    assert 5 < kernels_compiled(case) <= (20 if case in ("image", "thin", "scan", "bayes") else 50)


def kernels_compiled(case):
    script = """import sys, numpy as np, gpuwave as gw
from tests import gpusim, support
shape = (64, 64) if sys.argv[1] == "image" else (16, 64, 64)
x = support.noisy_scene(shape).astype("f4")
if sys.argv[1] == "scan":
    x = (support.scene(shape) + support.blurred_noise(shape, 10) * np.linspace(0.5, 2, 64)).astype("i2")
    x[:, :9, :9] = -3024
with gpusim.counting() as counts:
    gw.denoise(x, sys.argv[1] if sys.argv[1] in support.NAMED_METHODS else "auto", device="cuda")
print(counts.compilations)"""
    result = subprocess.run([sys.executable, "-c", script, case], capture_output=True, text=True, check=True, cwd=ROOT)
    return int(result.stdout)
