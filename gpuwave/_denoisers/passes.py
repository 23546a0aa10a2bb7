"""The passes of a trained method, each of which removes noise that those before it have left.

With x the data, r what has been removed so far, and D what one pass's gains remove::

    r = D(x)                              in the first pass
    r = carry * r + D(x - carry * r)      in each later one

`carry` is trained, and may be well above 1. A later pass also expects less noise in each band, by a trained factor.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._types import Array

LATER_ARRAYS = 2  # of the data's size, which the passes after the first hold: their input, and a packed copy of it


class Pass(NamedTuple):
    """One pass over some items."""

    architecture: GainArchitecture
    weights: GainWeights
    precision: np.ndarray  # (items, planes, bands): 1 over the noise variance that it expects
    carry: np.ndarray | None  # (items, 1); None in the first pass

    def repeated(self, count: int) -> "Pass":
        """That for each item `count` times in a row."""
        carry = None if self.carry is None else self.carry.repeat(count, axis=0)
        return Pass(self.architecture, self.weights.repeated(count), self.precision.repeat(count, axis=0), carry)


def removed_by_passes(
    engine: Engine,
    x: Array,
    passes: Sequence[Pass],
    relative_precision: Array | None,
    wrap: bool,
    progress: Callable[[float], None],
) -> Array:
    """What all the `passes` remove from `x`. The other arguments are as for `Engine.removed_by_gains`."""
    all_bands = sum(each.architecture.bands for each in passes)

    def report(bands: int, fraction: float) -> None:
        progress(fraction * bands / all_bands)

    result = x
    for this, carry in zip(passes, [*(later.carry for later in passes[1:]), None], strict=True):
        arguments = this.architecture, this.weights, this.precision, relative_precision, wrap
        result = engine.removed_by_gains(result, *arguments, partial(report, this.architecture.bands), x, carry)
    return result
