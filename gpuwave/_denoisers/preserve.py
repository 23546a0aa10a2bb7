"""`preserve`: give back the low frequencies of what was removed, so that the result's local means are the input's.

With u a denoiser's result, r the input less u, and G a Gaussian blur in the plane, the result is
``u + k r + (1 - k) G(r)``. Faint objects then keep their flux and their detectability, whatever the denoiser took them
for. docs/preserve.md says when to use it.
"""

import numpy as np

from gpuwave._engines import Engine
from gpuwave._engines.stencil import gaussian, gaussian_radius, in_plane
from gpuwave._types import Array

WIDEST = 100.0  # samples: the limit on G's sigma, since the time and the tiles' halos grow with it
ARRAYS = 2  # floats for each sample of a tile, beyond those that the transform has let go of
_SHARE = 0.05  # k: enough of the finest detail for an observer to find the smallest discs

# G's sigma for CT. At 3 pixels, a phantom whose grain is 0.53 pixels keeps over 90% of its detectability, and under
# 20% of its noise. A coarser grain needs a wider blur to leave as little.
_CT_WIDTHS = 3.0, 10.0
_WIDTH_PER_GRAIN = 5.7
_WIDTH_STEP = 0.5  # so that the number is easy to report, and few kernels are compiled
_TINY = 1e-12  # keeps a quotient finite where no valid sample is near


def width_for_ct(grain: float) -> float:
    """The Gaussian's sigma, in samples, for CT noise of that `NoiseField.grain`."""
    return float(np.clip(round(_WIDTH_PER_GRAIN * grain / _WIDTH_STEP) * _WIDTH_STEP, *_CT_WIDTHS))


def reach(width: float, rank: int) -> tuple[int, ...]:
    """How many samples away, along each of `rank` axes, a Gaussian of that `width` looks. It keeps to its plane."""
    return in_plane(gaussian_radius(width), rank)


def still_removed(engine: Engine, removed: Array, valid: Array | None, width: float, wrap: bool) -> Array:
    """What stays removed of `removed`, which is (parts, items, ...). Means are taken over the `valid` samples alone."""
    xp = engine.xp
    stencil = gaussian(width, wrap)
    rank = removed.ndim - 2
    if valid is None:
        means = engine.blur(removed, stencil, rank)
        return engine.pointwise(lambda r, mean: (1 - _SHARE) * (r - mean), removed, means)

    totals = engine.pointwise(lambda r, valid: r * xp.astype(valid, r.dtype), removed, valid[None, ...])
    totals = engine.blur(totals, stencil, rank)
    weights = engine.blur_mask(valid, stencil, rank, removed.dtype)[None, ...]

    def without_mean(r: Array, total: Array, weight: Array) -> Array:
        return (1 - _SHARE) * (r - total / (weight + _TINY))

    return engine.pointwise(without_mean, removed, totals, weights)
