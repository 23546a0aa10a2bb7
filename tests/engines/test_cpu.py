"""What only the CPU engine has: long lines, traces, threads and recycled memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuwave._engines import Engine, Stencil
from gpuwave._engines.cpu.buffers import BufferPool
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.cpu.threads import share
from tests.support import assert_close, noise, run_python


@pytest.mark.parametrize(("shape", "axis"), [((400_001,), 0), ((70, 5003), 0), ((70, 5003), 1)])
@pytest.mark.parametrize("step", [1, 2])
def test_threads_and_stretches_leave_no_seams(shape, axis, step):
    x, taps = noise(shape), noise((2, step, 6))
    split, merge = Stencil(taps[:, :1], (-3,), step), Stencil(taps, (-2, -1)[:step], step)
    tuned, portable, length = CpuEngine(workers=3), Engine(np, "cpu"), shape[axis]
    assert_close(tuned.split(x, axis, split, length // step), portable.split(x, axis, split, length // step), 1e-14)
    assert_close(tuned.merge([x, -x], axis, merge, length), portable.merge([x, -x], axis, merge, length), 1e-14)


@st.composite
def planes(draw):
    """Widths on either side of every size of vector, and heights that leave groups of rows incomplete."""
    shape = 2, draw(st.sampled_from([1, 3, 4, 13, 40])), draw(st.sampled_from([2, 7, 17, 33, 70, 130, 300, 2100]))
    step, count, lead = draw(st.integers(1, 2)), draw(st.sampled_from([1, 2, 3, 8])), draw(st.integers(0, 1))
    dilation, offset = draw(st.sampled_from([1, 3, 64])) if step == 1 else 1, draw(st.integers(-45, 5))
    channels, wrap = draw(st.integers(1, 2)), draw(st.booleans())
    split = Stencil(noise((channels, 1, step * count)), (offset,), step, dilation, wrap)
    merge = Stencil(noise((2, step, count)), (offset, offset + lead)[:step], step, dilation, wrap)
    lengths = [draw(st.sampled_from([1, length // 2 + 1, length, 2 * length + 1])) for length in shape[1:]]
    return noise((4, *shape)).astype(draw(st.sampled_from("fd"))), split, merge, lengths


@settings(max_examples=150)
@given(planes())
def test_every_form_of_pass_agrees_with_the_portable_engine(case):
    bands, split, merge, lengths = case
    calls = [("split_plane", bands[0], [split] * 2, lengths), ("merge_plane", bands, [merge] * 2, lengths)]
    for axis, length in enumerate(lengths, 1):
        calls += [("split", bands[0], axis, split, length), ("merge", bands[:2], axis, merge, length)]
    for name, *arguments in calls:
        found, expected = (getattr(engine, name)(*arguments) for engine in (CpuEngine(2), Engine(np, "cpu")))
        np.testing.assert_allclose(found, expected, atol=1000 * np.finfo(bands.dtype).eps)


def test_a_nan_reaches_only_as_far_as_the_taps():
    x, stencil = np.zeros((40, 200), np.float32), Stencil(noise((2, 1, 4)), (-1,))
    x[20, 100] = np.nan
    for band in CpuEngine(1).split_plane(x, [stencil] * 2, x.shape):
        assert np.isnan(band[18:22, 98:102]).all() and np.isnan(band).sum() == 16


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_traced_logarithms_and_exponentials_are_accurate(dtype):
    def traced(name, x):
        return CpuEngine().map_items(lambda engine, x: [getattr(engine.xp, name)(1 * x)], np.array([x], dtype))[0][0]

    limits = np.finfo(dtype)
    powers = np.append(np.linspace(-0.69, 0.69, 20_001) * -(limits.minexp + 1), noise(999, 0.1)).astype(dtype)
    values = np.exp(powers)
    np.testing.assert_allclose(traced("exp", powers), np.exp(powers.astype(float)), rtol=2 * limits.eps)
    np.testing.assert_allclose(traced("log", values), np.log(values.astype(float)), rtol=3 * limits.eps)
    np.testing.assert_array_equal(traced("tanh", [-1e9, 0, np.inf, np.nan]), [-1, 0, 1, np.nan])
    assert np.isnan(traced("log", [np.nan, 1])[0])


def test_pointwise_broadcasts_across_pieces():
    x, column = noise((3, 200, 1001)), noise((3, 1, 1))
    np.testing.assert_array_equal(CpuEngine(2).pointwise(np.greater, x, column), x > column)


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        share(lambda first, last: 1 / (last - 4), 4, 2)


def test_a_block_is_reused_only_when_its_last_view_is_gone():
    pool, request = BufferPool(), ((1 << 16,), np.dtype(float))
    view = pool.empty(*request)[::2]
    address, other = view.ctypes.data, pool.empty(*request)
    assert other.ctypes.data != address
    del view
    assert pool.empty(*request).ctypes.data == address


def test_small_arrays_drop_no_more_idle_memory_than_they_take():
    pool, large = BufferPool(), ((40 << 20,), np.dtype(np.uint8))
    idle = [pool.empty(*large) for _ in range(2)]
    idle[1][0] = 77
    idle.pop(0)
    idle.pop()
    with pool.hold():
        _small = [pool.empty((1 << 20,), np.dtype(np.uint8)) for _ in range(5)]
        assert pool.empty(*large)[0] == 77


def test_a_repeated_computation_soon_needs_no_new_memory():
    pool = BufferPool()

    def new_bytes():
        tracemalloc.start()
        with pool.hold():
            for size in (1 << 20, 3 << 20, 2 << 20):
                pool.empty((size,), np.dtype(np.uint8))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    first, *_, last = (new_bytes() for _ in range(4))
    assert 3 << 20 < first < 4 << 20 and last < 1 << 16


def test_a_script_that_ends_with_our_arrays_in_hand_says_nothing():
    """Numba keeps the script's names alive until after Python has cleared those of our modules."""
    script = """
import numba, numpy as np, gpuwave as gw
double = numba.njit(lambda x: 2 * x)
double(1)
coefficients = gw.swt2(np.ones((512, 512), "f4"), "sym4", 4)
"""
    assert run_python(script).stderr == ""
