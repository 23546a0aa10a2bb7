"""What the three removers share."""

from copy import copy
from dataclasses import dataclass
from typing import Any

from gpuwave._engines import Engine
from gpuwave._engines.dtypes import is_exact, real_type
from gpuwave._noise.preprocessing import real_parts
from gpuwave._noise.valid_region import without_padding
from gpuwave._pieces.interface import Denoiser, Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Source, Storage
from gpuwave._types import Array

_HEADROOM = 1e4  # Floats this near their greatest value mark missing data, and would overflow a sum.
_LEAST_STRENGTH = 1e-6  # Less counts as 0, so that its square can be divided by.


@dataclass(frozen=True, eq=False)
class Remover(Denoiser):
    """Removes one kind of artefact from real data. The last two of the layout's axes are a picture's."""

    layout: Layout
    storage: Storage
    strength: float  # The evidence that is asked for is divided by it.

    @property
    def changes_nothing(self) -> bool:
        """Whether the result is the data themselves."""
        return self.strength < _LEAST_STRENGTH

    def recorded(self, measurement: Any) -> None:
        """Nothing: the measurements of a whole stack could outgrow the budget."""


def without_gradients(items: Items) -> Items:
    """The same items, for a survey. Under autograd, what is removed counts as constant."""
    if not items.engine.records_gradients:
        return items
    engine = copy(items.engine)
    engine.records_gradients = False
    return Items(engine, items.window, lambda within: items.read(within).mapped(engine.stop_gradient))


def floats_and_valid(engine: Engine, part: Source) -> tuple[Array, Array | None]:
    """Some (items, ...) data in the result's type, and which are finite and in the mask, or None if all are."""
    (x,) = real_parts(engine, part.data, real_type(engine, part.data.dtype, short_integers_single=True))
    largest = None if is_exact(engine, part.data.dtype) else float(engine.xp.finfo(x.dtype).max) / _HEADROOM
    return x, without_padding(x.shape[0], largest).mask(engine, part, [x])


def zeroed(engine: Engine, x: Array, valid: Array | None) -> Array:
    """`x`, with 0 for the samples that are not `valid`."""
    return x if valid is None else engine.pointwise(lambda x, valid: engine.xp.where(valid, x, 0.0), x, valid)
