"""The gain network's filters and its DCT bands, on arrays of shape (channels, crops, planes, rows, columns).

Nothing is padded: each filter shortens the axes that it works on. PyTorch's own dilated filters learn several times
more slowly than these.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from gpuwave._engines.gain_network import GainArchitecture
from gpuwave._engines.stencil import dct_matrix, outer_length_inner, resized

_compiled = numba.njit(cache=True, fastmath=True)
_CHUNK = 2048  # samples that are filtered at a time, so that they stay in cache


@_compiled
def _add_scaled(target: np.ndarray, source: np.ndarray, weight: float) -> None:
    """``target += weight * source``, in a loop that vectorises."""
    for i in range(len(target)):
        target[i] += weight * source[i]


@_compiled
def _split_lines(x: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    """Filter a flat array into (channels, samples), by `taps` that lie `step` apart. The last results stay zero."""
    out = np.zeros((len(taps), len(x)), np.float32)
    size = len(x) - step * (taps.shape[1] - 1)
    for start in range(0, size, _CHUNK):
        stop = min(start + _CHUNK, size)
        for c in range(len(taps)):
            for k in range(taps.shape[1]):
                _add_scaled(out[c, start:stop], x[start + k * step : stop + k * step], taps[c, k])
    return out


@_compiled
def _merge_lines(bands: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    """The adjoint of `_split_lines`."""
    out = np.zeros(bands.shape[1], np.float32)
    size = bands.shape[1] - step * (taps.shape[1] - 1)
    for start in range(0, size, _CHUNK):
        stop = min(start + _CHUNK, size)
        for c in range(len(taps)):
            for k in range(taps.shape[1]):
                _add_scaled(out[start + k * step : stop + k * step], bands[c, start:stop], taps[c, k])
    return out


def _cropped(x: np.ndarray, sizes: tuple[int, ...], centred: bool) -> tuple[Any, ...]:
    """The index of a window of `sizes` along the last three axes: in the middle of `x`, or at its start."""
    starts = [(length - size) // 2 * centred for length, size in zip(x.shape[-3:], sizes, strict=True)]
    return (..., *(slice(start, start + size) for start, size in zip(starts, sizes, strict=True)))


def split(architecture: GainArchitecture, x: np.ndarray) -> np.ndarray:
    """Analysis, from (crops, planes, rows, columns) to all the bands, with the last approximation at the end."""
    sizes = tuple(length - 2 * architecture.radius(axis) for axis, length in enumerate(x.shape[1:]))
    out = np.empty((architecture.bands + 1, len(x), *sizes), np.float32)
    first = 0
    for level, banks in enumerate(architecture.levels):
        needed = tuple(size + 2 * (channels // 2) * step for size, (channels, step) in zip(sizes, banks, strict=True))
        bands = _analyse(x[_cropped(x, needed, True)], banks, None)
        out[first : first + len(bands) - 1] = bands[1:]
        first += len(bands) - 1
        x = _analyse(x, banks, 1)[0] if level + 1 < len(architecture.levels) else bands[0]
    out[-1] = x
    return out


def _analyse(x: np.ndarray, banks: tuple, most: int | None) -> np.ndarray:
    """One level's bands of (crops, planes, rows, columns), with at `most` so many channels along each axis."""
    x = x[None]
    for axis in range(3):
        channels, dilation = banks[axis]
        if channels > 1:
            x = np.ascontiguousarray(x)
            taps = dct_matrix(channels)[:most].astype(np.float32)
            _, length, inner = outer_length_inner(x.shape, axis + 2)
            bands = _split_lines(x.ravel(), taps, dilation * inner).reshape(len(taps), *x.shape).swapaxes(0, 1)
            bands = bands[(slice(None),) * (axis + 3) + (slice(length - (channels - 1) * dilation),)]
            x = bands.reshape(-1, *bands.shape[2:])
    return x


def _synthesise(x: np.ndarray, banks: tuple, most: int | None) -> np.ndarray:
    """The adjoint of `_analyse`, over the redundancy."""
    for axis in (2, 1, 0):
        channels, dilation = banks[axis]
        if channels > 1:
            taps = (dct_matrix(channels)[:most] / channels).astype(np.float32)
            bands = x.reshape(-1, len(taps), *x.shape[1:]).swapaxes(0, 1)
            wider = np.zeros(
                resized(bands.shape, axis + 3, bands.shape[axis + 3] + (channels - 1) * dilation), np.float32
            )
            wider[_cropped(wider, bands.shape[-3:], False)] = bands
            step = dilation * outer_length_inner(wider.shape, axis + 3)[2]
            x = _merge_lines(wider.reshape(len(taps), -1), taps, step).reshape(wider.shape[1:])
    return x[0]


