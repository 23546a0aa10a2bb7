"""How near the split and merge kernels come to one core's memory bandwidth and multiply-add peak."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from benchmarks.common import seconds, table
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.cpu.kernels.simd import load, multiply_add, pointer, splat, store, width
from gpuwave._transforms.filters import as_bank, stationary

_ROUNDS = 2_000_000


@numba.njit
def _multiply_adds(values: np.ndarray, many: bool) -> int:
    """Independent chains in registers; wide registers need `many` of them. Returns how many multiply-adds that was."""
    at = pointer(values)
    lanes = width(at)
    factor, first, second = splat(at, values[0]), load(at, lanes, lanes), load(at, 2 * lanes, lanes)
    third, fourth = load(at, 3 * lanes, lanes), load(at, 4 * lanes, lanes)
    for _ in range(_ROUNDS):
        first, second = multiply_add(factor, factor, first), multiply_add(factor, factor, second)
        third = multiply_add(factor, factor, third)
        if many:
            fourth = multiply_add(factor, factor, fourth)
    store(at, lanes, lanes, first + second + third + fourth)
    return (4 if many else 3) * lanes * _ROUNDS


def _kernels(bandwidth: float, peak: float) -> Iterator[list[str]]:
    engine = CpuEngine(workers=1)
    cases = ("sym8", "in cache", (64, 1040), "multiply-add"), ("haar", "in memory", (5000, 5200), "bandwidth")
    for wavelet, where, shape, limit in cases:
        x, (split, merge) = np.ones(shape, np.float32), stationary(as_bank(wavelet), 0, 1.0)
        work = x.size * (split.taps.size / peak if limit == "multiply-add" else 3 * x.itemsize / bandwidth)
        for axis, name in enumerate(("down columns", "along rows")):
            calls = (
                partial(engine.split, x, axis, split, shape[axis]),
                partial(engine.merge, [x, x + 1], axis, merge, shape[axis]),
            )
            with engine.device_context():
                times = seconds(*calls, budget=1)
            yield [
                f"{wavelet}, {where}, {name}",
                limit,
                *(f"{t / x.size * 1e9:.2f} ns, {work / t:.0%}" for t in times),
            ]


def report() -> None:
    source, target, values = (
        np.ones(1 << 26, np.float32),
        np.ones(1 << 26, np.float32),
        np.zeros(160, np.float32),
    )
    chains = [partial(_multiply_adds, values, many) for many in (False, True)]
    copying, *computing = seconds(partial(np.copyto, target, source), *chains, budget=1)
    bandwidth, peak = 2 * source.nbytes / copying, max(run() / t for run, t in zip(chains, computing, strict=True))
    title = f"One core: {bandwidth / 1e9:.1f} GB/s copying, {peak / 1e9:.1f} billion multiply-adds a second"
    table(title, ["kernel", "limit", "split, per sample", "merge, per sample"], _kernels(bandwidth, peak))


if __name__ == "__main__":
    report()
