"""Count what gpuwave asks of the GPU in some typical calls: python -m tests.gpusim.count [--json]"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import prod
from typing import Any

import cupy
import numpy as np

import gpuwave as gw
from tests.gpusim import Counts, SimulatorError, Work, counting, host_seconds, recorded_downloads
from tests.support import NAMED_METHODS

METHOD_SHAPE = (16, 64, 64)  # on which the named methods are compared
_NOISE = 25
# Each one's value, centre and half-axes, in a cube from -1 to 1. Later ones cover earlier ones.
_ELLIPSOIDS = (
    (200, (0.0, 0.0, 0.0), (0.95, 0.85, 0.7)),
    (80, (0.0, -0.1, -0.3), (0.6, 0.45, 0.2)),
    (320, (0.1, 0.25, 0.25), (0.5, 0.25, 0.3)),
    (240, (-0.1, -0.45, 0.2), (0.3, 0.12, 0.12)),
)
# The fields of `Work` that are shown per voxel.
_HEADINGS = {
    "instructions": "instr",
    "global_loads": "g.loads",
    "global_load_bytes": "g.ld B",
    "global_stores": "g.stores",
    "global_store_bytes": "g.st B",
    "shared_loads": "s.loads",
    "shared_stores": "s.stores",
    "float32_operations": "f32 ops",
}


@dataclass(frozen=True)
class Case:
    name: str
    shape: tuple[int, ...]
    method: str  # of `denoise`, or else a forward transform, which is followed by its inverse

    def run(self, x: Any, **options: Any) -> Any:
        if self.method == "swtn":
            return gw.iswtn(gw.swtn(x, "sym4", 3, trim_approx=True), "sym4")
        if self.method == "wavedecn":
            return gw.waverecn(gw.wavedecn(x, "sym4", level=3), "sym4")
        return gw.denoise(x, self.method, **options)

    @property
    def voxels(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Result:
    case: Case
    counts: Counts
    difference_from_cpu: float
    host_seconds: float | None  # None if the call cannot be replayed


CASES = (
    Case("image", (256, 256), "auto"),
    Case("volume", (24, 128, 128), "auto"),
    Case("bayes", (24, 128, 128), "bayes"),
    Case("thin", (64, 64, 64), "auto"),  # Unlike those of "volume", its slices are alike enough to be crossed.
    Case("swtn", (512, 512), "swtn"),
    Case("wavedecn", (512, 512), "wavedecn"),
)


def noisy_ellipsoids(shape: tuple[int, ...]) -> np.ndarray:
    """An image is the middle slice of the volume."""
    axes = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij", sparse=True)
    position = [0.0] * (3 - len(shape)) + list(axes)
    clean = np.zeros(shape)
    for value, centre, half_axes in _ELLIPSOIDS:
        clean[sum(((p - c) / h) ** 2 for p, c, h in zip(position, centre, half_axes, strict=True)) <= 1] = value
    return (clean + np.random.default_rng(0).normal(0, _NOISE, shape)).astype(np.float32)


def measure(case: Case, patterns: bool = False) -> Result:
    noisy = noisy_ellipsoids(case.shape)
    on_device = cupy.asarray(noisy)
    case.run(on_device)  # Its tables and weights then stay on the device.
    with counting(patterns) as counts, recorded_downloads() as downloads:
        denoised = case.run(on_device)
    difference = float(np.abs(denoised.get() - case.run(noisy, device="cpu")).max())
    try:
        seconds = host_seconds(lambda: case.run(on_device), downloads)
    except SimulatorError:
        seconds = None
    return Result(case, counts, difference, seconds)


def as_json(result: Result) -> dict[str, Any]:
    total = asdict(result.counts.total)
    return {
        **asdict(result.case),
        "voxels": result.case.voxels,
        "difference_from_cpu": result.difference_from_cpu,
        "host_seconds": result.host_seconds,
        "total": total,
        "per_voxel": {name: amount / result.case.voxels for name, amount in total.items() if name != "launches"},
        **asdict(result.counts),
    }


def as_text(result: Result, all_kernels: bool) -> str:
    case, counts = result.case, result.counts
    kernels = dict(sorted(counts.kernels.items(), key=lambda item: -item[1].instructions))
    if not all_kernels and (cupys := [name for name in kernels if name.startswith(("cupy_", "cub_"))]):
        kernels[f"({len(cupys)} of CuPy's)"] = sum((kernels.pop(name) for name in cupys), Work())
    rows = [["kernel", "launches", *_HEADINGS.values()]]
    for name, work in (*kernels.items(), ("total", counts.total)):
        rows.append([name, str(work.launches), *(f"{getattr(work, f) / case.voxels:.1f}" for f in _HEADINGS)])
    if counts.total.sectors:
        rows[0] += ["sectors/least", "bank cycles/least"]
        for row, work in zip(rows[1:], (*kernels.values(), counts.total), strict=True):
            pairs = (work.sectors, work.least_sectors), (work.bank_cycles, work.least_bank_cycles)
            row += [f"{taken / least:.2f}" if least else "" for taken, least in pairs]
    host = "unknown" if result.host_seconds is None else f"{1000 * result.host_seconds:.1f} ms"
    return (
        f"{case.name}: method {case.method!r}, {'x'.join(map(str, case.shape))} float32; all but launches per voxel\n"
        f"{as_table(rows)}\n"
        f"uploads {counts.uploads}, waits {counts.waits}, "
        f"CUB and Thrust calls {sum(counts.library_calls.values())}, "
        f"peak {counts.peak_device_bytes / case.voxels:.1f} bytes per voxel\n"
        f"host time {host}, largest difference from the CPU {result.difference_from_cpu:.1e} (noise {_NOISE})\n"
    )


def methods_table() -> str:
    x = cupy.asarray(noisy_ellipsoids(METHOD_SHAPE))
    rows = [["method", "launches", "global kB a sample", "peak bytes a sample", "waits"]]
    for method in NAMED_METHODS:
        with counting() as counts:
            gw.denoise(x, method)
        work = counts.total
        kilobytes = (work.global_load_bytes + work.global_store_bytes) / x.size / 1000
        rows.append(
            [
                method,
                str(work.launches),
                f"{kilobytes:.1f}",
                f"{counts.peak_device_bytes / x.size:.0f}",
                str(counts.waits),
            ]
        )
    return as_table(rows)


def as_table(rows: Sequence[Sequence[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.gpusim.count", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print every count, for scripts")
    parser.add_argument("--all-kernels", action="store_true", help="list CuPy's own kernels one by one")
    parser.add_argument("--patterns", action="store_true", help="also count coalescing and bank conflicts; slow")
    parser.add_argument("--case", action="append", choices=[case.name for case in CASES], help="run only this")
    parser.add_argument("--methods", action="store_true", help="compare the named methods instead")
    options = parser.parse_args()

    gw.denoise(cupy.asarray(noisy_ellipsoids((32, 32))))  # so that the check of the device is not counted
    results = (measure(case, options.patterns) for case in CASES if not options.case or case.name in options.case)
    if options.methods:
        print(methods_table())
    elif options.json:
        print(json.dumps([as_json(result) for result in results], indent=2))
    else:
        for result in results:
            print(as_text(result, options.all_kernels), flush=True)


if __name__ == "__main__":
    main()
