"""``gpuwave denoise``."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.arguments import as_method, denoiser_for
from gpuwave._api.outcome import Outcome
from gpuwave._cli import many
from gpuwave._cli.describing import noise_in_words, volume_in_words
from gpuwave._cli.job import HOW, run_job
from gpuwave._cli.terminal import show
from gpuwave._engines.devices import parse_device
from gpuwave._files import reading
from gpuwave._files.conversion import as_stored_type
from gpuwave._files.volume import Volume
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.progress import reporting
from gpuwave._pieces.source import Source


def denoise(options: Namespace) -> int:
    started = time.perf_counter()
    _check(options)
    if options.each:
        return many.each(options)
    with reporting(sys.stderr.isatty()) as progress:
        if pictures := many.separate_pictures(options):
            rows = many.pictures(pictures, options, progress)
        else:
            volume = reading.open_volume(options.input, options.series, options.dataset)
            rows = _findings(options, volume, run_job(volume, options.input, options.output, options, progress))
    written = [path for path in (options.output, options.report) if isinstance(path, Path)]
    show(rows | {"time": f"{time.perf_counter() - started:.1f} s", "wrote": " and ".join(map(str, written))})
    return 0


def _check(options: Namespace) -> None:
    """Every option that can be checked before reading."""
    how = {name: getattr(options, name) for name in HOW if name != "level"}
    denoiser_for(Source(np.zeros(2)), as_method(options.method), **how)
    parse_device(options.device)
    as_bytes(options.max_memory)
    if options.dtype is not None:
        as_stored_type(options.dtype, Volume(np.zeros(2)))


def _findings(options: Namespace, volume: Volume, found: Outcome) -> dict[str, Any]:
    noise, how = found.noise, "" if len(volume.axes) < 3 else ", in 3-D" if len(found.axes) > 2 else ", slice by slice"
    return {
        "read": f"{options.input}: {volume_in_words(volume)}",
        "noise": noise and (noise_in_words(noise) if options.sigma is None else f"sigma {options.sigma:g}, as given"),
        "method": options.method + how + ("" if options.strength == 1 else f", strength {options.strength:g}"),
        "device": f"the cluster at {options.scheduler}" if options.scheduler else found.device,
    }
