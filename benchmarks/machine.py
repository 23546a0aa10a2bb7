"""How near the main kernels come to one core's memory bandwidth and multiply-add peak."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numba
import numpy as np

from benchmarks.common import seconds, table
from gpuwave._denoisers.architectures import PASSES
from gpuwave._denoisers.gain_weights import FLAGS, weights_for
from gpuwave._engines.cpu.engine import CpuEngine
from gpuwave._engines.cpu.kernels.simd import load, multiply_add, pointer, splat, store, width
from gpuwave._engines.gain_network import WIDTH, GainArchitecture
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


def _multiply_adds_of(architecture: GainArchitecture) -> int:
    """Those of the network for one sample. The filter bank, the logarithms and the gains are not counted."""
    hidden_layer = WIDTH * (3 * architecture.kernel_rows + WIDTH)
    return (2 * WIDTH + 1) * architecture.bands + hidden_layer * len(architecture.dilations)


def _gain_kernels(peak: float) -> Iterator[list[str]]:
    engine = CpuEngine(workers=1)
    rng = np.random.default_rng(0)
    cases = {"image": (1, 512, 512), "stack": (12, 512, 512), "volume": (48, 64, 64)}
    for method, (kind, shape) in product(PASSES, cases.items()):
        x = rng.standard_normal((1, 1, *shape), np.float32)
        architectures = PASSES[method][kind]
        trained = weights_for(method, kind, [], np.zeros((1, FLAGS), bool), np.zeros(1, bool))
        calls = []
        for each, this in zip(architectures, trained, strict=True):
            arguments = x, each, this.weights, np.ones((1, shape[0], each.bands)), None, False
            calls.append(partial(engine.removed_by_gains, *arguments, lambda fraction: None))
        taken = sum(seconds(*calls, budget=1)) / x.size
        count = sum(map(_multiply_adds_of, architectures))
        name = f'"{method}", {"×".join(str(length) for length in shape if length > 1)} as {kind}'
        yield [name, f"{count:,}", f"{taken * 1e9:.0f} ns", f"{count / peak / taken:.0%}"]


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
    table(
        "The gain kernel", ["passes", "the networks' multiply-adds", "per sample", "of the peak"], _gain_kernels(peak)
    )


if __name__ == "__main__":
    report()
