"""Check the simulator against NumPy, with a tiny kernel for each feature: python -m tests.gpusim.selftest

It is also a file that pytest can run.
"""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from cupy_backends.cuda.api.driver import CUDADriverError
from cupy_backends.cuda.api.runtime import CUDARuntimeError
from numpy.testing import assert_allclose, assert_array_equal

from tests import gpusim

THREADS = 64
X = np.random.default_rng(0).uniform(-4, 4, THREADS).astype(np.float32)
WARPS = X.reshape(-1, 32)


def source(body: str, before: str = "", parameters: str = "", bounds: str = "") -> str:
    return f"""{before}
    extern "C" __global__ void {bounds} tiny(const float* __restrict__ x, float* out {parameters}) {{
        const int i = threadIdx.x;
        {body}
    }}"""


def kernel(body: str, **parts: str) -> cupy.RawKernel:
    return cupy.RawKernel(source(body, **parts), "tiny")


def run(tiny: Any, *extra: Any, rows: int = 1, grid: tuple = (1,), block: tuple = (THREADS,), shared: int = 0) -> Any:
    """What the kernel writes, given `X`, as one or more rows of its length."""
    out = cupy.zeros((rows, THREADS), np.float32)
    tiny(grid, block, (cupy.asarray(X), out, *extra), shared_mem=shared)
    return out.get().squeeze()


@contextmanager
def raises(kind: type[Exception], text: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        assert text in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__} was raised")


def test_static_shared_memory() -> None:
    body = "__shared__ float s[{0}]; s[{0} - 1 - i] = x[i]; __syncthreads(); out[i] = s[{0} - 64 + i];"
    assert_array_equal(run(kernel(body.format(12288))), X[::-1])
    with raises(CUDADriverError, "static shared memory"):
        run(kernel(body.format(12289)))


def test_dynamic_shared_memory_up_to_64_kb() -> None:
    tiny = kernel("""
        __shared__ float fixed[64]; extern __shared__ float more[];
        fixed[i] = x[i]; more[i] = 2 * x[i]; more[16256 + i] = 4 * x[i];
        __syncthreads();
        out[i] = fixed[63 - i]; out[64 + i] = more[63 - i]; out[128 + i] = more[16319 - i];""")
    size = 65536 - 256
    with raises(CUDADriverError, "max_dynamic_shared_size_bytes"):
        run(tiny, rows=3, shared=size)
    with raises(CUDADriverError, "cannot have"):
        tiny.max_dynamic_shared_size_bytes = size + 1
    tiny.max_dynamic_shared_size_bytes = size
    assert_array_equal(run(tiny, rows=3, shared=size), np.outer([1, 2, 4], X[::-1]))
    with raises(CUDADriverError, "outside shared memory"):
        run(tiny, rows=3, shared=size - 4)


def test_vector_loads_and_stores() -> None:
    body = """
        float4 a = ((const float4*)(x + shift))[i]; ((float4*)out)[i] = make_float4(a.w, a.z, a.y, a.x);
        float2 b = ((const float2*)x)[i + 16]; ((float2*)out)[32 + i] = make_float2(b.y, b.x);"""
    tiny = kernel(body, parameters=", int shift")
    with gpusim.counting() as counts:
        fours, twos = run(tiny, np.int32(0), rows=2, block=(16,))
    assert_array_equal(fours, X.reshape(-1, 4)[:, ::-1].ravel())
    assert_array_equal(twos[:32], X[32:].reshape(-1, 2)[:, ::-1].ravel())
    work = counts.kernels["tiny"]
    assert (work.global_loads, work.global_load_bytes, work.global_stores, work.global_store_bytes) == (32, 384) * 2
    with raises(CUDADriverError, "MISALIGNED"):
        run(tiny, np.int32(1), rows=2, block=(8,))


def test_read_only_loads() -> None:
    assert_array_equal(run(kernel("out[i] = __ldg(x + 63 - i);")), X[::-1])


def test_constant_arrays() -> None:
    before = "__constant__ float fixed[2] = {0.5f, -2}; __constant__ float table[64];"
    module = cupy.RawModule(code=source("out[i] = fixed[i % 2] * table[i];", before))
    cupy.ndarray(X.shape, X.dtype, module.get_global("table")).set(X)
    assert_array_equal(run(module.get_function("tiny")), np.tile([0.5, -2], 32) * X)


def test_structs_and_arrays_by_value() -> None:
    before = "struct Taps { float at[8]; }; struct Mixed { short a; double b; };"
    tiny = kernel("out[i] = taps.at[i % 8] + m.a * m.b;", before=before, parameters=", Taps taps, Mixed m")
    taps = np.array([(X[:8],)], [("at", np.float32, 8)])
    mixed = np.array([(-3, 0.5)], np.dtype([("a", np.int16), ("b", np.float64)], align=True))
    assert_array_equal(run(tiny, taps, mixed), np.tile(X[:8], 8) - 1.5)


