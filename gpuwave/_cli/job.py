"""One scan, from its file to the result's."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import permutations
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from gpuwave._api.arguments import Settings
from gpuwave._api.denoise import denoise_with_outcome
from gpuwave._api.outcome import Outcome, chosen_preserve, misread_noise
from gpuwave._api.running import Resources
from gpuwave._cli import maps
from gpuwave._cli.request import with_files
from gpuwave._engines.cpu.memory import free_host_memory
from gpuwave._engines.select import is_stored
from gpuwave._files import placement, progress, reader, signals, writer
from gpuwave._files.checked import new_file
from gpuwave._files.conversion import Converted, limits_of
from gpuwave._files.stored import RawFile
from gpuwave._files.volume import Volume
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.output import Output
from gpuwave._pieces.progress import reporting
from gpuwave._types import Array

_HELD_SHARE = 0.25  # of the memory: data and a result that need more stay on disk
# How far the progress bar has come after each stage of a job. It is full only when the result has its name.
OPENED = 0.15  # Formats that cannot be streamed have been read by then.
_LOADED = 0.2
_DENOISED = 0.8
_WRITTEN = 0.99
# The options that a result's header records.
_RECORDED = "sigma", "noise", "camera", "noise_from", "mask", "wavelet", "level", "rule", "strength"
FURTHER_OUTPUTS = "report", "removed", "noise_map"  # the options that name more files to write


@dataclass(frozen=True, eq=False)
class JobRecord:
    """What a job did."""

    outcome: Outcome
    preserve: float  # the sigma in samples over which local means were kept, or 0
    misread: tuple[float, float] | None = None  # as `misread_noise` gives it


def as_flag(name: str) -> str:
    """An option's name, as it is typed."""
    return "--" + name.replace("_", "-")


@contextmanager
def progress_bar(label: str = "Denoising", transient: bool = False) -> Iterator[None]:
    """A context whose `progress` is shown on a terminal, by a bar that never goes back."""
    furthest = 0.0

    with reporting(sys.stderr.isatty(), label, transient) as show:

        def advance(fraction: float) -> None:
            nonlocal furthest
            furthest = max(furthest, fraction)
            show(furthest)

        with progress.watched_by(advance):
            yield
        show(1.0)


def run_job(
    volume: Volume,
    source: Path,
    path: str | Path,
    options: Namespace,
    checks_noise: bool = True,
) -> JobRecord:
    """Denoise the `volume` that was opened from `source`, and write it to `path`, with all else that is asked for.

    A scan that fits is held in memory; a larger one is streamed. Nothing appears under its name until it is whole.
    If it `checks_noise`, it warns when a named method has plainly misread the noise. It reports its
    `progress` from `OPENED` on.
    """
    with progress.watched_by(progress.ignore):
        volume, settings = with_files(volume, options)
    dtype = Output(volume.data, None).dtype
    like = replace(volume, data=Converted(volume.data, dtype, np.asarray))
    target = writer.target_for(path, like, options.overwrite, options.dtype)
    limits = limits_of(volume)
    _check_further_outputs(options, volume)
    asked_maps = {name: getattr(options, name) for name in ("removed", "noise_map") if getattr(options, name)}
    map_targets = {name: maps.target_for(to, as_flag(name), like, options.overwrite) for name, to in asked_maps.items()}
    needed_bytes = prod(volume.data.shape) * (volume.data.dtype.itemsize + np.dtype(dtype).itemsize)
    is_streamed = options.scheduler or needed_bytes > _HELD_SHARE * (as_bytes(options.max_memory) or free_host_memory())

    while_loading = progress.reporter(OPENED, _LOADED)
    while_denoising = progress.reporter(OPENED if is_streamed else _LOADED, _DENOISED)

    with ExitStack() as stack:
        stack.enter_context(progress.step(_DENOISED, _WRITTEN))  # What else reports in here is writing.
        picture = options.report and stack.enter_context(placement.staged(options.report, overwrite=options.overwrite))
        map_paths = {name: stack.enter_context(map_target.staged()) for name, map_target in map_targets.items()}
        temporary = stack.enter_context(target.staged())
        if not is_streamed:
            with progress.watched_by(while_loading):
                volume = reader.loaded(volume, source)
            record = _denoised(volume, settings, options, while_denoising)
            result = record.outcome.result
        elif asked_maps:  # They need the result as it is before rounding.
            result = RawFile.create(temporary.with_name("scratch"), like.data.shape, dtype)
            record = _streamed(volume, settings, options, while_denoising, result, np.asarray)
        else:
            result, convert = stack.enter_context(target.streamed(temporary, like, limits))
            record = _streamed(volume, settings, options, while_denoising, result, convert)
        if checks_noise:
            record = replace(record, misread=misread_noise(volume.data, settings, volume.mask, record.outcome))
        advice = record.misread and _advice_on_noise(options.method, *record.misread)
        if advice:
            warnings.warn(advice, stacklevel=2)
        volume.metadata["derivation"] = _derivation(options, record)
        if asked_maps or not is_streamed:
            target.write(temporary, replace(volume, data=result), limits)

        for name, map_target in map_targets.items():
            if name == "removed":
                values = maps.removed(volume.data, result)
            else:
                values = maps.noise_map(volume, result, settings, record.outcome)
            map_target.write(map_paths[name], maps.like_scan(volume, values))
        if picture:
            from gpuwave._report import api as report

            as_scanned = replace(settings, axes=volume.axes, spacing=volume.spacing)
            figure, _ = report.draw(volume.data, result, as_scanned, volume.mask)
            report.annotate(figure, record.preserve, record.outcome.is_ambiguous, warning=advice)
            with new_file(picture) as file:
                figure.savefig(file, format="png")
    return record


