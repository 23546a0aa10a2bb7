"""``gpuwave check``: list the software and the devices, and test and time each GPU."""

import platform
import time
import warnings
from argparse import Namespace
from importlib.metadata import version

import numpy as np

import gpuwave
from gpuwave._cli.demo import phantom
from gpuwave._cli.terminal import as_product, show
from gpuwave._engines import gpus, self_check
from gpuwave._engines.cpu.threads import core_count

_COMPARED = 12, 45, 51  # a shape that is small, and fills no block of threads evenly
_TIMED = 64, 256, 256
_METHODS = ("auto", "bayes", "context", "mdl")
_SIGMA = 25.0
_TOLERANCE = 1e-3  # the mean difference allowed, in units of the noise


def check(options: Namespace) -> int:
    """Run the command. Its status is 1 if a GPU is there and fails."""
    count, reason = gpus.device_count()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "PyWavelets"))
    show(
        {
            "gpuwave": f"{gpuwave.__version__}, with {libraries}",
            "Python": f"{platform.python_version()} on {platform.platform()}",
            "cpu": f"{core_count()} cores, {platform.machine()}",
            "cuda": _software() if count else f"unused: {reason}",
        }
    )
    return int(not all([_check_gpu(number) for number in range(count)]))  # noqa: C419


def _software() -> str:
    """The versions of CuPy and CUDA."""
    import cupy

    runtime = cupy.cuda.runtime
    return f"CuPy {cupy.__version__}, driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"


def _check_gpu(number: int) -> bool:
    """Show how a GPU compares with the CPU, in each primitive and in some methods. Returns whether it passes."""
    import cupy

    device = f"cuda:{number}"
    properties = cupy.cuda.runtime.getDeviceProperties(number)
    with warnings.catch_warnings(action="ignore"):
        outcome = gpus.check_device(number)
    state = (
        "in use"
        if outcome.problem is None
        else f"{'plain CuPy only' if outcome.engine else 'unused'}: {outcome.problem}"
    )
    architecture = f"sm_{properties['major']}{properties['minor']}"
    model = f"{properties['name'].decode()}, {architecture}, {properties['totalGlobalMem'] / 1e9:.1f} GB"
    print()
    show({device: f"{model}; {state}"})
    if outcome.engine is None:
        return False
    primitives = self_check.differences(outcome.engine)
    wrong = [name for name, error in primitives.items() if not error < self_check.TOLERANCE]
    rows = {f"  {name}": f"relative error {e:.1e}{', FAILS' * (name in wrong)}" for name, e in primitives.items()}
    errors = {method: _difference(method, device) for method in _METHODS}
    rows |= {
        f"  denoise {m}": f"mean difference {e:.1e} sigma, {'agrees' if e < _TOLERANCE else 'FAILS'}"
        for m, e in errors.items()
    }
    on_gpu = _seconds(device)
    on_cpu = _seconds("cpu")
    rows["  speed"] = f"{as_product(_TIMED)} in {on_gpu:.3f} s with transfers; the CPU takes {on_cpu:.3f} s"
    show(rows)
    return outcome.problem is None and not wrong and all(error < _TOLERANCE for error in errors.values())


def _noisy(shape: tuple[int, ...]) -> np.ndarray:
    """The demo's phantom, with white noise."""
    return phantom(shape) + np.random.default_rng(0).normal(0, _SIGMA, shape).astype(np.float32)


def _difference(method: str, device: str) -> float:
    """The mean difference between a method's results on `device` and on the CPU, in units of the noise."""
    on_gpu = gpuwave.denoise(_noisy(_COMPARED), method, device=device)
    on_cpu = gpuwave.denoise(_noisy(_COMPARED), method, device="cpu")
    return float(np.abs(on_gpu - on_cpu).mean() / _SIGMA)


def _seconds(device: str) -> float:
    """The best of three times for the default on `device`."""
    x = _noisy(_TIMED)
    times = []
    for _ in range(3):
        started = time.perf_counter()
        gpuwave.denoise(x, device=device)
        times.append(time.perf_counter() - started)
    return min(times)