def test_warp_shuffles() -> None:
    tiny = kernel("""
        out[i] = __shfl_down_sync(~0u, x[i], 3);
        out[64 + i] = __shfl_up_sync(~0u, x[i], 3);
        out[128 + i] = __shfl_sync(~0u, x[i], 2, 8);
        float v = x[i];
        if (i % 32 < 16) v = __shfl_xor_sync(0xffff, v, 1);
        out[192 + i] = __shfl_xor_sync(~0u, v, 16);""")
    lane = np.arange(32)
    sources = (
        np.where(lane < 29, lane + 3, lane),
        np.where(lane >= 3, lane - 3, lane),
        lane // 8 * 8 + 2,
        np.where(lane < 16, lane ^ 16, lane ^ 17),
    )
    assert_array_equal(run(tiny, rows=4), [WARPS[:, lanes].ravel() for lanes in sources])


def test_votes() -> None:
    tiny = kernel("""
        out[i] = __popc(__ballot_sync(~0u, x[i] > 0));
        out[64 + i] = __syncthreads_count(x[i] > 0);
        out[128 + i] = __any_sync(~0u, i == 3) + 2 * __all_sync(~0u, i != 3);""")
    expected = [np.repeat((WARPS > 0).sum(1), 32), np.full(THREADS, (X > 0).sum()), np.repeat([1, 2], 32)]
    assert_array_equal(run(tiny, rows=3), expected)


def test_atomic_additions() -> None:
    body = """
        __shared__ float sum; __shared__ int count;
        if (i == 0) sum = count = 0;
        __syncthreads();
        atomicAdd(&sum, x[i]); atomicAdd(&count, x[i] > 0); atomicAdd(out, x[i]);
        out[64 + i] = atomicAdd(tickets, 1);
        __syncthreads();
        if (i == 0) out[1] = sum, out[2] = count;"""
    totals, tickets = run(kernel(body, parameters=", int* tickets"), cupy.zeros(1, np.int32), rows=2)
    assert_allclose(totals[:3], [X.sum(), X.sum(), (X > 0).sum()], atol=1e-4)
    assert_array_equal(np.sort(tickets), np.arange(THREADS))


def test_approximate_functions() -> None:
    size = np.abs(X)
    expected = {"ex2": 2**size, "lg2": np.log2(size), "rcp": 1 / size, "rsqrt": size**-0.5, "tanh": np.tanh(size)}
    lines = [
        f'asm("{name}.approx.f32 %0, %1;" : "=f"(out[{64 * row} + i]) : "f"(fabsf(x[i])));'
        for row, name in enumerate(expected)
    ]
    tiny = kernel("\n".join(lines) + "out[320 + i] = __fdividef(3, x[i]);")
    assert_allclose(run(tiny, rows=6), [*expected.values(), 3 / X], rtol=1e-6)


def test_library_functions() -> None:
    tiny = kernel("""
        out[i] = expf(x[i]); out[64 + i] = logf(fabsf(x[i])); out[128 + i] = pow(2.5, (double)x[i]);
        out[192 + i] = sin(1e12 * x[i]); out[256 + i] = roundf(x[i]);""")
    expected = [np.exp(X), np.log(np.abs(X)), 2.5**X, np.sin(1e12 * X.astype(float)), np.round(X)]
    assert_allclose(run(tiny, rows=5), expected, rtol=1e-6)


def test_minimum_and_maximum() -> None:
    tiny = kernel("""
        out[i] = fminf(x[i], x[63 - i]); out[64 + i] = fmaxf(x[i], sqrtf(x[63 - i]));
        out[128 + i] = min(max((int)x[i], -2), 1); out[192 + i] = min((unsigned)(int)x[i], 9u);""")
    roots, whole = np.sqrt(np.where(X < 0, np.nan, X))[::-1], X.astype(np.int32)
    expected = [np.minimum(X, X[::-1]), np.fmax(X, roots), whole.clip(-2, 1), np.minimum(whole.view(np.uint32), 9)]
    assert_array_equal(run(tiny, rows=4), expected)


def test_half_conversions() -> None:
    body = """
        out[i] = __half2float(__float2half(x[i]));
        out[64 + i] = __high2float(__floats2half2_rn(0, x[i]));
        out[128 + i] = __half2float(__float2half_rd(x[i]));"""
    half = X.astype(np.float16)
    down = np.where(half > X, np.nextafter(half, np.float16("-inf")), half)
    assert_array_equal(run(kernel(body, before="#include <cuda_fp16.h>"), rows=3), [half, half, down])


def test_blocks_and_grids_of_several_dimensions() -> None:
    tiny = kernel("""
        int block = (blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
        out[(block * blockDim.y + threadIdx.y) * blockDim.x + i] =
            blockIdx.z * 10000 + blockIdx.y * 1000 + blockIdx.x * 100 + threadIdx.y * 10 + i;""")
    expected = np.tensordot([10000, 1000, 100, 10, 1], np.indices((4, 3, 2, 2, 4)), 1)
    assert_array_equal(run(tiny, rows=3, grid=(2, 3, 4), block=(4, 2)).ravel(), expected.ravel())


