"""The primitives of context modelling, as the kernels of context.cu."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.cuda.launcher import Launcher, blocks_for
from gpuwave._engines.cuda.variants import MAX_LENGTH, THREADS, by_value
from gpuwave._engines.limits import TINY
from gpuwave._engines.portable.context import KNOTS, MOST_FEATURES, RIDGE, Neighbourhood
from gpuwave._engines.rules import LEAST_SIGNAL
from gpuwave._types import Array, Window

_RUN = 16  # rows that a thread takes. It loads two more, so a longer run saves little, and leaves fewer threads.


class CudaContextPrimitives(Launcher):
    """The portable engine says what each primitive does. The features are stored only where they are sampled."""

    def context_features(self, band: Neighbourhood, window: Window) -> list[Array]:
        """The features of the coefficients in a `window` of each item, each as (items, n)."""
        if not _fits(band):
            return super().context_features(band, window)
        geometry = band.as_volume(window)
        items = len(band.values)
        points = int(geometry[-1].prod())
        out = self.empty((band.feature_count, items, points), band.values.dtype)
        self._over_window("context_features", band, geometry, {}, out=out, points=points, items=items)
        return list(out)

    def context_weights(self, features: Sequence[Array], values: Array, valid: Array) -> Array:
        """The weights that best predict the magnitudes of the `valid` values from their features."""
        count = len(features)
        if count > MOST_FEATURES:
            return super().context_weights(features, values, valid)
        items, length = values.shape
        out = self.empty((items, count), values.dtype)
        partial = self.empty((items, blocks_for(length), count * (count + 1) + 1), np.float64)
        self._over_sample("context_weights", features, values, valid, {"RIDGE": RIDGE}, out=out, partial=partial)
        return out

    def context_table(
        self, features: Sequence[Array], weights: Array, values: Array, valid: Array, side: Array
    ) -> Array:
        """At each knot, the mean square of the `side` values on either side of it in context."""
        if len(features) > MOST_FEATURES:
            return super().context_table(features, weights, values, valid, side)
        out = self.empty((len(values), KNOTS + 1), values.dtype)
        totals = self.cupy.zeros((len(values), 2, KNOTS))
        tables = {"weights": self.packed(weights), "side": self.packed(side)}
        self._over_sample("context_table", features, values, valid, {}, **tables, out=out, totals=totals)
        return out

    def context_thresholds(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array) -> Array:
        """BayesShrink's threshold for each coefficient, with its mean square interpolated in the `table`."""
        if not _fits(band):
            return super().context_thresholds(band, weights, table, sigma)
        out = self.empty(band.values.shape, band.values.dtype)
        tables = {"weights": self.packed(weights), "table": self.packed(table), "sigma": self.packed(sigma)}
        self._over_window(
            "context_thresholds", band, band.as_volume(), {"LEAST_SIGNAL": LEAST_SIGNAL}, **tables, out=out
        )
        return out

    def _over_window(
        self, kernel: str, band: Neighbourhood, geometry: np.ndarray, constants: dict[str, Any], **arguments: Any
    ) -> None:
        """Launch a kernel whose threads go down the columns of a window of the `band`."""
        _, spacings, _, steps, (planes, rows, columns) = geometry.tolist()
        # Rows share their neighbours only if the window has every one of them.
        run, gap = (_RUN, min(spacings[1], rows)) if spacings[1] and steps[1] == 1 else (1, 1)
        groups = -(-rows // (run * gap)) * gap
        blocks = -(-planes * groups * columns // THREADS)
        axes = sum(1 << axis for axis, spacing in enumerate(spacings) if spacing)
        self.launch(
            kernel,
            band.values.dtype,
            len(band.values) * blocks,
            _constants(band.feature_count, axes) | constants,
            x=self.packed(band.values),
            parent=self.packed(band.parent),
            geometry=by_value(np.append(geometry, (band.wrap, run, gap, groups)).astype(np.int32)),
            blocks=blocks,
            size=prod(band.values.shape[1:]),
            **arguments,
        )

    def _over_sample(
        self, kernel: str, features: Sequence[Array], values: Array, valid: Array, constants: dict, **arguments: Any
    ) -> None:
        """Launch a reduction over the `features` and the `values` of a sample."""
        packed = [self.packed(x.astype(values.dtype, copy=False)) for x in features]
        shared = {"features": packed, "valid": self.packed(valid), "counters": self.counters(len(values))}
        self.over_items(kernel, values, _constants(len(features), 0) | constants, **shared, **arguments)


def _fits(band: Neighbourhood) -> bool:
    """Whether the kernels can take the `band`. They count within an item in 32 bits."""
    return band.suits_kernels and prod(band.values.shape[1:]) < MAX_LENGTH


def _constants(features: int, axes: int) -> dict[str, Any]:
    """The constants that every kernel of context.cu takes."""
    return {"FEATURES": features, "AXES": axes, "KNOTS": KNOTS, "TINY": TINY}
