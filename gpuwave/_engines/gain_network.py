"""The description of one pass of a trained method: a DCT filter bank and a gain network. Every engine executes it.

With y a coefficient of band b, and `precision` 1 over its noise variance::

    log_snr[b] = rough_log2(1 + precision * y**2)
    hidden = input_projection @ log_snr
    hidden += pointwise @ relu(depthwise * hidden)      for each dilation; * convolves each channel in its plane
    logit[b] = max(output_projection @ hidden + skip[b] * log_snr[b], 2 * (log_snr[b] - CERTAIN_LOG_SNR))
    removed = y / (1 + rough_exp2(logit[b]))

So the coefficient's gain is a sigmoid of the logit. `rough_log2` and `rough_exp2` are the binary logarithm and power,
made linear between whole powers of two: kernels read those off a float's bits.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np

from gpuwave._engines.stencil import Stencil, dct_matrix, resized

WIDTH = 8  # the network's hidden channels. In equal time, more passes of a narrow network do as well as a wider one.
# From 2**7 times the noise's power on (11 sigma), a coefficient keeps at least half, whatever the network says. So none
# loses more than about 6 sigma.
CERTAIN_LOG_SNR = 7.0
# These two keep the logarithm and the power finite in single precision.
MAX_SNR = 1e12
MAX_LOGIT = 60.0

DctBank = tuple[int, int]  # (channels, dilation) of a sliding DCT along one axis; one channel leaves the axis alone


@dataclass(frozen=True)
class GainArchitecture:
    """The sizes of an undecimated DCT filter bank, and of the network that gives its coefficients their gains."""

    levels: tuple[tuple[DctBank, DctBank, DctBank], ...]  # finest first, each along (planes, rows, columns)
    dilations: tuple[int, ...]  # of its depthwise convolutions, one for each hidden layer

    @cached_property
    def level_sizes(self) -> list[int]:
        """How many bands each level has. The first of them is the next level's input, and gets no gain."""
        return [prod(channels for channels, _ in level) for level in self.levels]

    @cached_property
    def bands(self) -> int:
        """How many bands get a gain."""
        return self.channels - len(self.levels)

    @cached_property
    def channels(self) -> int:
        """How many bands all the levels have, the low-pass ones included."""
        return sum(self.level_sizes)

    @cached_property
    def low_pass_channels(self) -> list[int]:
        """Where each level starts among the `channels`."""
        return [sum(self.level_sizes[:level]) for level in range(len(self.levels))]

    def by_channel(self, by_band: np.ndarray, axis: int) -> np.ndarray:
        """An array with an entry for each band along `axis`, with zeros put in for the low-pass channels."""
        spread = np.zeros(resized(by_band.shape, axis, self.channels), by_band.dtype)
        spread.swapaxes(0, axis)[self._detail_channels] = by_band.swapaxes(0, axis)
        return spread

    @cached_property
    def _detail_channels(self) -> np.ndarray:
        """Among the `channels`, those that get a gain."""
        return np.delete(np.arange(self.channels), self.low_pass_channels)

    @property
    def kernel_rows(self) -> int:
        """The rows of a depthwise kernel: 3, or 1 for signals. It always has 3 columns."""
        return 3 if self.levels[0][1][0] > 1 else 1

    @lru_cache(maxsize=64)  # noqa: B019
    def radius(self, axis: int) -> int:
        """How many samples the coarsest filters cover to each side."""
        return sum(level[axis][0] // 2 * level[axis][1] for level in self.levels)

    def reach(self, axis: int) -> int:
        """How many samples away a sample can change the result, through analysis, the network and synthesis."""
        is_convolved = axis == 2 or (axis == 1 and self.kernel_rows > 1)
        return 2 * self.radius(axis) + (sum(self.dilations) if is_convolved else 0)

    @lru_cache(maxsize=64)  # noqa: B019
    def filters(self, level: int, axis: int) -> np.ndarray:
        """A level's filters along an axis, with the low-pass ones before them, as (channels, 2 * radius + 1)."""
        filters = np.eye(1, 2 * self.radius(axis) + 1, self.radius(axis))
        for banks in self.levels[: level + 1]:
            channels, dilation = banks[axis]
            dilated = np.zeros((channels, (channels - 1) * dilation + 1))
            dilated[:, ::dilation] = dct_matrix(channels)
            filters = np.array([np.convolve(filters[0], taps, "same") for taps in dilated])
        return filters

    def redundancy(self, level: int, axis: int) -> int:
        """What synthesis divides those `filters` by."""
        return prod(banks[axis][0] for banks in self.levels[: level + 1])


@dataclass(frozen=True, eq=False)
class GainWeights:
    """The gain network's weights for each item, on the host. Each row of a matrix or a kernel ends in its bias."""

    input_projection: np.ndarray  # (items, WIDTH, bands + 1)
    depthwise: np.ndarray  # (items, layers, WIDTH, kernel rows * 3 + 1)
    pointwise: np.ndarray  # (items, layers, WIDTH, WIDTH + 1)
    output_projection: np.ndarray  # (items, bands, WIDTH + 1)
    skip: np.ndarray  # (items, bands): from each band's log SNR straight to its logit
    # The same in the engines' own layouts, which last as long as these weights do.
    packed: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The five arrays, in the order of the arguments."""
        return self.input_projection, self.depthwise, self.pointwise, self.output_projection, self.skip

    def repeated(self, count: int) -> "GainWeights":
        """Each item's weights `count` times in a row."""
        return GainWeights(*(array.repeat(count, axis=0) for array in self.arrays))


@lru_cache(maxsize=128)
def dct_stencils(bank: DctBank, wrap: bool) -> tuple[Stencil, Stencil]:
    """The analysis and the synthesis stencil of a sliding DCT.

    The filters are all even or odd about a sample, so mirroring their bands at the borders is exact.
    """
    channels, dilation = bank
    taps = dct_matrix(channels)[:, None]
    offsets = (-(channels // 2) * dilation,)
    signs = tuple((-1.0) ** channel for channel in range(channels))
    analysis = Stencil(taps, offsets, dilation=dilation, wrap=wrap)
    synthesis = Stencil(taps[..., ::-1] / channels, offsets, dilation=dilation, wrap=wrap, signs=signs)
    return analysis, synthesis