def test_launch_bounds() -> None:
    tiny = kernel("out[i] = x[i];", bounds="__launch_bounds__(64, 2)")
    assert_array_equal(run(tiny), X)
    with raises(CUDADriverError, "up to 64 threads"):
        run(tiny, block=(65,))


def test_unknown_ptx_is_named() -> None:
    with raises(CUDADriverError, "'sad.u32' is not supported"):
        run(kernel("out[i] = __usad(i, 5, 0);"))
    with raises(CUDADriverError, "'add.sat.s32' is not supported"):
        run(kernel('int r; asm("add.sat.s32 %0, %1, %1;" : "=r"(r) : "r"(i)); out[i] = r;'))
    with raises(CUDADriverError, "the register %clock"):
        run(kernel("out[i] = clock();"))


def test_cub_and_thrust() -> None:
    whole = np.abs(X).astype(np.int32)
    calls = (
        lambda xp: xp.asarray(X).argmax(),
        lambda xp: xp.asarray(WARPS).min(axis=1),
        lambda xp: xp.asarray(X).cumsum(),
        lambda xp: xp.sort(xp.asarray(WARPS)),
        lambda xp: xp.argsort(xp.asarray(WARPS)),
        lambda xp: xp.lexsort(xp.asarray(np.stack([X, whole]))),
        lambda xp: xp.bincount(xp.asarray(whole)),
        lambda xp: xp.histogram(xp.asarray(X), xp.asarray([-3.0, 0, 1, 3]))[0],
    )
    for call in calls:
        assert_allclose(call(cupy).get(), call(np), atol=1e-4)


def test_counting() -> None:
    tiny = kernel("__shared__ float s[64]; s[i] = x[i]; __syncthreads(); if (i < 10) out[i] = s[i + 1] * s[i + 2] + 1;")
    with gpusim.counting() as both:
        run(tiny)
        with gpusim.counting() as one:
            run(tiny)
    work = one.total
    assert (work.global_loads, work.shared_stores, work.shared_loads, work.float32_operations) == (64, 64, 20, 10)
    assert both.total == work + work
    assert (one.launches, one.uploads, one.waits, one.compilations, both.compilations) == ({"tiny": 1}, 1, 1, 0, 1)
    assert one.peak_device_bytes == 2 * 512  # the pool rounds each array up


def test_memory_limit() -> None:
    with gpusim.memory_limit(1 << 20):
        cupy.empty(1 << 20, np.uint8)
        with raises(MemoryError, "Out of memory"):
            cupy.empty(2 << 20, np.uint8)
    cupy.empty(2 << 20, np.uint8)


def test_failing_calls() -> None:
    tiny = kernel("out[i] = x[i];")
    with gpusim.failing("cuLaunchKernel", 719, after=1, times=1):
        run(tiny)
        with raises(CUDADriverError, "LAUNCH_FAILED"):
            run(tiny)
        run(tiny)
    with gpusim.failing("cudaGetDevice", 3), raises(CUDARuntimeError, "cudaErrorInitializationError"):
        cupy.cuda.runtime.getDevice()
    with raises(ValueError, "cudaMaloc"):
        gpusim.failing("cudaMaloc", 2)


def test_reversed_order() -> None:
    tiny = kernel("__syncthreads(); out[0] = 64 * blockIdx.x + i;")
    assert run(tiny, grid=(2,))[0] == 127
    with gpusim.reversed_order():
        assert run(tiny, grid=(2,))[0] == 0


def test_access_patterns() -> None:
    body = "__shared__ float s[2048]; s[i * {0}] = x[i * {0} % 64]; __syncthreads(); out[i] = s[(63 - i) * {0}];"
    for stride, sectors, cycles in ((1, 16, 4), (2, 24, 8), (32, 12, 128)):
        with gpusim.counting(patterns=True) as counts:
            run(kernel(body.format(stride)))
        work = counts.kernels["tiny"]
        assert (work.sectors, work.bank_cycles, work.least_bank_cycles) == (sectors, cycles, 4)


def test_replay() -> None:
    tiny, results = kernel("out[i] = x[i];"), []
    with gpusim.recorded_downloads() as downloads:
        run(tiny)
    with gpusim.counting() as counts:
        gpusim.host_seconds(lambda: results.append(run(tiny)), downloads, repeats=2)
    assert_array_equal(results, [X, X])
    assert counts.total == gpusim.Work(launches=2)


def main() -> int:
    tests = {name: test for name, test in globals().items() if name.startswith("test_")}
    failures = 0
    for name, test in tests.items():
        try:
            test()
        except Exception:
            failures += 1
            print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
    print(f"{len(tests) - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
