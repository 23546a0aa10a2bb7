"""The probe: a few thousand samples from all over the first item, on the host, before anything is measured.

It shows whether the data are CT, whether samples repeat, and whether their channels are those of a colour picture.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuwave._engines.stencil import dct_matrix
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._types import Shape

# The runs of adjacent samples that are taken along an axis: (how many, how long).
_IN_SIGNAL = 8, 128
_IN_PLANE = 8, 8
_IN_STACK = 2, 4

# Ranges of Hounsfield units. Between the lungs and fat, a body has little but edges. Scanners pad with -1500 or less.
_BELOW_AIR = -1450, -1100
_AIR = -1100, -900
_AIR_AND_LUNG = -1100, -700
_BETWEEN = -700, -300
_TISSUE = -300, 3100
_LEAST_SHARE = 0.005  # of the samples, for air and for tissue
_NEARLY_ALL = 0.98  # of the samples are air in a slice that lies beyond the body
_PEAK = 2  # Air and lung hold this many times as many samples as the range on either side.

# Of the noise levels of channels or slices. From here on, mixing them costs the quietest more than it gains.
MOST_UNEQUAL = 2.0
_LEAST_CODING_GAIN = 0.97  # Below this, mixing the channels spreads their fine detail, where it should gather it.


@dataclass(frozen=True, eq=False)
class Probe:
    """Runs of adjacent samples along each transformed axis, in one item or the channels of one picture."""

    layout: Layout
    values: np.ndarray  # (items, ...), with NaN for those that are masked; the magnitudes of complex data
    positions: tuple[np.ndarray, ...]  # where they lie along each transformed axis

    @property
    def is_in_hounsfield_units(self) -> bool:
        """Whether the data look like CT slices."""
        return len(self.layout.axes) > 1 and not self.layout.is_colour and is_in_hounsfield_units(self.values)

    @property
    def has_unrelated_channels(self) -> bool:
        """Whether three channels differ so much, in their noise or their detail, that each is best denoised alone."""
        layout = self.layout
        channels = self.values[:3]
        for axis in range(channels.ndim)[-min(len(layout.axes), 2) :]:
            channels = np.diff(channels, axis=axis).compress(np.diff(self.positions[axis - 1]) == 1, axis)
        details = channels.reshape(3, -1)
        details = details[:, np.isfinite(details).all(axis=0)]
        if not details.any():
            return False
        details = details / np.abs(details).max()
        levels = np.abs(details).mean(axis=1)
        mixed_levels = np.abs(dct_matrix(3) @ details).mean(axis=1)
        spreads = levels.prod() < _LEAST_CODING_GAIN**3 * mixed_levels.prod()
        return bool(spreads or levels.max() > MOST_UNEQUAL * levels.min())


def is_in_hounsfield_units(values: np.ndarray) -> bool:
    """Whether `values` have a peak at air or lung, near -1000, and some tissue above it; or are nothing but air."""

    def count(limits: tuple[int, int]) -> int:
        return int(np.count_nonzero((values >= limits[0]) & (values < limits[1])))

    air = count(_AIR)
    if not air:
        return False
    if air > _NEARLY_ALL * np.count_nonzero(values >= _BELOW_AIR[0]):
        return True
    least = _LEAST_SHARE * count((_BELOW_AIR[0], _TISSUE[1]))
    is_peak = count(_AIR_AND_LUNG) > _PEAK * max(count(_BELOW_AIR), count(_BETWEEN))
    return bool(is_peak and air > least and count(_TISSUE) > least)


def take_probe(first: Items, layout: Layout) -> Probe | None:
    """Probe the `first` items, which waits for their device; None if their values cannot be read, as under jit."""
    positions = probed_positions(layout.extent)
    values = first.peek(positions)
    return None if values is None else Probe(layout, values, positions)


@lru_cache(maxsize=64)
def probed_positions(extent: Shape) -> tuple[np.ndarray, ...]:
    """The positions that the probe takes along each axis of an item."""
    runs = [_IN_SIGNAL] if len(extent) == 1 else [*[_IN_STACK] * (len(extent) - 2), _IN_PLANE, _IN_PLANE]
    return tuple(_runs(length, *along) for length, along in zip(extent, runs, strict=True))


def _runs(length: int, count: int, run: int) -> np.ndarray:
    """The positions in up to `count` runs of `run` samples, each in the middle of its share of an axis."""
    if length <= 2 * run:
        return np.arange(length)
    count = min(count, length // (2 * run))  # A short axis is not taken whole.
    starts = ((np.arange(count) + 0.5) * length / count - run / 2).astype(int)
    return (starts[:, None] + np.arange(run)).ravel()
