"""``gpuwave denoise``."""

import sys
import time
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

import gpuwave
from gpuwave._api.arguments import as_method, denoiser_for
from gpuwave._api.denoise import denoise_and_tell
from gpuwave._api.outcome import Outcome
from gpuwave._cli.describing import noise_in_words, volume_in_words
from gpuwave._cli.terminal import show
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.devices import parse_device
from gpuwave._files import placing, reading, writing
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.output import Output
from gpuwave._pieces.source import Source
from gpuwave._types import Array
from gpuwave.io import Volume

_HELD_SHARE = 0.25  # of the memory: data and a result that need more stay on disk


def denoise(options: Namespace) -> None:
    started, budget = time.perf_counter(), _checked_budget(options)
    volume = reading.open_volume(options.input, options.series)
    target = writing.target_for(options.output, volume, options.overwrite)
    if options.report:
        _check_report(options, volume)
    volume.metadata["derivation"] = _derivation(options)
    dtype = Output(volume.data, None).dtype
    held = prod(volume.data.shape) * (volume.data.dtype.itemsize + np.dtype(dtype).itemsize)
    streams = options.scheduler or held > _HELD_SHARE * (budget or free_host_memory())
    with ExitStack() as stack:
        picture = options.report and stack.enter_context(placing.staged(options.report, False, options.overwrite))
        temporary = stack.enter_context(target.staged())
        if streams:
            found = _run(volume, options, stack.enter_context(target.streamed(temporary, volume, dtype)))
        else:
            volume = reading.loaded(volume, options.input)
            found = _run(volume, options, None)
            target.write(temporary, replace(volume, data=found.result))
        if picture:
            gpuwave.report(volume.data, found.result, picture, **volume.options)
    show(_summary(options, volume, found, time.perf_counter() - started))


def _checked_budget(options: Namespace) -> int | None:
    """Check every option that can be checked before reading."""
    denoiser_for(Source(np.zeros(2)), as_method(options.method), sigma=options.sigma, strength=options.strength)
    parse_device(options.device)
    return as_bytes(options.max_memory)


def _check_report(options: Namespace, volume: Volume) -> None:
    if options.report.suffix.lower() != ".png":
        raise ValueError(f"--report needs a name ending in .png, not {options.report}")
    if options.report.resolve().is_relative_to(options.output.resolve()):
        raise ValueError(f"--report {options.report} is OUT or lies inside it; choose another name")
    placing.check_free(options.report, False, options.overwrite, volume.metadata["sources"])


def _derivation(options: Namespace) -> str:
    sigma = "" if options.sigma is None else f", sigma {options.sigma:g}"
    return f"Denoised (method {options.method}{sigma}, strength {options.strength:g})"


def _run(volume: Volume, options: Namespace, out: Array | None) -> Outcome:
    arguments = volume.options | {
        "sigma": options.sigma,
        "strength": options.strength,
        "device": options.device,
    }
    arguments |= {"max_memory": options.max_memory, "out": out}
    if options.slices:
        arguments |= {"axes": volume.axes[-2:], "spacing": volume.spacing and volume.spacing[-2:]}
    if options.scheduler:
        return _run_on_cluster(volume, options, arguments)
    return denoise_and_tell(volume.data, options.method, progress=sys.stderr.isatty(), **arguments)


def _run_on_cluster(volume: Volume, options: Namespace, arguments: dict[str, Any]) -> Outcome:
    try:
        import dask.array
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask; install gpuwave's dask extra") from None
    with Client(options.scheduler):
        meta = np.empty((0,) * len(volume.data.shape), volume.data.dtype)
        data = dask.array.from_array(volume.data, "auto", name=False, fancy=False, meta=meta)
        return denoise_and_tell(data, options.method, **arguments)


def _summary(options: Namespace, volume: Volume, found: Outcome, seconds: float) -> dict[str, Any]:
    noise, written = (
        found.noise,
        [path for path in (options.output, options.report) if isinstance(path, Path)],
    )
    how = "" if len(volume.axes) < 3 else ", in 3-D" if len(found.axes) > 2 else ", slice by slice"
    return {
        "read": f"{options.input}: {volume_in_words(volume)}",
        "noise": noise and (noise_in_words(noise) if options.sigma is None else f"sigma {options.sigma:g}, as given"),
        "method": options.method + how + ("" if options.strength == 1 else f", strength {options.strength:g}"),
        "device": f"the cluster at {options.scheduler}" if options.scheduler else found.device,
        "time": f"{seconds:.1f} s",
        "wrote": " and ".join(map(str, written)),
    }
