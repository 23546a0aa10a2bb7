"""Turn the `device` argument into an engine."""

import re
from math import prod
from typing import Any

from gpuwave._engines import gpus
from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.select import engine_for, lives_on_host
from gpuwave._engines.tuned import cpu_engine
from gpuwave._types import Array

_DEVICE = re.compile(r"auto|cpu|cuda(?::(\d+))?")
SMALLEST_FOR_GPU = 1 << 16  # samples; fewer take two cores about as long as the host's share of a GPU call


def parse_device(device: Any) -> tuple[str, int | None]:
    """The kind of device ("auto", "cpu" or "cuda"), and its number if the argument gives one."""
    match = _DEVICE.fullmatch(device) if isinstance(device, str) else None
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return device.partition(":")[0], None if match[1] is None else int(match[1])


def engine_on(device: Any, data: Array, workers: int | None) -> Engine:
    """The engine that will denoise `data`. Only data on the host are ever moved to a GPU."""
    kind, number = parse_device(device)
    if not lives_on_host(data):
        return _engine_at_home(device, data)
    if kind == "cuda":
        return _required_gpu(device, number)
    wanted = kind == "auto" and prod(data.shape) >= SMALLEST_FOR_GPU
    return (_any_gpu() if wanted else None) or cpu_engine(workers)


def _any_gpu() -> Engine | None:
    """The engine of the current CUDA device; None if there is none that works and has room."""
    if not gpus.may_have_driver() or not gpus.device_count()[0]:
        return None
    number, _ = gpus.current_device()
    try:
        return None if number is None else gpus.check_device(number).engine
    except MemoryError:
        return None


def _required_gpu(device: str, number: int | None) -> Engine:
    """The engine of the CUDA device that the caller asked for, or an error that says why it cannot be used."""
    count, reason = gpus.device_count()
    if count and number is None:
        number, reason = gpus.current_device()
    if count and number is not None and number >= count:
        reason = f"the CUDA devices are numbered 0 to {count - 1}"
    elif count and number is not None:
        check = gpus.check_device(number)
        if check.engine:
            return check.engine
        reason = f"it fails its check ({check.problem})"
    raise ValueError(f"device {device!r} cannot be used: {reason}; use 'cpu' or 'auto', or see 'gpuwave check'")


def _engine_at_home(device: str, data: Array) -> Engine:
    """The engine of an array of another library. Such arrays are never moved, so `device` must agree."""
    engine = engine_for(data)
    if device not in ("auto", engine.device_name, engine.device_name.partition(":")[0]):
        raise ValueError(
            f"device {device!r} is not where the data live ({engine.device_name}); move them, or use 'auto'"
        )
    return engine
