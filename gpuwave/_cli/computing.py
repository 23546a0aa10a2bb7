"""The computing of one job: in memory, streamed from disk, or on a cluster."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuwave._api.arguments import Settings
from gpuwave._api.denoise import denoise_with_outcome
from gpuwave._api.outcome import Outcome, chosen_preserve
from gpuwave._api.running import Resources
from gpuwave._cli import removals
from gpuwave._cli.removals import Removal
from gpuwave._engines.select import is_stored
from gpuwave._files import progress, signals
from gpuwave._files.conversion import Converted
from gpuwave._files.volume import Volume
from gpuwave._pieces.output import Output
from gpuwave._types import Array


@dataclass(frozen=True, eq=False)
class JobRecord:
    """What a job did."""

    outcome: Outcome
    preserve: float  # the sigma in samples over which local means were kept, or 0
    misread: tuple[float, float] | None = None  # as `misread_noise` gives it
    removals: tuple[Removal, ...] = ()  # what was taken out before denoising

    def without_artefacts(self, data: Array) -> Array:
        """What the denoiser was given: the scan's `data`, less any artefacts."""
        return self.removals[-1].after if self.removals else data


def computed(
    volume: Volume,
    settings: Settings,
    options: Namespace,
    report: Callable[[float], Any],
    out: Any = None,
    scratch: Callable[[str], Array | None] = lambda name: None,
) -> JobRecord:
    """Remove any artefacts from a scan, and denoise it, with the resources that the options allow.

    `scratch` makes room on disk for what each removal leaves.
    """
    steps = 1 + len(removals.asked_kinds(options))

    def resources(step: int) -> Resources:
        def report_or_stop(fraction: float) -> None:
            signals.check()
            report((step + fraction) / steps)

        return Resources(device=options.device, max_memory=options.max_memory, progress=report_or_stop)

    with progress.watched_by(progress.ignore):  # Reading the tiles is a part of this.
        done = tuple(removals.remove(volume, options, resources, scratch))
        noisy = done[-1].after if done else volume.data
        outcome = denoise_with_outcome(noisy, settings, resources(steps - 1), mask=volume.mask, out=out)
    return JobRecord(outcome, outcome.preserve, removals=done)


def streamed(
    volume: Volume,
    settings: Settings,
    options: Namespace,
    report: Callable[[float], Any],
    out: Array,
    convert: Callable,
    scratch: Callable[[str], Array],
) -> JobRecord:
    """`computed`, into `out`, which is on disk. Each part passes through `convert` on its way there."""
    if options.scheduler:
        return _on_cluster(volume, settings, options, out, convert)
    return computed(
        volume, settings, options, report, Converted(out, Output(volume.data, None).dtype, convert), scratch
    )


def _on_cluster(volume: Volume, settings: Settings, options: Namespace, out: Array, convert: Callable) -> JobRecord:
    """`streamed`, on the Dask cluster of ``--scheduler``."""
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
        record = computed(on_cluster, replace(settings, sigma=sigma), options, progress.ignore)
        result = record.outcome.result
        store(result.map_blocks(convert, meta=np.empty((0,) * result.ndim, out.dtype)), out)
    noisy = record.without_artefacts(volume.data)
    return replace(record, preserve=chosen_preserve(noisy, settings, volume.mask))  # A task may have made that choice.
