"""The adjoints of splits and merges, for gradients.

Away from the ends, the adjoint of a split is a merge with the taps reversed, and the other way round. Near them,
folding adds terms, so those few samples are replaced by the product with a small dense matrix.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpuwave._engines.portable.engine import Engine
from gpuwave._engines.stencil import Stencil, along, fold
from gpuwave._types import Array

_WIDEST_BORDER = 256  # samples; beyond it the matrix would cost more than the filter


def _border(stencil: Stencil, samples: int, coefficients: int) -> int:
    """How many samples at each end may be affected by folding, or by a band that is longer or shorter than they."""
    excess = abs(samples - stencil.step * coefficients)
    if stencil.wrap and not excess:
        return 0
    return stencil.span + max(map(abs, stencil.offsets)) + excess + stencil.step


def is_cheap(stencil: Stencil, samples: int, coefficients: int) -> bool:
    """Whether the adjoint is worth using, for an axis of so many `samples` and bands of so many `coefficients`."""
    return _border(stencil, samples, coefficients) <= _WIDEST_BORDER


def of_split(engine: Engine, gradients: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
    """The adjoint of a split: from the gradients of the bands, the gradient of the `length` samples that were split."""
    x = engine.merge(gradients, axis, _merge_for(stencil), length)
    if not _border(stencil, length, gradients[0].shape[axis]):
        return x
    ends, involved, matrices = _near_ends(stencil, True, length, gradients[0].shape[axis])
    terms = (
        engine.apply_matrix(engine.take(g, involved, axis), m, axis) for g, m in zip(gradients, matrices, strict=True)
    )
    return _with_ends(engine, x, axis, ends, sum(terms))


def of_merge(engine: Engine, gradient: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
    """The adjoint of a merge: from the gradient of the samples, those of the bands of `length` that were merged."""
    bands = engine.split(gradient, axis, _split_for(stencil), length)
    if not _border(stencil, gradient.shape[axis], length):
        return bands
    ends, involved, matrices = _near_ends(stencil, False, length, gradient.shape[axis])
    near = engine.take(gradient, involved, axis)
    return [
        _with_ends(engine, band, axis, ends, engine.apply_matrix(near, matrix, axis))
        for band, matrix in zip(bands, matrices, strict=True)
    ]


def _with_ends(engine: Engine, x: Array, axis: int, ends: int, values: Array) -> Array:
    """`x`, with its first `ends` samples and its last replaced by `values`; or all of them, where the ends meet."""
    if values.shape[axis] == x.shape[axis]:
        return values
    x = engine.assign(x, along(axis, 0, ends), values[along(axis, 0, ends)])
    return engine.assign(x, along(axis, -ends, None), values[along(axis, ends, None)])


@lru_cache(maxsize=512)
def _merge_for(split: Stencil) -> Stencil:
    """The periodic merge that is the adjoint of a split."""
    (offset,) = split.offsets
    taps = split.taps[:, 0]
    step = split.step
    firsts = [(phase - offset) % step for phase in range(step)]
    reach = (taps.shape[1] // step - 1) * split.dilation
    offsets = tuple((phase - offset - first) // step - reach for phase, first in enumerate(firsts))
    return Stencil(
        np.stack([taps[:, first::step][:, ::-1] for first in firsts], 1), offsets, step, split.dilation, True
    )


@lru_cache(maxsize=512)
def _split_for(merge: Stencil) -> Stencil:
    """The periodic split that is the adjoint of a merge."""
    channels, step, count = merge.taps.shape
    positions = np.arange(step)[:, None] - step * (np.array(merge.offsets)[:, None] + merge.dilation * np.arange(count))
    taps = merge.taps.reshape(channels, 1, -1)[..., np.argsort(positions, axis=None)]
    return Stencil(taps, (int(positions.min()),), step, merge.dilation, True)


@lru_cache(maxsize=512)
def _near_ends(stencil: Stencil, is_split: bool, read: int, written: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The exact adjoint near the ends, for a split or a merge that reads `read` samples and writes `written`.

    Returns the width of the input's ends; the outputs that read them; and their weights, as (channels, ends, outputs).
    """
    step = stencil.step
    count = stencil.taps.shape[2]
    ends = _border(stencil, *((read, written) if is_split else (written, read)))
    inputs = _both_ends(read, ends)
    outputs = _both_ends(written, 3 * step * ends)
    phases = 0 * outputs if is_split else outputs % step
    starts = (step * outputs if is_split else outputs // step) + np.array(stencil.offsets)[phases]
    positions = starts[:, None] + stencil.dilation * np.arange(count)
    hits = fold(positions, read, stencil.wrap)[..., None] == inputs
    signs = np.array([np.where(positions // read % 2, stencil.sign(c), 1) for c in range(len(stencil.taps))])
    matrices = np.einsum("cok,oki->cio", stencil.taps[:, phases] * signs, hits)
    involved = hits.any(axis=(1, 2))
    return ends, outputs[involved], matrices[..., involved]


def _both_ends(length: int, width: int) -> np.ndarray:
    """The indices of the first `width` and the last `width` of `length` samples, each once."""
    return np.arange(length) if 2 * width >= length else np.r_[:width, length - width : length]
