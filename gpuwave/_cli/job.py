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
from gpuwave._api.arguments import Resources, Settings
from gpuwave._api.denoise import denoise_with_outcome
from gpuwave._api.outcome import Outcome
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._files import placement, reader, writer
from gpuwave._files.conversion import Converted, limits_of
from gpuwave._files.volume import Volume
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.output import Output

_HELD_SHARE = 0.25  # of the memory: data and a result that need more stay on disk
_RECORDED = "sigma", "noise", "wavelet", "level", "rule", "strength"  # the options that a result's header records


def settings_from(options: Namespace) -> Settings:
    """What the command's options say to compute. The axes come from each scan."""
    return Settings(
        method=options.method,
        sigma=options.sigma,
        noise=options.noise,
        strength=options.strength,
        wavelet=options.wavelet,
        level=options.level,
        rule=options.rule,
    )


def run_job(volume: Volume, source: Path, path: Path, options: Namespace, progress: Callable[[float], Any]) -> Outcome:
    """Denoise the `volume` that was opened from `source`, and write it to `path`, with a report if one is asked for.

    A scan that fits is held in memory; a larger one is streamed. Nothing appears under its name until it is whole.
    """
    dtype = Output(volume.data, None).dtype
    like = replace(volume, data=Converted(volume.data, dtype, np.asarray))
    target = writer.target_for(path, like, options.overwrite, options.dtype)
    limits = limits_of(volume)
    if options.report:
        _check_report(options, volume)
    volume.metadata["derivation"] = _derivation(options)
    needed_bytes = prod(volume.data.shape) * (volume.data.dtype.itemsize + np.dtype(dtype).itemsize)
    with ExitStack() as stack:
        picture = options.report and stack.enter_context(placement.staged(options.report, False, options.overwrite))
        temporary = stack.enter_context(target.staged())
        if options.scheduler or needed_bytes > _HELD_SHARE * (as_bytes(options.max_memory) or free_host_memory()):
            result, convert = stack.enter_context(target.streamed(temporary, like, limits))
            if options.scheduler:
                outcome = _on_cluster(volume, options, result, convert)
            else:
                outcome = _denoised(volume, options, progress=progress, out=Converted(result, dtype, convert))
        else:
            volume = reader.loaded(volume, source)
            outcome = _denoised(volume, options, progress=progress)
            result = outcome.result
            target.write(temporary, replace(volume, data=result), limits)
        if picture:
            gpuwave.report(volume.data, result, picture, **volume.options)
    return outcome


def _check_report(options: Namespace, volume: Volume) -> None:
    """Raise ValueError unless ``--report`` names a PNG file that is free to be written."""
    if options.report.suffix.lower() != ".png":
        raise ValueError(f"--report needs a name ending in .png, not {options.report}")
    if options.report.resolve().is_relative_to(options.output.resolve()):
        raise ValueError(f"--report {options.report} is OUT or lies inside it; choose another name")
    placement.check_free(options.report, False, options.overwrite, volume.metadata["sources"])


def _derivation(options: Namespace) -> str:
    """The sentence that tells, in the result's header, how it was made."""
    given = ((name, getattr(options, name)) for name in _RECORDED if getattr(options, name) is not None)
    words = (f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}" for name, value in given)
    return f"Denoised (method {options.method}, {', '.join(words)})"


def _denoised(volume: Volume, options: Namespace, progress: Any = False, out: Any = None) -> Outcome:
    """Denoise a scan along its own axes, or with ``--slices`` along its last two."""
    axes = volume.axes
    spacing = volume.spacing
    if options.slices:
        axes = axes[-2:]
        spacing = spacing and spacing[-2:]
    settings = replace(settings_from(options), axes=axes, channel_axis=volume.channel_axis, spacing=spacing)
    resources = Resources(device=options.device, max_memory=options.max_memory, progress=progress)
    return denoise_with_outcome(volume.data, settings, resources, mask=volume.mask, out=out)


def _on_cluster(volume: Volume, options: Namespace, out: Any, convert: Callable) -> Outcome:
    """Denoise on the Dask cluster of ``--scheduler``. Each block passes through `convert` on its way to `out`."""
    try:
        import dask.array
        from distributed import Client

        from gpuwave._pieces.cluster import store
    except ImportError:
        raise ValueError("--scheduler needs Dask; install gpuwave's dask extra") from None
    with Client(options.scheduler):
        meta = np.empty((0,) * len(volume.data.shape), volume.data.dtype)
        data = dask.array.from_array(volume.data, "auto", name=False, fancy=False, meta=meta)
        outcome = _denoised(replace(volume, data=data), options)
        store(outcome.result.map_blocks(convert, meta=np.empty(meta.shape, out.dtype)), out)
    return outcome
