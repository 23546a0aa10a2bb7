"""What ptxas reports of the kernels that typical calls launch: python -m tests.engines.cuda.resources 75 120"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from unittest.mock import patch

import numpy as np

from gpuwave._denoisers.architectures import PASSES
from gpuwave._engines.cuda import variants
from gpuwave._engines.cuda.launcher import Launcher
from gpuwave._engines.gain_network import WIDTH, GainWeights

CUPY_FLAGS = ("-ftz=true", "--device-as-default-execution-space")
# For one multiprocessor: threads, bytes of shared memory, and those kept back for each block.
LIMITS = {
    75: (1024, 64 << 10, 0),
    80: (2048, 164 << 10, 1024),
    86: (1536, 100 << 10, 1024),
    89: (1536, 100 << 10, 1024),
    90: (2048, 228 << 10, 1024),
    120: (1536, 100 << 10, 1024),
}
REGISTERS = 1 << 16
ALWAYS_DOUBLE = "running_sums", "least_bins"


@dataclass(frozen=True)
class Resources:
    registers: int
    spilled: int  # bytes, or on the stack
    shared: int
    occupancy: float


def resources(source, architecture, block=variants.THREADS):
    """Compiled by NVRTC, as CuPy would. It needs no GPU."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*variants.OPTIONS, *CUPY_FLAGS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    report = nvrtc.getProgramLog(program)
    registers, spilled, shared = (
        sum(map(int, re.findall(pattern, report)))
        for pattern in (r"Used (\d+) registers", r"(\d+) bytes (?:spill|stack frame)", r"(\d+) bytes smem")
    )
    threads, memory, kept_back = LIMITS[architecture]
    blocks = min(REGISTERS // (-(-registers // 8) * 8 * block), memory // (shared + kept_back + 256))
    return Resources(registers, spilled, shared, min(blocks * block / threads, 1))


def of_all(chosen, architecture):
    with ThreadPoolExecutor(2) as pool:
        used = pool.map(lambda one: resources(one.source, architecture, one.threads), chosen)
        return dict(zip(chosen, used, strict=True))


@contextmanager
def launches(run=True):
    """Collect (variant, blocks, arguments). Unless they `run`, results are rubbish, but nothing is compiled."""
    found, start = [], Launcher.start

    def noting(engine, *launch):
        found.append(launch)
        if run:
            start(engine, *launch)

    with patch.object(Launcher, "start", noting):
        yield found


def typical_variants(dtype):
    from gpuwave._engines.cuda.engine import CudaEngine
    from tests.engines.cuda.exercise import exercise

    with launches(run=False) as found:
        exercise(CudaEngine(0), dtype)
    variants_found = dict.fromkeys(variant for variant, *_ in found)
    return [variant for variant in variants_found if variant.dtype == dtype or variant.kernel in ALWAYS_DOUBLE]


def trained_variants():
    """Those of every pass of the trained methods, for real and complex data in float32, and real data in float64."""
    from gpuwave._engines.cuda.engine import CudaEngine

    engine = CudaEngine(0)
    architectures = {each for by_kind in PASSES.values() for passes in by_kind.values() for each in passes}
    with launches(run=False) as found:
        for architecture, (parts, dtype) in product(architectures, [(1, "f4"), (2, "f4"), (1, "f8")]):
            bands, layers, taps = architecture.bands, len(architecture.dilations), 3 * architecture.kernel_rows
            shapes = (WIDTH, bands + 1), (layers, WIDTH, taps + 1), (layers, WIDTH, WIDTH + 1), (bands, WIDTH + 1)
            weights = GainWeights(*(np.zeros((1, *shape)) for shape in (*shapes, (bands,))))
            x = engine.empty((parts, 1, 1, 1, 9), dtype)
            engine.removed_by_gains(x, architecture, weights, np.ones((1, 1, bands)), None, False, lambda share: None)
    return list(dict.fromkeys(variant for variant, *_ in found))


if __name__ == "__main__":
    import tests.gpusim  # noqa: F401

    for architecture in map(int, sys.argv[1:] or LIMITS):
        for dtype in ("float32", "float64"):
            print(f"sm_{architecture}, {dtype}")
            for variant, used in of_all(typical_variants(dtype), architecture).items():
                constants = " ".join(str(value) for _, value in variant.constants if isinstance(value, int))
                print(
                    f"  {variant.kernel:16} {constants:32} {used.registers:3} registers, {used.spilled} B spilled, "
                    f"{used.shared:5} B shared, occupancy {used.occupancy:.0%}"
                )
