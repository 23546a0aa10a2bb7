"""``gpuwave denoise`` and ``remove-*``: check the options, choose between one scan and many, and show what was done."""

import time
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.arguments import as_method, denoiser_for
from gpuwave._cli import batch, removals
from gpuwave._cli.computing import JobRecord
from gpuwave._cli.info import noise_in_words, preserve_in_words, volume_in_words
from gpuwave._cli.job import FURTHER_OUTPUTS, OPENED, progress_bar, run_job
from gpuwave._cli.request import activity, denoises, settings_from
from gpuwave._cli.source import open_input
from gpuwave._cli.terminal import show
from gpuwave._engines.devices import parse_device
from gpuwave._files import progress
from gpuwave._files.axes import checked_letters
from gpuwave._files.conversion import as_stored_type
from gpuwave._files.volume import Volume
from gpuwave._noise.model import NoiseModel
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.source import Source


def denoise(options: Namespace) -> int:
    """Run the command, and return its status."""
    started = time.perf_counter()
    _check(options)
    if options.each:
        return batch.each(options)
    with progress_bar(activity(options)):
        if pictures := batch.separate_pictures(options):
            rows = batch.pictures(pictures, options)
        else:
            with progress.step(0, OPENED):
                volume = open_input(options)
            rows = _summary(options, volume, run_job(volume, options.input, options.output_as_typed, options))
    written = [str(path) for name in ("output", *FURTHER_OUTPUTS) if (path := getattr(options, name))]
    wrote = (" and " if len(written) == 2 else ", ").join(written)
    show(rows | {"time": f"{time.perf_counter() - started:.1f} s", "wrote": wrote})
    return 0


def _check(options: Namespace) -> None:
    """Check every option that can be checked before reading."""
    sigma = None if isinstance(options.sigma, Path) else options.sigma
    for one in sigma if isinstance(sigma, list) else [sigma]:
        with warnings.catch_warnings(action="ignore"):  # The job gives any warning.
            # Levels depend on the shape.
            denoiser_for(Source(np.zeros(2)), replace(settings_from(options), sigma=one, level=None))
    if options.noise_map and not as_method(options.method).needs_noise:
        raise ValueError(f"--noise-map needs a method that uses the noise's level, and {options.method} does not")
    removals.check(options)
    if options.axes is not None:
        checked_letters(options.axes)
    parse_device(options.device)
    as_bytes(options.max_memory)
    if options.dtype is not None:
        as_stored_type(options.dtype, Volume(np.zeros(2)))


def _summary(options: Namespace, volume: Volume, record: JobRecord) -> dict[str, Any]:
    """The rows to show for one scan: what was read, its noise, the method and the device."""
    outcome = record.outcome
    read = f"{options.input}: {volume_in_words(volume)}"
    removed = "; ".join(removal.words for removal in record.removals) or None
    cluster = options.scheduler and f"the cluster at {options.scheduler}"
    if not denoises(options):
        return {"read": read, "removed": removed, "device": cluster or record.removals[0].device}
    dimensions = ""
    if len(volume.axes) > 2:
        dimensions = ", in 3-D" if len(outcome.axes) > 2 else ", slice by slice"
    if outcome.is_series and not outcome.asked.changes_nothing:
        together = outcome.frames_together
        dimensions += f", {together} frames together" if together > 1 else ", frame by frame, as they share little"
    return {
        "read": read,
        "removed": removed,
        "noise": _noise_used(options, record) if as_method(options.method).needs_noise else None,
        "method": options.method + dimensions + ("" if options.strength == 1 else f", strength {options.strength:g}"),
        "preserve": preserve_in_words(record.preserve, options.preserve),
        "device": cluster or outcome.device,
    }


def _noise_used(options: Namespace, record: JobRecord) -> str | None:
    """The noise, as it was given or found, in one phrase; None if it was measured on a cluster."""
    if options.noise == "poisson":
        return "Poisson, as given"
    if options.camera:
        return f"{noise_in_words(NoiseModel.from_camera(*options.camera))}, as given"
    if record.outcome.is_ambiguous:
        return "cannot be told from the structure"
    floor = "; the Rician floor was removed" * (options.noise == "rician")
    if isinstance(options.sigma, Path):
        return f"the map in {options.sigma}{floor}"
    if options.sigma is not None:
        return f"sigma {', '.join(f'{one:g}' for one in np.ravel(options.sigma))}, as given{floor}"
    if record.misread:
        return "sigma {:.3g} if it were white, but about {:.3g} by --noise auto".format(*record.misread) + floor
    where = f", measured in {options.noise_from}" if options.noise_from else ""
    found = record.outcome.noise
    return None if found is None else noise_in_words(found) + where + floor
