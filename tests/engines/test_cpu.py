"""What only the CPU engine has: long lines, threads and recycled memory."""

import numpy as np
import pytest

from gpuwave._engines import Engine, Stencil
from gpuwave._engines.cpu import memory
from gpuwave._engines.cpu.buffers import BufferPool
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.cpu.threads import share
from tests.support import assert_close, noise


@pytest.mark.parametrize(("shape", "axis"), [((400_001,), 0), ((70, 5003), 0), ((70, 5003), 1)])
@pytest.mark.parametrize("step", [1, 2])
def test_threads_and_stretches_leave_no_seams(shape, axis, step):
    x, taps = noise(shape), noise((2, step, 6))
    split, merge = Stencil(taps[:, :1], (-3,), step), Stencil(taps, (-2, -1)[:step], step)
    tuned, portable, length = CpuEngine(workers=3), Engine(np, "cpu"), shape[axis]
    assert_close(tuned.split(x, axis, split, length // step), portable.split(x, axis, split, length // step), 1e-14)
    assert_close(tuned.merge([x, -x], axis, merge, length), portable.merge([x, -x], axis, merge, length), 1e-14)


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


def test_free_memory_respects_a_container_limit(tmp_path, monkeypatch):
    for name, text in {
        "memory.max": "5000",
        "memory.current": "3000",
        "memory.stat": "inactive_file 500",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    assert memory.free_host_memory() == 2500
    (tmp_path / "memory.max").write_text("max")
    assert memory.free_host_memory() > 10**6
