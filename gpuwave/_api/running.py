"""Run a denoiser, or a remover of artefacts, on the caller's data: at once, or lazily if they are Dask's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuwave._checks import as_integer
from gpuwave._engines.devices import engine_on
from gpuwave._engines.select import is_lazy, is_masked
from gpuwave._pieces.budget import as_bytes
from gpuwave._pieces.interface import Denoiser
from gpuwave._pieces.output import Output
from gpuwave._pieces.overlap import without_overlap
from gpuwave._pieces.progress import reporting
from gpuwave._pieces.runner import Run, run
from gpuwave._pieces.source import Source
from gpuwave._types import Array


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The arguments of `denoise` that say where and how to compute it. They do not change the result."""

    device: str = "auto"
    workers: int | None = None
    max_memory: int | str | None = None
    progress: Any = False

    def limits(self) -> tuple[int | None, int | None]:
        """The checked budget in bytes, and the number of threads. None leaves either open."""
        workers = None if self.workers is None else as_integer(self.workers, "workers", least=1)
        return as_bytes(self.max_memory), workers


def run_on(
    data: Array, source: Source, denoiser: Denoiser, resources: Resources, out: Any, label: str = "Denoising"
) -> tuple[Array, Run]:
    """The result for the caller's `data`, which were opened as `source`, and the record of the run.

    A progress bar gets the `label`.
    """
    budget, workers = resources.limits()
    output = Output(source.data, out, budget)
    source = without_overlap(source, out, bounded=budget is not None)

    if is_lazy(source.data):
        from gpuwave._pieces.cluster import denoise_lazily, masked_like, store

        result, record = denoise_lazily(source, denoiser, resources.device, workers, budget)
        return masked_like(data, result) if out is None else store(result, out), record

    with reporting(resources.progress, label) as report:
        engine = engine_on(resources.device, source.data, workers)
        record = run(engine, source, denoiser, output, budget, workers, report)
    if out is None and is_masked(data):
        return np.ma.MaskedArray(output.array, np.ma.getmaskarray(data).copy()), record
    return output.array, record
