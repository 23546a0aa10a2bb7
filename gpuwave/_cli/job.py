"""One scan, from its file to the result's."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

import gpuwave
from gpuwave._api.denoise import denoise_and_tell
from gpuwave._api.outcome import Outcome
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._files import placing, reading, writing
from gpuwave._files.conversion import Converted, limits_of
from gpuwave._files.volume import Volume
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.output import Output

_HELD_SHARE = 0.25  # of the memory: data and a result that need more stay on disk
HOW = "sigma", "noise", "wavelet", "level", "rule", "strength"


def run_job(volume: Volume, source: Path, path: Path, options: Namespace, progress: Callable[[float], Any]) -> Outcome:
    dtype = Output(volume.data, None).dtype
    like = replace(volume, data=Converted(volume.data, dtype, np.asarray))
    target, limits = writing.target_for(path, like, options.overwrite, options.dtype), limits_of(volume)
    if options.report:
        _check_report(options, volume)
    volume.metadata["derivation"] = _derivation(options)
    held = prod(volume.data.shape) * (volume.data.dtype.itemsize + np.dtype(dtype).itemsize)
    with ExitStack() as stack:
        picture = options.report and stack.enter_context(placing.staged(options.report, False, options.overwrite))
        temporary = stack.enter_context(target.staged())
        if options.scheduler or held > _HELD_SHARE * (as_bytes(options.max_memory) or free_host_memory()):
            result, convert = stack.enter_context(target.streamed(temporary, like, limits))
            if options.scheduler:
                found = _on_cluster(volume, options, result, convert)
            else:
                found = _denoised(volume, options, progress=progress, out=Converted(result, dtype, convert))
        else:
            volume = reading.loaded(volume, source)
            found = _denoised(volume, options, progress=progress)
            target.write(temporary, replace(volume, data=(result := found.result)), limits)
        if picture:
            gpuwave.report(volume.data, result, picture, **volume.options)
    return found


def _check_report(options: Namespace, volume: Volume) -> None:
    if options.report.suffix.lower() != ".png":
        raise ValueError(f"--report needs a name ending in .png, not {options.report}")
    if options.report.resolve().is_relative_to(options.output.resolve()):
        raise ValueError(f"--report {options.report} is OUT or lies inside it; choose another name")
    placing.check_free(options.report, False, options.overwrite, volume.metadata["sources"])


def _derivation(options: Namespace) -> str:
    given = ((name, getattr(options, name)) for name in HOW if getattr(options, name) is not None)
    words = (f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}" for name, value in given)
    return f"Denoised (method {options.method}, {', '.join(words)})"


def _denoised(volume: Volume, options: Namespace, **more: Any) -> Outcome:
    arguments = volume.options | {name: getattr(options, name) for name in (*HOW, "device", "max_memory")}
    if options.slices:
        arguments |= {"axes": volume.axes[-2:], "spacing": volume.spacing and volume.spacing[-2:]}
    return denoise_and_tell(volume.data, options.method, **arguments, **more)


def _on_cluster(volume: Volume, options: Namespace, out: Any, convert: Callable) -> Outcome:
    try:
        import dask.array
        from distributed import Client

        from gpuwave._pieces.cluster import store
    except ImportError:
        raise ValueError("--scheduler needs Dask; install gpuwave's dask extra") from None
    with Client(options.scheduler):
        meta = np.empty((0,) * len(volume.data.shape), volume.data.dtype)
        data = dask.array.from_array(volume.data, "auto", name=False, fancy=False, meta=meta)
        found = _denoised(replace(volume, data=data), options)
        store(found.result.map_blocks(convert, meta=np.empty(meta.shape, out.dtype)), out)
    return found
