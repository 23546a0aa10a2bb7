"""Zarr to Zarr under ``--max-memory 2GB``: peak resident memory, and time per voxel beside the in-memory rate."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr

import gpuwave as gw
from benchmarks.common import seconds, table

SIDES = (464, 1024)  # 0.1 and 1.07 billion voxels


def foam(start: int, stop: int, side: int) -> np.ndarray:
    """Slices of a noisy gyroid, like trabecular bone."""
    z, y, x = (np.arange(*ends, dtype=np.float32) / 9 for ends in ((start, stop), (side,), (side,)))
    z, y = z[:, None, None], y[:, None]
    walls = np.clip(4 - 8 * np.abs(np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)), 0, 1)
    return (5000 + 4000 * walls + 400 * np.random.default_rng(start).standard_normal(walls.shape, np.float32)).astype(
        np.uint16
    )


def in_memory_rate() -> float:
    x = foam(0, 300, 400)
    return seconds(partial(gw.denoise, x, device="cpu"), budget=8)[0] / x.size


def streamed(side: int, folder: Path) -> tuple[float, int]:
    """Seconds and peak resident bytes."""
    source = zarr.create_array(folder / "in.zarr", shape=(side,) * 3, dtype="u2", chunks=(64,) * 3, overwrite=True)
    for start in range(0, side, 64):
        source[start : start + 64] = foam(start, min(start + 64, side), side)
    # A child's peak starts from its parent's size, so a small process stands in between.
    measure = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True)"
    measure += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    command = (
        "-m",
        "gpuwave",
        "denoise",
        folder / "in.zarr",
        folder / "out.zarr",
        "--max-memory",
        "2GB",
        "--device",
        "cpu",
    )
    started = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-c", measure, sys.executable, *command], check=True, capture_output=True
    ).stdout
    taken = time.perf_counter() - started
    shutil.rmtree(folder / "out.zarr")
    return taken, int(output.split()[-1]) * (1 if os.uname().sysname == "Darwin" else 1024)


def rows() -> Iterator[list[object]]:
    for side in SIDES:
        # A long run meets the machine's changing load, so the rate to compare with is taken on both sides of it.
        before = in_memory_rate()
        with tempfile.TemporaryDirectory() as folder:
            taken, peak = streamed(side, Path(folder))
        rates, rate = (before, in_memory_rate()), taken / side**3
        in_memory = ", ".join(f"{one * 1e9:.0f}" for one in rates)
        yield [f"{side}³", f"{rate * 1e9:.0f}", in_memory, 2 * rate / sum(rates), f"{peak / 1e9:.2f} GB"]


if __name__ == "__main__":
    header = ["volume", "ns per voxel", "in memory, before and after", "ratio", "peak resident"]
    table("uint16 volumes", header, rows())
