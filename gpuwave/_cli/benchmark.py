"""``gpuwave check --benchmark``: time the main calls on the CPU and on the GPU, and compare their results."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import gpuwave
from gpuwave._cli import machine
from gpuwave._cli.demo import phantom
from gpuwave._cli.terminal import FAILURES, as_product, cause_of, say
from gpuwave._engines import gpus
from gpuwave._types import Array, Shape

SIGMA = 25.0  # of the noise
TOLERANCE = 1e-3  # the mean difference allowed, in units of the noise
_LAST_START = 40.0  # seconds after which no further call is begun, so that all is over within a minute
_TIME_FOR_REPEATS = 0.5  # seconds, for each figure
_MOST_REPEATS = 5
_SMALLER_IF_SIMULATED = 8  # times, along each axis, since the simulator is far slower than a CPU
_WIDTHS = 23, 22, 8, 15, 14, 13  # of the table's columns


@dataclass(frozen=True)
class _Call:
    """One row of the table."""

    name: str
    shape: Shape
    dtype: str
    run: Callable[..., Array]  # on the data; the denoisers take a `device` too
    takes_device: bool = True


def _stationary(x: Array) -> Array:
    """Three levels of the stationary transform, and their inverse."""
    return gpuwave.iswt2(gpuwave.swt2(x, "sym4", 3, trim_approx=True), "sym4")


def _decimated(x: Array) -> Array:
    """Three levels of the decimated transform, and their inverse."""
    return gpuwave.waverec2(gpuwave.wavedec2(x, "sym4", level=3), "sym4")


_CALLS = (
    _Call("denoise", (512, 512), "float32", gpuwave.denoise),
    _Call("denoise", (2048, 2048), "float32", gpuwave.denoise),
    _Call("denoise", (64, 256, 256), "int16", gpuwave.denoise),
    _Call("denoise, slice by slice", (32, 512, 512), "int16", partial(gpuwave.denoise, axes=(1, 2))),
    _Call('denoise, "bayes"', (64, 256, 256), "float32", partial(gpuwave.denoise, method="bayes")),
    _Call("swt2 + iswt2", (2048, 2048), "float32", _stationary, takes_device=False),
    _Call("wavedec2 + waverec2", (2048, 2048), "float32", _decimated, takes_device=False),
    _Call('denoise, "best"', (1024, 1024), "float32", partial(gpuwave.denoise, method="best")),
)


def benchmark() -> int:
    """Print the report, as Markdown. The status is 1 if a GPU is there and fails."""
    started = time.perf_counter()
    facts = machine.software()
    number, reason = gpus.current_device() if gpus.device_count()[0] else (None, None)
    passes = reason is None
    if reason:
        facts["GPU"] = f"unused: {reason}"
    if number is not None:
        outcome, facts[f"cuda:{number}"] = machine.checked_device(number)
        passes = outcome.problem is None
        number = number if outcome.engine else None
    for label, fact in facts.items():
        say(f"- {label}: {fact}")

    is_simulated = number is not None and machine.is_simulated(number)
    say("")
    headings = ["call", "data", "CPU", "GPU, data on it", "GPU, from host", "difference"][: 3 if number is None else 6]
    _say_row(headings)
    _say_row(["-" * width for width in _WIDTHS[: len(headings)]])
    left_out = 0
    for call in _CALLS:
        if time.perf_counter() - started > _LAST_START:
            left_out += 1
            continue
        passes &= _run_and_say(call, number, is_simulated)

    say("")
    say("Each time is the best of a few, after a first call that may compile.")
    if number is None:
        say("No GPU is in use, so only the CPU was timed.")
    else:
        say(f"The difference is the mean between GPU and CPU, in units of the noise. It must be under {TOLERANCE:g}.")
    if is_simulated:
        say("The device is a simulator, so it was not timed, and the data are smaller than usual.")
    if left_out:
        say(f"The last {left_out} calls were left out to save time. Run this again: compiled kernels are kept.")
    return int(not passes)


def noisy_phantom(shape: Shape) -> np.ndarray:
    """The demo's phantom with white noise, in float32. An image is its middle slice."""
    clean = phantom(shape) if len(shape) > 2 else phantom((3, *shape))[1]
    return clean + SIGMA * np.random.default_rng(0).standard_normal(shape, np.float32)


def mean_difference(result: np.ndarray, expected: np.ndarray) -> float:
    """How far two results lie apart, in units of the noise."""
    return float(np.abs(result - expected).mean() / SIGMA)


def best_seconds(call: Callable[[], Any]) -> float:
    """The least time that `call` takes, in a few tries."""
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _TIME_FOR_REPEATS:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def _run_and_say(call: _Call, number: int | None, is_simulated: bool) -> bool:
    """Print one row, for the CPU and any GPU of that `number`. Returns whether they agree."""
    shape = tuple(length // _SMALLER_IF_SIMULATED for length in call.shape) if is_simulated else call.shape
    x = noisy_phantom(shape).astype(call.dtype)
    on_cpu = partial(call.run, x, device="cpu") if call.takes_device else partial(call.run, x)
    expected = on_cpu()
    cells = [call.name, f"{as_product(shape)} {call.dtype}", _duration(best_seconds(on_cpu))]
    agrees = True
    if number is not None:
        try:
            on_gpu, agrees = _gpu_cells(call, x, expected, number, is_simulated)
        except FAILURES as error:
            on_gpu, agrees = ["", "", f"FAILS: {cause_of(error)}"], False
        cells += on_gpu
    _say_row(cells)
    return agrees


def _gpu_cells(
    call: _Call, x: np.ndarray, expected: np.ndarray, number: int, is_simulated: bool
) -> tuple[list[str], bool]:
    """The times with `x` on the device and on the host, and the greater difference; and whether that is small."""
    import cupy

    on_device = cupy.asarray(x)

    def with_data_there() -> Array:
        result = call.run(on_device)
        cupy.cuda.Device(number).synchronize()  # Launches return before their work is done.
        return result

    def from_host() -> np.ndarray:
        return call.run(x, device=f"cuda:{number}") if call.takes_device else call.run(cupy.asarray(x)).get()

    difference = np.max([mean_difference(result, expected) for result in (with_data_there().get(), from_host())])
    agrees = bool(difference < TOLERANCE)
    times = ["not timed" if is_simulated else _duration(best_seconds(way)) for way in (with_data_there, from_host)]
    return [*times, f"{difference:.0e}, {'agrees' if agrees else 'FAILS'}"], agrees


def _duration(seconds: float) -> str:
    """A time, in milliseconds."""
    return f"{1000 * seconds:.{1 if seconds < 0.1 else 0}f} ms"


def _say_row(cells: list[str]) -> None:
    """Print a row of the table."""
    say(f"| {' | '.join(map(str.ljust, cells, _WIDTHS))} |")