class Merge(torch.autograd.Function):
    """Synthesis, from the bands of `split` to all the samples that they touch."""

    @staticmethod
    def forward(context: Any, bands: Tensor, architecture: GainArchitecture) -> Tensor:
        """Merge from the coarsest level up."""
        context.architecture = architecture
        values = bands.detach().numpy()
        stop = architecture.bands
        total = None
        for banks, size in zip(architecture.levels[::-1], architecture.level_sizes[::-1], strict=True):
            low = values[-1:] if total is None else np.zeros_like(values[-1:])
            start = stop - size + 1
            of_level = _synthesise(np.concatenate([low, values[start:stop]]), banks, None)
            if total is None:
                total = of_level
            else:
                total = _synthesise(total[None], banks, 1)
                total[_cropped(total, of_level.shape[1:], True)] += of_level
            stop = start
        return torch.from_numpy(total)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        """The adjoint, which is `split` over each level's redundancy."""
        architecture = context.architecture
        redundancy = [
            np.prod([architecture.redundancy(level, axis) for axis in range(3)])
            for level in range(len(architecture.level_sizes))
        ]
        scales = 1 / np.append(np.repeat(redundancy, np.array(architecture.level_sizes) - 1), redundancy[-1]).astype(
            np.float32
        )
        bands = split(architecture, gradient.numpy())
        bands *= scales[:, None, None, None, None]
        return torch.from_numpy(bands), None


@_compiled
def _convolve_channels(x: np.ndarray, taps: np.ndarray, offsets: np.ndarray, adjoint: bool) -> np.ndarray:
    """Filter each row of (channels, samples) by its own `taps`, at flat `offsets`; or apply the `adjoint` of that."""
    out = np.zeros_like(x)
    size = x.shape[1] - offsets[-1]
    for c in range(len(x)):
        for start in range(0, size, _CHUNK):
            stop = min(start + _CHUNK, size)
            for k, offset in enumerate(offsets):
                written, read = (offset, 0) if adjoint else (0, offset)
                _add_scaled(out[c, start + written : stop + written], x[c, start + read : stop + read], taps[c, k])
    return out


@_compiled
def _dot(a: np.ndarray, b: np.ndarray) -> np.float32:
    """The sum of products, in a loop that vectorises."""
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_compiled
def _correlations(x: np.ndarray, gradient: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The gradient of the taps in `_convolve_channels`, from that of its result."""
    out = np.empty((len(x), len(offsets)), np.float32)
    size = x.shape[1] - offsets[-1]
    for c in range(len(x)):
        for k, offset in enumerate(offsets):
            out[c, k] = _dot(x[c, offset : offset + size], gradient[c, :size])
    return out


class Depthwise(torch.autograd.Function):
    """A dilated depthwise convolution: each channel has its own 3 x 3 kernel, or 1 x 3 if it has three taps."""

    @staticmethod
    def forward(context: Any, x: Tensor, taps: Tensor, dilation: int) -> Tensor:
        """Convolve each channel as one flat line, and keep the results whose taps stayed in their plane."""
        rows, columns = x.shape[-2:]
        down = taps.shape[1] // 3
        context.flat = x.detach().contiguous().numpy().reshape(len(x), -1)
        context.taps = taps.detach().numpy().copy()
        context.offsets = dilation * (np.arange(down)[:, None] * columns + np.arange(3)).ravel()
        context.shape = x.shape
        context.kept = np.s_[..., : rows - (down - 1) * dilation, : columns - 2 * dilation]
        return torch.from_numpy(
            _convolve_channels(context.flat, context.taps, context.offsets, False).reshape(x.shape)[context.kept]
        )

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        """The gradients of the input and of the taps."""
        whole = np.zeros(context.shape, np.float32)
        whole[context.kept] = gradient.numpy()
        whole = whole.reshape(len(whole), -1)
        by_input = _convolve_channels(whole, context.taps, context.offsets, True).reshape(context.shape)
        return torch.from_numpy(by_input), torch.from_numpy(_correlations(context.flat, whole, context.offsets)), None


@_compiled
def log_snr(bands: np.ndarray, precision: np.ndarray, relative_precision: np.ndarray) -> np.ndarray:
    """The gain network's input, for `bands` of shape (bands, planes, samples).

    `precision` is (planes, bands), and `relative_precision` is (planes, samples).
    """
    out = np.empty_like(bands)
    for b in range(len(bands)):
        for plane in range(bands.shape[1]):
            y = bands[b, plane]
            scale = relative_precision[plane]
            result = out[b, plane]
            for i in range(len(y)):
                result[i] = np.float32(1) + y[i] * y[i] * scale[i] * precision[plane, b]
            bits = result.view(np.int32)
            for i in range(len(y)):
                result[i] = np.float32(bits[i] - np.int32(127 << 23)) * np.float32(2.0**-23)
    return out
