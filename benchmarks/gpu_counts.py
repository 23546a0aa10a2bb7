"""What can be counted without a GPU, on the tests' emulator: launches, synchronisations and memory traffic."""

from collections.abc import Iterator

import numpy as np

import gpuwave as gw
from benchmarks.common import noisy, table
from gpuwave._cli.demonstrating import phantom
from gpuwave._engines import gpus
from tests.engines.cuda import stand_in


def rows() -> Iterator[list[object]]:
    volume = noisy(phantom((48, 64, 64)), 25)
    for name, x, options in (
        ("default, image", noisy(phantom((3, 128, 128))[1], 25), {}),
        ("default, volume", volume, {}),
        ("TI `bayes`, volume", volume, {"method": "bayes", "mode": "periodization"}),
    ):
        with stand_in.installed() as cupy:
            gpus.verdict(0)
            state, on_device = cupy.state, cupy.asarray(x)
            state.launches, state.syncs, state.operations = [], 0, 0
            gw.denoise(on_device, **options)
            moved = sum(size for _, size in state.launches) / x.size
            yield [
                name,
                len(state.launches),
                state.operations,
                state.syncs,
                f"{moved:.0f}",
                2 * np.dtype(x.dtype).itemsize,
            ]


if __name__ == "__main__":
    table(
        "Per call",
        ["call", "our launches", "CuPy operations", "waits", "bytes per voxel", "least possible"],
        rows(),
    )
