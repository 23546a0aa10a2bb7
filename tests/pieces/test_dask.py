import os
import signal
import time

import numpy as np
import pytest

import gpuwave as gw
from tests.pieces.test_tiles import scan
from tests.support import assert_close, need_module, noisy_scene, scene


@pytest.fixture
def da():
    return need_module("dask.array")


@pytest.mark.parametrize("chunks", [(100, 90), (7, -1), ((1, 500, 99), (333, 217)), -1], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "context", "level": 2}, {"method": "mdl", "level": 2, "mode": "periodization"}],
    ids=str,
)
def test_any_chunking_gives_the_in_memory_result(da, chunks, options):
    x = scan((600, 550))
    lazy = gw.denoise(data := da.from_array(x, chunks), **options)
    assert isinstance(lazy, da.Array) and lazy.chunks == data.chunks and lazy.dtype == np.float32
    assert_close(np.nan_to_num(lazy.compute()), np.nan_to_num(gw.denoise(x, **options)), 1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"axes": (1, 2)}, {"channel_axis": 0}, {"strength": 0}, {"axes": (1, 2), "noise": "model"}],
    ids=str,
)
def test_items_masks_and_models(da, options):
    x, mask = noisy_scene((3, 300, 280)) * np.c_[1:4][..., None], scene((3, 300, 280)) > -12
    if "noise" in options:
        options = options | {"noise": gw.estimate_noise(da.from_array(x, 100), axes=(1, 2))}
    lazy = gw.denoise(da.from_array(x, (1, 100, 100)), mask=mask, **options)
    assert_close(lazy.compute(), gw.denoise(x, mask=mask, **options), 1e-11)


def test_whole_items_are_not_touched_until_computed(da):
    reads = []
    data = da.from_array(noisy_scene((4, 64, 64)), (1, -1, -1)).map_blocks(
        lambda b: reads.append(b.size) or b, dtype=float
    )
    reads.clear()
    lazy = gw.denoise(data, axes=(1, 2))
    assert not any(reads)
    lazy[0].compute()
    assert sum(reads) == 64 * 64


@pytest.mark.parametrize("kind", ["numpy", "zarr"])
def test_out_is_filled(da, kind, tmp_path):
    x = noisy_scene((400, 400))
    out = (
        np.empty_like(x)
        if kind == "numpy"
        else need_module("zarr").create_array(tmp_path, shape=x.shape, dtype=float, chunks=(64, 150))
    )
    assert gw.denoise(da.from_array(x, 90), out=out) is out
    assert_close(out[...], gw.denoise(x), 1e-11)


@pytest.mark.filterwarnings(
    "ignore:Sending large graph", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_survives_the_death_of_a_worker(da):
    distributed, x = need_module("dask.distributed"), noisy_scene((12, 420, 400)).astype(np.float32)

    def slowly(block):
        time.sleep(0.1)
        return block

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        chunks = client.compute(
            list(gw.denoise(da.from_array(x, (12, 70, 70))).map_blocks(slowly, dtype="f4").blocks.ravel())
        )
        victim = next(iter(client.run(os.getpid).values()))
        next(distributed.as_completed(chunks))
        assert not all(chunk.done() for chunk in chunks)
        os.kill(victim, signal.SIGTERM)
        blocks = client.gather(chunks)
        out = need_module("zarr").zeros(x[0].shape, dtype="f4", chunks=(100, 100))  # No other process can reach it.
        assert_close(gw.denoise(da.from_array(x[0], 210), out=out)[...], gw.denoise(x[0]), 1e-6)
    assert_close(np.block([blocks[i : i + 6] for i in range(0, 36, 6)]), gw.denoise(x), 1e-6)
