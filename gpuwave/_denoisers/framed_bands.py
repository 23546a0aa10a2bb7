"""Map detail bands that the caller has computed to those of a frame, and back."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod, sqrt
from typing import Any

import numpy as np

from gpuwave._checks import per_axis
from gpuwave._denoisers.bands.recipe import BandName
from gpuwave._engines import Engine, engine_for
from gpuwave._engines.dtypes import real_type
from gpuwave._noise.preprocessing import real_parts
from gpuwave._pieces.layout import Layout, arrange
from gpuwave._transforms.coefficient_lists import CoefficientList
from gpuwave._transforms.filters import Bank
from gpuwave._transforms.frames import Frame, stationary_shift, wavelet_frame
from gpuwave._transforms.normalisation import filter_gains, normalised_bank
from gpuwave._types import Array, Shape


class FramedBands:
    """A caller's detail bands, with the `frame` and the data's `layout` that would give them.

    A frame's band has its items first, filters of the conventional scale, and, if undecimated, its coefficients
    centred on the samples. A `name` here is the frame's.
    """

    def __init__(self, given: CoefficientList, wavelet: Any, decimated: bool, norm: bool) -> None:
        """Find the frame that gives bands of these shapes. `norm` is that of the stationary transform."""
        self.given = given
        finest = given.details[0, "d" * len(given.axes)]
        self.engine: Engine = engine_for(finest)
        shape = tuple(finest.shape)
        as_in_denoise = arrange(shape, given.axes, None, None).axes
        axes = (*(axis for axis in given.axes if axis not in as_in_denoise), *as_in_denoise)
        self._order = [given.axes.index(axis) for axis in axes]
        wavelets = per_axis(wavelet, len(axes), "wavelet", lambda one: one)
        self._banks = tuple(normalised_bank(wavelets[i], decimated) for i in self._order)
        self._gains = [np.array(filter_gains(wavelets[i])) * (sqrt(0.5) if norm else 1) for i in self._order]
        self.frame, self.layout = self._fitted_frame(Layout(shape, axes, None), decimated)

    def name_of(self, level: int, letters: str) -> BandName:
        """The frame's name for the band with PyWavelets' key."""
        return level, tuple(int(letters[i] == "d") for i in self._order)

    def gain(self, name: BandName) -> float:
        """How many times larger the caller's band is than the frame's."""
        level, key = name
        return prod(float(gains[0] ** level * gains[channel]) for gains, channel in zip(self._gains, key, strict=True))

    def in_frame(self) -> Iterator[tuple[BandName, Array]]:
        """Each of the caller's bands as the frame has it, which is (parts, items, ...), after its name."""
        engine = self.engine
        for (level, letters), x in self.given.details.items():
            name = self.name_of(level, letters)
            folded = self._rolled(self.layout.fold(engine.xp, x), name, 1)
            parts = real_parts(engine, folded, real_type(engine, x.dtype))
            band = parts[0][None, ...] if len(parts) == 1 else engine.xp.stack(parts)
            yield name, band if self.gain(name) == 1 else band / self.gain(name)

    def as_given(self, name: BandName, x: Array) -> Array:
        """An (items, ...) array that broadcasts to a band of the frame, in the caller's positions and axes."""
        return self.layout.unfold(self.engine.xp, self._rolled(x, name, -1), self.layout.all_items)

    def _rolled(self, x: Array, name: BandName, direction: int) -> Array:
        """An (items, ...) band, moved from the caller's positions to the frame's, or back if `direction` is -1."""
        if self.frame.decimated or prod(x.shape[1:]) == 1:
            return x
        level, key = name
        shifts = [-direction * stationary_shift(bank, level, c) for bank, c in zip(self._banks, key, strict=True)]
        return self.engine.xp.roll(x, tuple(shifts), axis=tuple(range(1, x.ndim)))

    def _fitted_frame(self, of_finest: Layout, decimated: bool) -> tuple[Frame, Layout]:
        """The frame and the data's layout, given the layout of the finest bands.

        The bands' shapes tell periodization from the other modes, which all count as "symmetric".
        """
        details = self.given.details
        levels = self.given.levels
        for mode in ("periodization", "symmetric") if decimated else ("periodization",):
            frame = wavelet_frame(self._banks, (levels,) * len(self._banks), mode, decimated)
            extent = tuple(_data_length(n, bank, frame) for n, bank in zip(of_finest.extent, self._banks, strict=True))
            expected = [_resized(of_finest, frame.band_shape(extent, level)).shape for level in range(levels)]
            if min(extent) > 0 and all(tuple(x.shape) == expected[level] for (level, _), x in details.items()):
                return frame, _resized(of_finest, extent)
        shapes = list(dict.fromkeys(tuple(x.shape) for x in details.values()))[::-1]
        kind = "dwt" if decimated else "swt"
        raise ValueError(
            f"coeffs have details of shapes {shapes}, which do not fit transform={kind!r} with this wavelet along axes "
            f"{self.given.axes}; pass the wavelet, the axes and the kind of the forward transform"
        )


def _data_length(finest: int, bank: Bank, frame: Frame) -> int:
    """The greatest length of data whose `finest` bands have that length."""
    if not frame.decimated:
        return finest
    return 2 * finest if frame.wrap else 2 * finest - bank.length + 2


def _resized(layout: Layout, extent: Shape) -> Layout:
    """`layout`, with other lengths along its transformed axes."""
    lengths = dict(zip(layout.axes, extent, strict=True))
    return replace(layout, shape=tuple(lengths.get(axis, length) for axis, length in enumerate(layout.shape)))
