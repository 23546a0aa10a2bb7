"""The passes of a trained method, each of which removes noise that those before it have left.

With x the data, r what has been removed so far, and D what one pass's gains remove::

    r = D(x)                              in the first pass
    r = carry * r + D(x - carry * r)      in each later one

`carry` is trained, and may be well above 1. A later pass also expects less noise in each band, by a trained factor.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._types import Array

LATER_ARRAYS = 2  # of the data's size, which the passes after the first hold: their input, and what was removed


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

    def removed_by(this: Pass, data: Array) -> Array:
        def report(fraction: float) -> None:
            progress(fraction * this.architecture.bands / all_bands)

        arguments = this.architecture, this.weights, this.precision, relative_precision
        return engine.removed_by_gains(data, *arguments, wrap, report)

    removed = removed_by(passes[0], x)
    for later in passes[1:]:
        assert later.carry is not None
        carry = engine.asarray(later.carry.reshape(1, -1, 1, 1, 1), x.dtype)
        more = removed_by(later, engine.pointwise(lambda x, r, carry: x - carry * r, x, removed, carry))
        removed = engine.pointwise(lambda r, more, carry: carry * r + more, removed, more, carry)
        del more
    return removed
