"""The gain network's DCT filter bank and its adjoint, on crops that are flattened to `kernels.lines`."""

from collections.abc import Sequence
from itertools import count
from math import prod
from typing import NamedTuple

import numpy as np

from gpuwave._engines.gain_network import GainArchitecture
from gpuwave._engines.stencil import dct_matrix
from gpuwave._types import Shape
from training import kernels


class _Filter(NamedTuple):
    """A filter from one line of memory to another."""

    source: int
    target: int
    offsets: np.ndarray
    taps: np.ndarray


class FilterBank:
    """An architecture's filter bank, for crops of one `shape`, which is (planes, rows, columns).

    It works in a `memory`, whose first lines are the bands that get a gain, and whose next is the crop. Synthesis is
    the adjoint of analysis, once each band has been multiplied by its entry of `scales`.
    """

    def __init__(self, architecture: GainArchitecture, shape: Shape) -> None:
        self.size = prod(shape)
        self._bands = architecture.bands
        filters = _filters(architecture, shape)
        self._lines = 1 + max(filter.target for filter in filters)
        self._analysis = _tables(filters, self.size)
        self._adjoint = _tables([_Filter(f.target, f.source, -f.offsets, f.taps) for f in filters[::-1]], self.size)
        levels = range(len(architecture.levels))
        redundancies = [prod(architecture.redundancy(level, axis) for axis in range(3)) for level in levels]
        self.scales = 1 / np.repeat(redundancies, np.array(architecture.level_sizes) - 1).astype(np.float32)

    def memory(self) -> np.ndarray:
        """New lines to work in."""
        return kernels.lines(self._lines, self.size)

    def analyse(self, x: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """The bands of the flat crop `x`, as a view of `memory`."""
        memory[self._bands, : self.size] = x
        kernels.run_filters(memory, *self._analysis, self.size)
        return memory[: self._bands]

    def adjoint(self, memory: np.ndarray) -> np.ndarray:
        """The adjoint of `analyse` on the bands in `memory`, as a new flat crop."""
        kernels.run_filters(memory, *self._adjoint, self.size)
        return memory[self._bands, : self.size].copy()


def _filters(architecture: GainArchitecture, shape: Shape) -> list[_Filter]:
    """The filters of the analysis, in order. The coarsest low-pass band gets no gain, and is left out."""
    strides = shape[1] * shape[2], shape[2], 1
    bands = count()
    temporaries = count(architecture.bands + 1)
    filters = []
    level_input = architecture.bands
    for banks in architecture.levels:
        sources = [level_input]
        for axis, (channels, dilation) in enumerate(banks):
            if channels == 1:
                continue
            offsets = (np.arange(channels) - channels // 2) * dilation * strides[axis]
            targets: list[int] = []
            for source in sources:
                for taps in dct_matrix(channels):
                    targets.append(next(bands if axis == 2 and targets else temporaries))
                    filters.append(_Filter(source, targets[-1], offsets, taps))
            sources = targets
        level_input = sources[0]
    return [filter for filter in filters if filter.target != level_input]


def _tables(filters: Sequence[_Filter], size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The routes, offsets and taps of `kernels.run_filters`. A filter adds to a line that another has written."""
    longest = max(len(filter.taps) for filter in filters)
    routes = np.zeros((len(filters), 4), np.int64)
    offsets = np.zeros((len(filters), longest), np.int64)
    taps = np.zeros((len(filters), longest), np.float32)
    for i, filter in enumerate(filters):
        routes[i] = filter.source, filter.target, len(filter.taps), filter.target in routes[:i, 1]
        offsets[i, : len(filter.taps)] = filter.offsets % size
        taps[i, : len(filter.taps)] = filter.taps
    return routes, offsets, taps
