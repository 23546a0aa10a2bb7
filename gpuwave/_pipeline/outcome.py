"""What a call of `denoise` found and did, for a caller that wants to report it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np

from gpuwave._engines import Engine
from gpuwave._noise.field import joined
from gpuwave._pipeline.noise_model import NoiseModel
from gpuwave._pipeline.recipe import Recipe


@dataclass
class Outcome:
    device: str = "cpu"
    recipes: list[Recipe] = field(default_factory=list)

    @property
    def axes(self) -> tuple[int, ...] | None:
        """The axes that were transformed."""
        return self.recipes[0].settings.layout.axes if self.recipes else None

    @property
    def noise(self) -> NoiseModel | None:
        """In the data's units, before `strength`."""
        fields = [
            r.noise.scaled(r.conditioning.units / r.settings.strength) for r in self.recipes if r.noise is not None
        ]
        if not fields:
            return None
        padding, settings = (
            np.concatenate([r.conditioning.padding.values.ravel() for r in self.recipes]),
            self.recipes[0].settings,
        )
        return NoiseModel._measured(joined(fields), settings.layout, padding, settings.mixes_colours)


_current: ContextVar[Outcome | None] = ContextVar("outcome", default=None)


@contextmanager
def recording() -> Iterator[Outcome]:
    token = _current.set(outcome := Outcome())
    try:
        yield outcome
    finally:
        _current.reset(token)


def restart() -> None:
    if outcome := _current.get():
        outcome.recipes.clear()


def note(engine: Engine, recipe: Recipe) -> None:
    if outcome := _current.get():
        outcome.device = engine.place
        outcome.recipes.append(recipe)
