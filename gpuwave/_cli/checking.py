"""``gpuwave check``."""

import platform
import time
import warnings
from argparse import Namespace
from importlib.metadata import version

import numpy as np

import gpuwave
from gpuwave._cli.demonstrating import phantom
from gpuwave._cli.terminal import by, show
from gpuwave._engines import gpus, self_check
from gpuwave._engines.cpu.threads import core_count

_COMPARED, _TIMED = (12, 45, 51), (64, 256, 256)
_METHODS = ("auto", "bayes", "context", "mdl")
_SIGMA, _TOLERANCE = 25.0, 1e-3  # the mean difference allowed, in units of the noise


def check(options: Namespace) -> int:
    """The status is 1 if a GPU is there and fails."""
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
    import cupy

    runtime = cupy.cuda.runtime
    return f"CuPy {cupy.__version__}, driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"


def _check_gpu(number: int) -> bool:
    import cupy

    device, about = f"cuda:{number}", cupy.cuda.runtime.getDeviceProperties(number)
    with warnings.catch_warnings(action="ignore"):
        verdict = gpus.check_device(number)
    state = (
        "in use"
        if verdict.problem is None
        else f"{'plain CuPy only' if verdict.engine else 'unused'}: {verdict.problem}"
    )
    model = f"{about['name'].decode()}, sm_{about['major']}{about['minor']}, {about['totalGlobalMem'] / 1e9:.1f} GB"
    print()
    show({device: f"{model}; {state}"})
    if verdict.engine is None:
        return False
    primitives = self_check.differences(verdict.engine)
    wrong = [name for name, error in primitives.items() if not error < self_check.TOLERANCE]
    rows = {f"  {name}": f"relative error {e:.1e}{', FAILS' * (name in wrong)}" for name, e in primitives.items()}
    errors = {method: _difference(method, device) for method in _METHODS}
    rows |= {
        f"  denoise {m}": f"mean difference {e:.1e} sigma, {'agrees' if e < _TOLERANCE else 'FAILS'}"
        for m, e in errors.items()
    }
    on_gpu, on_cpu = _seconds(device), _seconds("cpu")
    show(rows | {"  speed": f"{by(_TIMED)} in {on_gpu:.3f} s with transfers; the CPU takes {on_cpu:.3f} s"})
    return verdict.problem is None and not wrong and all(error < _TOLERANCE for error in errors.values())


def _noisy(shape: tuple[int, ...]) -> np.ndarray:
    return phantom(shape) + np.random.default_rng(0).normal(0, _SIGMA, shape).astype(np.float32)


def _difference(method: str, device: str) -> float:
    on_gpu, on_cpu = (gpuwave.denoise(_noisy(_COMPARED), method, device=where) for where in (device, "cpu"))
    return float(np.abs(on_gpu - on_cpu).mean() / _SIGMA)


def _seconds(device: str) -> float:
    x, times = _noisy(_TIMED), []
    for _ in range(3):
        started = time.perf_counter()
        gpuwave.denoise(x, device=device)
        times.append(time.perf_counter() - started)
    return min(times)
