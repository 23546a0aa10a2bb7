"""The primitives of context modelling, on the CPU."""

from collections.abc import Sequence

import numpy as np

from gpuwave._engines.cpu.buffers import POOL
from gpuwave._engines.cpu.compiled import Kernel
from gpuwave._engines.cpu.filter_passes import scratch_line_length
from gpuwave._engines.cpu.launcher import Launcher, flat, flat_or_empty, with_scratch
from gpuwave._engines.limits import TINY
from gpuwave._engines.portable.context import KNOTS, MOST_FEATURES, RIDGE, Neighbourhood
from gpuwave._engines.rules import RULES
from gpuwave._types import Array, Shape, Window

_FEATURES = Kernel("context", "features")
_PRODUCTS = Kernel("context", "products")
_HISTOGRAM = Kernel("context", "histogram")
_MOVING_MEANS = Kernel("context", "moving_means")
_THRESHOLDS = Kernel("context", "thresholds")

NO_RULE = -1  # in the place of a rule's index: give the thresholds themselves
JOB_SIZE = 1 << 15  # values of a sample in one job of a reduction
BATCH = 512  # values of a sample that are converted at a time, so that they stay in the first cache
_LINES = 2 + MOST_FEATURES  # two to work in, and then the features


class CpuContextPrimitives(Launcher):
    """The portable engine says what each primitive does. The features are stored only where they are sampled."""

    def context_features(self, band: Neighbourhood, window: Window) -> list[Array]:
        """The features of the coefficients in a `window` of each item, each as (items, n)."""
        if not band.suits_kernels:
            return super().context_features(band, window)
        geometry = band.as_volume(window)
        items = len(band.values)
        planes, rows, columns = geometry[-1].tolist()
        out = POOL.empty((band.feature_count, items, planes * rows * columns), band.values.dtype)
        arrays = flat(band.values), flat_or_empty(band.parent, out.dtype), out.reshape(len(out), -1)
        kernel = with_scratch(_FEATURES, _lines_for(geometry), out.dtype)
        self.run_jobs(kernel, items * planes * rows, out.size, *arrays, geometry, band.wrap)
        return list(out)

    def context_weights(self, features: Sequence[Array], values: Array, valid: Array) -> Array:
        """The weights that best predict the magnitudes of the `valid` values from their features."""
        count = len(features)
        if count > MOST_FEATURES:
            return super().context_weights(features, values, valid)
        items, length = values.shape
        jobs = items * -(-length // JOB_SIZE)
        by_job = np.zeros((jobs, count + 1, count + 1))
        kernel = with_scratch(_PRODUCTS, (count + 1, BATCH), by_job.dtype)
        self.run_jobs(kernel, jobs, count * values.size, _padded(features, values.dtype), flat(values), by_job, length)
        sums = by_job.reshape(items, -1, count + 1, count + 1).sum(axis=1)
        matrix = sums[:, :count, :count]
        ridge = RIDGE * matrix.trace(axis1=1, axis2=2) + TINY
        weights = np.linalg.solve(matrix + ridge[:, None, None] * np.eye(count), sums[:, :count, -1:])
        return (weights[..., 0] / np.maximum(sums[:, -1, -1:] / valid, TINY)).astype(values.dtype)

    def context_table(
        self, features: Sequence[Array], weights: Array, values: Array, valid: Array, side: Array
    ) -> Array:
        """At each knot, the mean square of the `side` values on either side of it in context."""
        if len(features) > MOST_FEATURES:
            return super().context_table(features, weights, values, valid, side)
        items, length = values.shape
        by_job = np.zeros((items, -(-length // JOB_SIZE), KNOTS, 2))
        arrays = _padded(features, values.dtype), weights, flat(values), by_job.ravel()
        kernel = with_scratch(_HISTOGRAM, (BATCH,), values.dtype)
        self.run_jobs(kernel, items * by_job.shape[1], len(features) * values.size, *arrays, length)
        histogram = by_job.sum(axis=1)
        histogram[:, :1, 0] -= length - valid  # Those that do not count are all in bin 0.
        table = np.empty((items, KNOTS + 1))
        _MOVING_MEANS(histogram, flat(side), table, *np.zeros((2, KNOTS + 1)))
        return table.astype(values.dtype)

    def context_thresholds(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array) -> Array:
        """BayesShrink's threshold for each coefficient, with its mean square interpolated in the `table`."""
        if not band.suits_kernels:
            return super().context_thresholds(band, weights, table, sigma)
        return self._by_context(band, weights, table, sigma, NO_RULE)

    def removed_by_context(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array, rule: str) -> Array:
        """What a `rule` takes from the band at its `context_thresholds`, in the same pass."""
        if not band.suits_kernels:
            return super().removed_by_context(band, weights, table, sigma, rule)
        return self._by_context(band, weights, table, sigma, RULES.index(rule))

    def _by_context(self, band: Neighbourhood, weights: Array, table: Array, sigma: Array, rule: int) -> Array:
        """Run the kernel that gives each coefficient's threshold, or what the `rule` of that index takes at it."""
        geometry = band.as_volume()
        out = POOL.empty(band.values.shape, band.values.dtype)
        all_weights = np.zeros((len(out), MOST_FEATURES), out.dtype)
        all_weights[:, [*(geometry[1] > 0), len(band.axes) > 1, band.parent is not None]] = weights
        arrays = flat(band.values), flat_or_empty(band.parent, out.dtype), out.ravel()
        constants = all_weights, flat(table), flat(sigma), geometry, band.wrap, rule
        kernel = with_scratch(_THRESHOLDS, _lines_for(geometry), out.dtype)
        neighbours_read = (MOST_FEATURES - 1) * out.size
        self.run_jobs(kernel, out.size // out.shape[-1], neighbours_read, *arrays, *constants)
        return out


def _lines_for(geometry: np.ndarray) -> Shape:
    """The shape of the kernels' scratch lines, each of which has room for a row and its borders."""
    columns, spacing = geometry[:2, -1].tolist()
    return _LINES, scratch_line_length(columns + 2 * spacing)


def _padded(features: Sequence[np.ndarray], dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The flat `features`, with the last repeated until they are as many as the kernels take."""
    arrays = [flat(x.astype(dtype, copy=False)) for x in features]
    return (*arrays, *arrays[-1:] * (MOST_FEATURES - len(arrays)))
