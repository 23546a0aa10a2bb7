"""The host's share of a call on a GPU: python -m tests.gpusim.traffic [CT_STACK]

It counts the bytes that cross the bus. Given a stack that gpuwave can read, it times the host's work on that instead.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import numpy as np

import gpuwave as gw
from tests.gpusim import Counts, counting, host_seconds, recorded_downloads
from tests.gpusim.count import as_table, noisy_ellipsoids

_SHAPE = (6, 256, 256)
CALLS: dict[str, Callable[..., Any]] = {
    "default": gw.denoise,
    "default, slice by slice": partial(gw.denoise, axes=(1, 2)),
    "bayes": partial(gw.denoise, method="bayes"),
    "series": partial(gw.denoise, series_axis=0),
    "stripes": partial(gw.remove_stripes, axis=1, axes=(1, 2)),
    "rings, about a given centre": partial(gw.remove_rings, center=(127.5, 127.5)),
    "spikes": gw.remove_spikes,
}


def bus_counts(call: Callable[..., Any], x: np.ndarray, **options: Any) -> Counts:
    """Those of a second call on data on the host. The first leaves its tables and weights on the device."""
    call(x, device="cuda", **options)
    with counting() as counts:
        call(x, device="cuda", **options)
    return counts


def bus_table() -> str:
    x = noisy_ellipsoids(_SHAPE).astype(np.int16)
    rows = [["int16 in, float32 out", "bytes up a sample", "bytes down a sample", "launches", "waits"]]
    for name, call in CALLS.items():
        counts = bus_counts(call, x)
        by_sample = (f"{count / x.size:.2f}" for count in (counts.upload_bytes, counts.download_bytes))
        rows.append([name, *by_sample, str(counts.total.launches), str(counts.waits)])
    return as_table(rows)


def host_table(stack: np.ndarray) -> str:
    rows = [["on the device already", "slices", "host ms", "host ms a slice", "launches", "waits"]]
    for name in ("default", "default, slice by slice"):
        for slices in (len(stack) // 3, len(stack)):
            call = partial(CALLS[name], cupy.asarray(stack[:slices]))
            with counting() as counts, recorded_downloads() as downloads:
                call()
            milliseconds = 1000 * host_seconds(call, downloads, repeats=30)
            times = f"{milliseconds:.1f}", f"{milliseconds / slices:.2f}"
            rows.append([name, str(slices), *times, str(counts.total.launches), str(counts.waits)])
    return as_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.gpusim.traffic", description=__doc__)
    parser.add_argument("stack", nargs="?", help="a file or a folder of slices")
    options = parser.parse_args()
    gw.denoise(cupy.asarray(noisy_ellipsoids((32, 32))))  # so that the check of the device is not counted
    print(host_table(np.asarray(gw.io.read(options.stack).data)) if options.stack else bus_table())


if __name__ == "__main__":
    main()
