"""The default's primitive: split into DCT bands, give each coefficient a gain by its context, and merge.

`gain_network` has the formulas.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import add

import numpy as np

from gpuwave._engines.gain_network import (
    CERTAIN_LOG_SNR,
    MAX_LOGIT,
    MAX_SNR,
    WIDTH,
    DctBank,
    GainArchitecture,
    GainWeights,
    dct_stencils,
)
from gpuwave._engines.limits import at_least, at_most
from gpuwave._engines.portable.transforms import TransformPrimitives
from gpuwave._engines.stencil import fold
from gpuwave._types import Array, Namespace

# Upper bounds on the arrays that `_GainPass` holds at once: copies of the hidden channels, and bands of each part.
_HIDDEN_COPIES = 7
_BANDS_HELD = 10


class GainPrimitives(TransformPrimitives):
    """The default's whole step as one primitive, so that a tuned engine need never store a band."""

    def removed_by_gains(
        self,
        x: Array,
        architecture: GainArchitecture,
        weights: GainWeights,
        precision: np.ndarray,
        relative_precision: Array | None,
        wrap: bool,
        progress: Callable[[float], None],
        data: Array | None = None,
        carry: np.ndarray | None = None,
    ) -> Array:
        """What the gains take out of `x`, which is (parts, items, planes, rows, columns), in the same shape.

        The two parts of complex data add their squares. `precision` is (items, planes, bands): 1 over each band's noise
        variance. `relative_precision` is (items, planes, rows, columns), and scales it. `progress` is called with each
        fraction of the work that has been done.

        If `x` is what earlier passes left of some `data`, then what they took is added. Given the next pass's `carry`,
        which is (items, 1), the result is that pass's input instead: the data, less `carry` times all that was removed.
        """
        removed = _GainPass(self, architecture, weights, precision, relative_precision, wrap, x).removed()
        progress(1.0)
        data = x if data is None else data
        removed = removed + (data - x)
        if carry is None:
            return removed
        return data - self.asarray(carry.reshape(1, -1, 1, 1, 1), x.dtype) * removed

    def gains_memory(self, architecture: GainArchitecture, parts: int, length: int) -> tuple[int, int]:
        """The floats that `removed_by_gains` holds, its result included: for each sample, and for rows of `length`."""
        per_part = len(architecture.levels) + _BANDS_HELD + self.temporaries
        return _HIDDEN_COPIES * WIDTH + parts * per_part, 0


