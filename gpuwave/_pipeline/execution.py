"""Run a job to its end, giving way when a GPU runs out of memory."""

from collections.abc import Callable
from typing import Any

from gpuwave._engines import Engine, engine_for
from gpuwave._engines.select import cpu_engine, lives_on_host
from gpuwave._pipeline import outcome
from gpuwave._pipeline.job import Job
from gpuwave._pipeline.output import Output
from gpuwave._pipeline.settings import Settings
from gpuwave._pipeline.source import Source, gather
from gpuwave._pipeline.tiles import item_groups

_COPY_BUDGET = 1 << 29


def execute(
    engine: Engine,
    source: Source,
    settings: Settings,
    output: Output,
    max_memory: int | None,
    workers: int | None,
    report: Callable[[float], Any] = lambda done: None,
) -> None:
    """Fill `output`. A GPU that runs short gets smaller tiles, then none."""
    if settings.changes_nothing:
        _copy(source, output, max_memory)
        return
    budget = max_memory
    while True:
        job = None
        outcome.restart()
        try:
            with engine.working():
                job = Job(engine, source, settings, budget)
                _run(job, output, report)
            return
        except engine.out_of_memory:
            smaller = None if job is None else job.smaller_budget()
            if smaller is None and not lives_on_host(source.data):
                raise
        job = None
        engine.release_memory()
        engine, budget = (engine, smaller) if smaller else (cpu_engine(workers), max_memory)


def _run(job: Job, output: Output, report: Callable[[float], Any]) -> None:
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done = min(done + share, 1.0)
        report(done)

    for index, part in job.results(advance, output.grains):
        output.write(job.engine, index, part)
        del part
    report(1.0)


def _copy(source: Source, output: Output, max_memory: int | None) -> None:
    home = engine_for(source.data)
    with home.working():
        for index in item_groups(tuple(source.data.shape), (max_memory or _COPY_BUDGET) // 32, 1):
            output.write(home, index, home.xp.astype(gather(source.data, index), output.dtype))