def _advice_on_noise(method: str, white: float, measured: float) -> str:
    """What to say of a `method` whose estimate of `white` noise lies far below the `measured` sigma."""
    fault = f"the noise is not white, and {method} took its sigma for {white:.3g} where it is about {measured:.3g}"
    if method == "visu":
        return f"{fault}; with --noise auto visu blurs too much, so pass that with another method"
    return f"{fault}; too little was removed, so pass --noise auto"


def _check_further_outputs(options: Namespace, volume: Volume) -> None:
    """Raise ValueError unless the further outputs lie apart from OUT and each other, and a report is free to write."""
    paths = {as_flag(name): getattr(options, name).resolve() for name in FURTHER_OUTPUTS if getattr(options, name)}
    for (outer, outer_path), (inner, path) in permutations(({"OUT": options.output.resolve()} | paths).items(), 2):
        if path.is_relative_to(outer_path):
            raise ValueError(f"{inner} {path.name} is {outer} or lies inside it; choose another name")
    if options.report:
        if options.report.suffix.lower() != ".png":
            raise ValueError(f"--report needs a name ending in .png, not {options.report}")
        placement.check_free(options.report, volume.metadata["sources"], overwrite=options.overwrite)


def _derivation(options: Namespace, record: JobRecord) -> str:
    """The sentence that tells, in the result's header, how it was made. It names no file, as a name may be private."""
    given = {name: getattr(options, name) for name in _RECORDED} | {"preserve": record.preserve or None}
    words = [f"method {options.method}", *["as a series"] * (record.outcome.frames_together > 1)]
    for name, value in given.items():
        if isinstance(value, Path):
            words.append(f"{name.removesuffix('_from')} from a file")
        elif value is not None:
            words.append(f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}")
    return f"Denoised ({', '.join(words)})"


def _denoised(
    volume: Volume, settings: Settings, options: Namespace, report: Callable[[float], Any], out: Any = None
) -> JobRecord:
    """Denoise a scan with the resources that the options allow."""

    def report_or_stop(fraction: float) -> None:
        signals.check()
        report(fraction)

    resources = Resources(device=options.device, max_memory=options.max_memory, progress=report_or_stop)
    with progress.watched_by(progress.ignore):  # Reading the tiles is a part of this.
        outcome = denoise_with_outcome(volume.data, settings, resources, mask=volume.mask, out=out)
    return JobRecord(outcome, outcome.preserve)


def _streamed(
    volume: Volume,
    settings: Settings,
    options: Namespace,
    report: Callable[[float], Any],
    out: Array,
    convert: Callable,
) -> JobRecord:
    """Denoise into `out`, which is on disk. Each part passes through `convert` on its way there."""
    if options.scheduler:
        return _on_cluster(volume, settings, options, out, convert)
    return _denoised(volume, settings, options, report, Converted(out, Output(volume.data, None).dtype, convert))


def _on_cluster(volume: Volume, settings: Settings, options: Namespace, out: Array, convert: Callable) -> JobRecord:
    """`_streamed`, on the Dask cluster of ``--scheduler``."""
    try:
        import dask.array
        from distributed import Client

        from gpuwave._pieces.cluster import store
    except ImportError:
        raise ValueError("--scheduler needs Dask; install gpuwave's dask extra") from None

    def lazily(x: Array) -> Array:
        return dask.array.from_array(x, "auto", name=False, fancy=False, meta=np.empty((0,) * len(x.shape), x.dtype))

    with Client(options.scheduler):
        mask, sigma = (lazily(x) if is_stored(x) else x for x in (volume.mask, settings.sigma))
        on_cluster = replace(volume, data=lazily(volume.data), mask=mask)
        outcome = _denoised(on_cluster, replace(settings, sigma=sigma), options, progress.ignore).outcome
        store(outcome.result.map_blocks(convert, meta=np.empty((0,) * outcome.result.ndim, out.dtype)), out)
    return JobRecord(outcome, chosen_preserve(volume.data, settings, volume.mask))  # A task may have made that choice.
