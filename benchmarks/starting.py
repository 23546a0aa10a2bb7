"""What users wait for besides the denoising: importing, compiling, reading and writing.

The peer, if there is one, is another checkout of gpuwave, such as the last release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpuwave as gw
from benchmarks.common import duration, seconds, table

_TRANSFORM = "import numpy as np, {} as pywt; pywt.wavedec(np.random.rand(1000), 'db4')"
_DENOISE = "import numpy as np, gpuwave as gw; gw.denoise(np.random.rand(64, 64, 64).astype('f4'))"
_DENOISE_IN_BOTH_TYPES = _DENOISE + "; gw.denoise(np.random.rand(64, 64, 64))"
_TIME_OF_THE_CALL = """
import sys, timeit, gpuwave as gw
volume = gw.io.read(sys.argv[1])
print(min(timeit.repeat(lambda: gw.denoise(volume.data, **volume.options), number=1, repeat=3)))
"""
_ROUNDS = 7


def python(checkout: Path, *words: Any, **environment: str) -> str:
    """The output of a Python that imports gpuwave from the `checkout`."""
    command = [sys.executable, *words]
    return subprocess.check_output(command, cwd=checkout, env=os.environ | environment, text=True)


def compiling(checkout: Path, script: str) -> None:
    """Run a script with no kernels in the cache."""
    with tempfile.TemporaryDirectory() as cache:
        python(checkout, "-c", script, NUMBA_CACHE_DIR=cache)


def overheads(checkouts: list[Path], scan: Path, result: Path) -> list[float]:
    """For each checkout, the best time of the command, less that of a warm `denoise` call on the same scan."""
    words = "-m", "gpuwave", "denoise", scan, result, "--overwrite"
    commands, calls = [], []
    for _ in range(_ROUNDS):
        commands.append(seconds(*(partial(python, checkout, *words) for checkout in checkouts), budget=0))
        calls.append([float(python(checkout, "-c", _TIME_OF_THE_CALL, scan)) for checkout in checkouts])
    return list(np.min(commands, axis=0) - np.min(calls, axis=0))


def rows(data: Path, checkouts: list[Path], scratch: Path) -> Iterator[list[Any]]:
    def row(what: str, times: list[float]) -> list[Any]:
        return [what, *map(duration, times), *(times[0] / other for other in times[1:])]

    def timed(run: Callable[..., object], *arguments: Any, budget: float = 3.0) -> list[float]:
        return seconds(*(partial(run, checkout, *arguments) for checkout in checkouts), budget=budget)

    yield row("`import gpuwave`", timed(python, "-c", "import gpuwave"))
    yield row("`wavedec` of 1,000 samples, with no cache", timed(compiling, _TRANSFORM.format("gpuwave")))
    yield row("the same by PyWavelets", timed(python, "-c", _TRANSFORM.format("pywt")))
    yield row("`denoise` of 64³, compiling", timed(compiling, _DENOISE))
    yield row("the same, in float32 and then in float64", timed(compiling, _DENOISE_IN_BOTH_TYPES))
    yield row("`denoise` of 64³, from the cache", timed(python, "-c", _DENOISE))
    series = data / "ct/chest_2.5mm"
    copying = "-m", "gpuwave", "denoise", series, scratch / "out", "--overwrite", "--strength", "0"
    yield row("DICOM to DICOM with `--strength 0`", timed(python, *copying, budget=12))
    gw.io.write(scratch / "in.nii.gz", gw.io.read(series))
    yield row("DICOM to DICOM, beyond the `denoise` call", overheads(checkouts, series, scratch / "out"))
    yield row("the same for `.nii.gz`", overheads(checkouts, scratch / "in.nii.gz", scratch / "out.nii.gz"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data, laid out as in docs/figures.md")
    parser.add_argument("peer", type=Path, nargs="*", default=[], help="another checkout")
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    header = ["whole process", "time", *["peer"] * len(options.peer), *["ratio"] * len(options.peer)]
    with tempfile.TemporaryDirectory() as folder:
        here = Path(__file__).parents[1]
        table("Starting", header, rows(options.folder.resolve(), [here, *options.peer], Path(folder)))