class _GainPass:
    """One run of the filter bank and the network. Hidden channels are (items, width, planes, rows, columns)."""

    def __init__(
        self,
        engine: TransformPrimitives,
        architecture: GainArchitecture,
        weights: GainWeights,
        precision: np.ndarray,
        relative_precision: Array | None,
        wrap: bool,
        x: Array,
    ) -> None:
        """Bring the weights to the device, with three more axes so that they broadcast over the samples."""

        def on_device(values: np.ndarray) -> Array:
            return engine.asarray(values, x.dtype)[..., None, None, None]

        self._engine = engine
        self._architecture = architecture
        self._wrap = wrap
        self._x = x
        self._input_projection = on_device(weights.input_projection)
        self._depthwise = on_device(weights.depthwise)
        self._pointwise = on_device(weights.pointwise)
        self._output_projection = on_device(weights.output_projection)
        self._skip = on_device(weights.skip)
        self._precision = on_device(precision)
        self._relative_precision = 1 if relative_precision is None else relative_precision

    def removed(self) -> Array:
        """Go down the levels to feed the network, run it, and come up again, merging what the gains remove."""
        architecture = self._architecture
        level_inputs, hidden = self._input_layer()
        for layer, dilation in enumerate(architecture.dilations):
            hidden = self._hidden_layer(hidden, layer, dilation)

        # The bands are computed a second time, which takes far less memory than keeping them.
        removed = self._engine.xp.zeros_like(level_inputs.pop())
        first_band = architecture.bands
        for banks, size in zip(architecture.levels[::-1], architecture.level_sizes[::-1], strict=True):
            first_band -= size - 1
            bands = self._analyse(level_inputs.pop(), banks)
            removed = self._synthesise(self._removed_from(bands, first_band, hidden, removed), banks)
        return removed

    def _log_snr(self, y: Array, band: int) -> Array:
        """The network's input from the coefficients `y` of one band, as (items, planes, rows, columns)."""
        xp = self._engine.xp
        precision = self._precision[:, :, band, :, :, 0] * self._relative_precision
        return _rough_log2(xp, at_most(xp, 1 + xp.sum(y * y, axis=0) * precision, MAX_SNR))

    def _input_layer(self) -> tuple[list[Array], Array]:
        """The input of each level, with the coarsest low-pass band after them; and the first hidden channels."""
        level_inputs = [self._x]
        hidden = self._input_projection[:, :, -1, ...]
        band = 0
        for banks in self._architecture.levels:
            bands = self._analyse(level_inputs[-1], banks)
            level_inputs.append(next(bands))
            for y in bands:
                hidden = hidden + self._input_projection[:, :, band, ...] * self._log_snr(y, band)[:, None, ...]
                band += 1
        return level_inputs, hidden

    def _hidden_layer(self, hidden: Array, layer: int, dilation: int) -> Array:
        """A residual block: depthwise convolution, ReLU, and pointwise convolution."""
        convolved = self._depthwise[:, layer, :, -1, ...]
        tap = 0
        for down in (-1, 0, 1) if self._architecture.kernel_rows > 1 else (0,):
            rows = self._shifted(hidden, down * dilation, 3)
            for across in (-1, 0, 1):
                neighbours = self._shifted(rows, across * dilation, 4)
                convolved = convolved + self._depthwise[:, layer, :, tap, ...] * neighbours
                tap += 1
        convolved = at_least(self._engine.xp, convolved, 0.0)
        hidden = hidden + self._pointwise[:, layer, :, -1, ...]
        for channel in range(convolved.shape[1]):
            hidden = hidden + self._pointwise[:, layer, :, channel, ...] * convolved[:, channel : channel + 1, ...]
        return hidden

    def _shifted(self, x: Array, offset: int, axis: int) -> Array:
        """The samples `offset` further along `axis`."""
        length = x.shape[axis]
        return self._engine.take(x, fold(np.arange(length) + offset, length, self._wrap), axis)

    def _removed_from(self, bands: Iterator[Array], first_band: int, hidden: Array, coarser: Array) -> Iterator[Array]:
        """What is removed from each band of a level. For its low-pass band, that is what `coarser` levels removed."""
        xp = self._engine.xp
        next(bands)
        yield coarser
        for band, y in enumerate(bands, first_band):
            log_snr = self._log_snr(y, band)
            projection = self._output_projection[:, band, ...]
            logit = xp.sum(projection[:, :-1, ...] * hidden, axis=1) + projection[:, -1, ...]
            logit = logit + self._skip[:, band, ...] * log_snr
            logit = xp.maximum(logit, 2 * (log_snr - CERTAIN_LOG_SNR))
            yield y / (1 + _rough_exp2(xp, at_most(xp, logit, MAX_LOGIT)))

    def _analyse(self, x: Array, banks: tuple[DctBank, ...]) -> Iterator[Array]:
        """The bands of `x`, one at a time, with one bank for each of its last axes."""
        if not banks:
            yield x
            return
        axis = x.ndim - len(banks)
        channels = banks[0][0]
        analysis, _ = dct_stencils(banks[0], self._wrap)
        for channel in range(channels):
            band = self._engine.split(x, axis, analysis.channels(channel), x.shape[axis])[0] if channels > 1 else x
            yield from self._analyse(band, banks[1:])

    def _synthesise(self, bands: Iterator[Array], banks: tuple[DctBank, ...]) -> Array:
        """The inverse of `_analyse`."""
        if not banks:
            return next(bands)
        channels = banks[0][0]
        _, synthesis = dct_stencils(banks[0], self._wrap)

        def contribution(channel: int) -> Array:
            band = self._synthesise(bands, banks[1:])
            if channels == 1:
                return band
            axis = band.ndim - len(banks)
            return self._engine.merge([band], axis, synthesis.channels(channel), band.shape[axis])

        return reduce(add, map(contribution, range(channels)))


def _rough_log2(xp: Namespace, x: Array) -> Array:
    """The binary logarithm: exact at powers of two, and linear between them."""
    whole = xp.floor(xp.log2(x))
    return whole + x / 2**whole - 1


def _rough_exp2(xp: Namespace, x: Array) -> Array:
    """The inverse of `_rough_log2`."""
    whole = xp.floor(x)
    return 2**whole * (1 + (x - whole))
