"""``gpuwave denoise``: check the options, choose between one scan and many, and show what was done."""

import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.arguments import denoiser_for
from gpuwave._api.outcome import Outcome
from gpuwave._cli import batch
from gpuwave._cli.info import noise_in_words, volume_in_words
from gpuwave._cli.job import run_job, settings_from
from gpuwave._cli.terminal import show
from gpuwave._engines.devices import parse_device
from gpuwave._files import reader
from gpuwave._files.conversion import as_stored_type
from gpuwave._files.volume import Volume
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.progress import reporting
from gpuwave._pieces.source import Source


def denoise(options: Namespace) -> int:
    """Run the command, and return its status."""
    started = time.perf_counter()
    _check(options)
    if options.each:
        return batch.each(options)
    with reporting(sys.stderr.isatty()) as progress:
        if pictures := batch.separate_pictures(options):
            rows = batch.pictures(pictures, options, progress)
        else:
            volume = reader.open_volume(options.input, options.series, options.dataset)
            rows = _summary(options, volume, run_job(volume, options.input, options.output, options, progress))
    written = [path for path in (options.output, options.report) if isinstance(path, Path)]
    show(rows | {"time": f"{time.perf_counter() - started:.1f} s", "wrote": " and ".join(map(str, written))})
    return 0


def _check(options: Namespace) -> None:
    """Check every option that can be checked before reading."""
    denoiser_for(Source(np.zeros(2)), replace(settings_from(options), level=None))  # Levels depend on the shape.
    parse_device(options.device)
    as_bytes(options.max_memory)
    if options.dtype is not None:
        as_stored_type(options.dtype, Volume(np.zeros(2)))


def _summary(options: Namespace, volume: Volume, outcome: Outcome) -> dict[str, Any]:
    """The rows to show for one scan: what was read, its noise, the method and the device."""
    noise = outcome.noise
    dimensions = ""
    if len(volume.axes) > 2:
        dimensions = ", in 3-D" if len(outcome.axes) > 2 else ", slice by slice"
    return {
        "read": f"{options.input}: {volume_in_words(volume)}",
        "noise": noise and (noise_in_words(noise) if options.sigma is None else f"sigma {options.sigma:g}, as given"),
        "method": options.method + dimensions + ("" if options.strength == 1 else f", strength {options.strength:g}"),
        "device": f"the cluster at {options.scheduler}" if options.scheduler else outcome.device,
    }
