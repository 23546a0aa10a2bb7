"""Analysis and synthesis filtering along an axis: the primitives of the wavelet transforms."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from gpuwave._engines.portable.arrays import ArrayPrimitives
from gpuwave._engines.stencil import Stencil, along, fold, resized, shift
from gpuwave._types import Array


class TransformPrimitives(ArrayPrimitives):
    """Splits (analysis) and merges (synthesis) of real floats. `Stencil` gives their formulas."""

    def split(self, x: Array, axis: int, stencil: Stencil, length: int) -> list[Array]:
        """Analysis: filter along `axis` into one band of `length` for each of the stencil's one or two channels."""
        return self._correlate(x, axis, stencil, 0, stencil.step, length)

    def merge(self, bands: Sequence[Array], axis: int, stencil: Stencil, length: int) -> Array:
        """Synthesis: filter one or two bands along `axis` and add them, to `length` samples."""
        per_phase = -(-length // stencil.step)

        def samples_of(phase: int) -> Array:
            terms = (
                self._correlate(band, axis, stencil.channels(channel), phase, 1, per_phase)[0]
                for channel, band in enumerate(bands)
            )
            return reduce(add, terms)

        phases = [samples_of(phase) for phase in range(stencil.step)]
        if stencil.step == 1:
            return phases[0]
        shape = resized(bands[0].shape, axis, per_phase * stencil.step)
        interleaved = self.xp.reshape(self.xp.stack(phases, axis=axis + 1), shape)
        return interleaved[along(axis, 0, length)]

    def split_plane(self, x: Array, stencils: Sequence[Stencil], lengths: Sequence[int]) -> list[Array]:
        """Splits along the last two axes. Among the bands, the last axis's channel varies fastest."""
        halves = self.split(x, x.ndim - 2, stencils[0], lengths[0])
        bands = []
        while halves:  # Each half is freed once it has been split.
            bands += self.split(halves.pop(0), x.ndim - 1, stencils[1], lengths[1])
        return bands

    def merge_plane(self, bands: Sequence[Array], stencils: Sequence[Stencil], lengths: Sequence[int]) -> Array:
        """Two-channel merges along the last two axes, of four bands in the order of `split_plane`."""
        last = bands[0].ndim - 1
        halves = [self.merge(bands[first : first + 2], last, stencils[1], lengths[1]) for first in (0, 2)]
        return self.merge(halves, last - 1, stencils[0], lengths[0])

    def blur(self, x: Array, stencil: Stencil, rank: int) -> Array:
        """Filter items of `rank` axes with a stencil of one channel: along a signal, or else within each plane."""
        if rank == 1:
            return self.split(x, x.ndim - 1, stencil, x.shape[-1])[0]
        return self.split_plane(x, [stencil, stencil], x.shape[-2:])[0]

    def pad(self, x: Array, margins: Sequence[tuple[int, int]], wrap: bool) -> Array:
        """Add (before, after) samples to each of the last axes, periodically if `wrap`, and else symmetrically."""
        for axis, (before, after) in enumerate(margins, x.ndim - len(margins)):
            if before or after:
                (x,) = self.split(x, axis, shift(-before, wrap), before + x.shape[axis] + after)
        return x

    def _correlate(self, x: Array, axis: int, stencil: Stencil, phase: int, step: int, count: int) -> list[Array]:
        """Correlate `x` with one `phase` of each channel's taps, at `count` positions that lie `step` apart."""
        covered = step * (count - 1) + 1
        index = stencil.offsets[phase] + np.arange(covered + stencil.span)
        extended = self.take(x, fold(index, x.shape[axis], stencil.wrap), axis)
        if stencil.sign(0) < 0:
            signs = 1 - 2 * (index // x.shape[axis] % 2)
            extended = extended * self.asarray(signs.reshape(-1, *[1] * (x.ndim - axis - 1)), x.dtype)
        starts = range(0, stencil.span + 1, stencil.dilation)
        bands = []
        for taps in stencil.taps[:, phase].tolist():
            terms = (tap * extended[along(axis, k, k + covered, step)] for tap, k in zip(taps, starts, strict=True))
            bands.append(reduce(add, terms))
        return bands
