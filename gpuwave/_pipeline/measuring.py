"""The measurements that need a pass over all tiles before any can be denoised."""

from collections.abc import Callable
from dataclasses import replace

from gpuwave._engines import Engine
from gpuwave._noise.field import NoiseField
from gpuwave._noise.median import median_sigma
from gpuwave._pipeline.recipe import Recipe
from gpuwave._pipeline.sampling import Pieces, Request, make_sample
from gpuwave.methods import Sample

Gatherer = Callable[[Recipe, Request], list[Pieces]]


def with_median_noise(engine: Engine, recipe: Recipe, gather: Gatherer, is_complex: bool) -> Recipe:
    finest = 0, recipe.frame.keys(0)[-1]
    (sample,) = _samples(engine, recipe, gather, Request((finest,), for_noise=True))
    sigma = engine.to_host(median_sigma(sample, is_complex)).astype(float) * recipe.settings.strength
    return replace(recipe, noise=NoiseField.white(sigma**2, len(finest[1])))


def with_measurements(engine: Engine, recipe: Recipe, gather: Gatherer, batch: int) -> Recipe:
    """Measure `batch` bands per pass."""
    bands, measured = recipe.bands, []
    for first in range(0, len(bands), batch):
        request = Request(tuple(bands[first : first + batch]), for_noise=False)
        measured += recipe.settings.method._measure_all(_samples(engine, recipe, gather, request))
    return replace(recipe, measured=dict(zip(bands, measured, strict=True)))


def _samples(engine: Engine, recipe: Recipe, gather: Gatherer, request: Request) -> list[Sample]:
    tiles = gather(recipe, request)
    return [
        make_sample(
            engine,
            recipe,
            name,
            [pieces.pop(name).converted(engine.adopt) for pieces in tiles if name in pieces],
        )
        for name in request.bands
    ]
