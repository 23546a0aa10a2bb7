"""What ``gpuwave check`` says of the software and the devices."""

import platform
import subprocess
import warnings
from importlib.metadata import version

import gpuwave
from gpuwave._engines import gpus
from gpuwave._engines.cpu.threads import core_count

_SIMULATOR = "gpusim"  # the name of the devices in the project's tests
_LONGEST_QUERY = 5  # seconds


def software() -> dict[str, str]:
    """Labelled lines on the libraries, the CPU, and CUDA or why it is not used."""
    count, reason = gpus.device_count()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "PyWavelets"))
    return {
        "gpuwave": f"{gpuwave.__version__}, with {libraries}",
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "cpu": f"{core_count()} cores, {_processor()}",
        "cuda": _cuda() if count else f"unused: {reason}",
    }


def checked_device(number: int) -> tuple[gpus.DeviceCheck, str]:
    """The outcome of a device's first-use check, and a line on its model and its state."""
    import cupy

    with warnings.catch_warnings(action="ignore"):
        outcome = gpus.check_device(number)
    device = cupy.cuda.Device(number)
    name = "a simulator, not a GPU" if is_simulated(number) else _name(number)
    model = f"{name}, sm_{device.compute_capability}, {device.mem_info[1] / 1e9:.1f} GB"
    if outcome.problem is None:
        return outcome, f"{model}; in use"
    return outcome, f"{model}; {'plain CuPy only' if outcome.engine else 'unused'}: {outcome.problem}"


def is_simulated(number: int) -> bool:
    """Whether a CUDA device is the simulator's, whose times say nothing of a GPU."""
    return _name(number) == _SIMULATOR


def _name(number: int) -> str:
    """A CUDA device's model."""
    import cupy

    return str(cupy.cuda.runtime.getDeviceProperties(number)["name"].decode())


def _processor() -> str:
    """The CPU's model, or else its architecture."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


def _cuda() -> str:
    """The versions of CuPy, the compiler and the driver."""
    import cupy

    try:
        compiler = "NVRTC {}.{}".format(*cupy.cuda.nvrtc.getVersion())
    except Exception:  # Each version of CuPy has its own error for a missing library.
        compiler = "no NVRTC"
    runtime = _dotted(cupy.cuda.runtime.runtimeGetVersion())
    newest = _dotted(cupy.cuda.runtime.driverGetVersion())
    release = _driver_release()
    driver = f"driver {release}" if release else "driver"
    return f"CuPy {cupy.__version__}, {compiler}, runtime {runtime}, {driver} for CUDA {newest}"


def _dotted(number: int) -> str:
    """One of CUDA's version numbers, such as 12040, as "12.4"."""
    return f"{number // 1000}.{number % 1000 // 10}"


def _driver_release() -> str | None:
    """The driver's own version; None if NVIDIA's tool is not there to tell it."""
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        reply = subprocess.run(command, capture_output=True, text=True, check=True, timeout=_LONGEST_QUERY)
        return reply.stdout.split()[0]
    except (OSError, subprocess.SubprocessError, IndexError):
        return None
