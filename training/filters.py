"""The filters of the gains' network and its bands, on tensors of shape (channels, crops, planes, rows, columns).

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


@_compiled
def _add_scaled(target: np.ndarray, source: np.ndarray, weight: float) -> None:
    for i in range(len(target)):
        target[i] += weight * source[i]


@_compiled
def _split_lines(x: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    """Along a flat array, whose last `step * (taps - 1)` results are left at zero."""
    out, size = np.zeros((len(taps), len(x)), np.float32), len(x) - step * (taps.shape[1] - 1)
    for start in range(0, size, 2048):
        stop = min(start + 2048, size)
        for c in range(len(taps)):
            for k in range(taps.shape[1]):
                _add_scaled(out[c, start:stop], x[start + k * step : stop + k * step], taps[c, k])
    return out


@_compiled
def _merge_lines(bands: np.ndarray, taps: np.ndarray, step: int) -> np.ndarray:
    out, size = np.zeros(bands.shape[1], np.float32), bands.shape[1] - step * (taps.shape[1] - 1)
    for start in range(0, size, 2048):
        stop = min(start + 2048, size)
        for c in range(len(taps)):
            for k in range(taps.shape[1]):
                _add_scaled(out[start + k * step : stop + k * step], bands[c, start:stop], taps[c, k])
    return out


def _cropped(x: np.ndarray, sizes: tuple[int, ...], centred: bool) -> tuple[Any, ...]:
    starts = [(length - size) // 2 * centred for length, size in zip(x.shape[-3:], sizes, strict=True)]
    return (..., *(slice(start, start + size) for start, size in zip(starts, sizes, strict=True)))


def split(design: GainArchitecture, x: np.ndarray) -> np.ndarray:
    """From (crops, planes, rows, columns) to all bands, the last approximation at the end."""
    sizes = tuple(length - 2 * design.radius(axis) for axis, length in enumerate(x.shape[1:]))
    out, first = np.empty((design.bands + 1, len(x), *sizes), np.float32), 0
    for level, banks in enumerate(design.levels):
        needed = tuple(size + 2 * (channels // 2) * step for size, (channels, step) in zip(sizes, banks, strict=True))
        bands = _banked(x[_cropped(x, needed, True)], banks, None)
        out[first : first + len(bands) - 1], first = bands[1:], first + len(bands) - 1
        x = _banked(x, banks, 1)[0] if level + 1 < len(design.levels) else bands[0]
    out[-1] = x
    return out


def _banked(x: np.ndarray, banks: tuple, most: int | None) -> np.ndarray:
    x = x[None]
    for axis in range(3):
        channels, dilation = banks[axis]
        if channels > 1:
            x, taps = np.ascontiguousarray(x), dct_matrix(channels)[:most].astype(np.float32)
            _, length, inner = outer_length_inner(x.shape, axis + 2)
            bands = _split_lines(x.ravel(), taps, dilation * inner).reshape(len(taps), *x.shape).swapaxes(0, 1)
            bands = bands[(slice(None),) * (axis + 3) + (slice(length - (channels - 1) * dilation),)]
            x = bands.reshape(-1, *bands.shape[2:])
    return x


def _unbanked(x: np.ndarray, banks: tuple, most: int | None) -> np.ndarray:
    """The adjoint of `_banked`, over the redundancy."""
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
    """From the bands of `split` to the samples that they touch."""

    @staticmethod
    def forward(context: Any, bands: Tensor, design: GainArchitecture) -> Tensor:
        context.design, values = design, bands.detach().numpy()
        stop, total = design.bands, None
        for banks, size in zip(design.levels[::-1], design.level_sizes[::-1], strict=True):
            low = values[-1:] if total is None else np.zeros_like(values[-1:])
            own, stop = _unbanked(np.concatenate([low, values[stop - size + 1 : stop]]), banks, None), stop - size + 1
            total = own if total is None else _unbanked(total[None], banks, 1)
            if total is not own:
                total[_cropped(total, own.shape[1:], True)] += own
        return torch.from_numpy(total)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        design = context.design
        redundancy = [
            np.prod([design.redundancy(level, axis) for axis in range(3)]) for level in range(len(design.level_sizes))
        ]
        scales = 1 / np.append(np.repeat(redundancy, np.array(design.level_sizes) - 1), redundancy[-1]).astype(
            np.float32
        )
        bands = split(design, gradient.numpy())
        bands *= scales[:, None, None, None, None]
        return torch.from_numpy(bands), None


@_compiled
def _filter(x: np.ndarray, taps: np.ndarray, offsets: np.ndarray, adjoint: bool) -> np.ndarray:
    out, size = np.zeros_like(x), x.shape[1] - offsets[-1]
    for c in range(len(x)):
        for start in range(0, size, 2048):
            stop = min(start + 2048, size)
            for k, offset in enumerate(offsets):
                written, read = (offset, 0) if adjoint else (0, offset)
                _add_scaled(out[c, start + written : stop + written], x[c, start + read : stop + read], taps[c, k])
    return out


@_compiled
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_compiled
def _correlations(x: np.ndarray, gradient: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    out, size = np.empty((len(x), len(offsets)), np.float32), x.shape[1] - offsets[-1]
    for c in range(len(x)):
        for k, offset in enumerate(offsets):
            out[c, k] = _dot(x[c, offset : offset + size], gradient[c, :size])
    return out


class Around(torch.autograd.Function):
    """Each channel's own 3 x 3 filter; 1 x 3 if it has three taps."""

    @staticmethod
    def forward(context: Any, x: Tensor, taps: Tensor, dilation: int) -> Tensor:
        (rows, columns), down = x.shape[-2:], taps.shape[1] // 3
        context.flat, context.taps = x.detach().contiguous().numpy().reshape(len(x), -1), taps.detach().numpy().copy()
        context.offsets, context.shape = dilation * (np.arange(down)[:, None] * columns + np.arange(3)).ravel(), x.shape
        context.kept = np.s_[..., : rows - (down - 1) * dilation, : columns - 2 * dilation]
        return torch.from_numpy(
            _filter(context.flat, context.taps, context.offsets, False).reshape(x.shape)[context.kept]
        )

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        whole = np.zeros(context.shape, np.float32)
        whole[context.kept] = gradient.numpy()
        whole = whole.reshape(len(whole), -1)
        by_input = _filter(whole, context.taps, context.offsets, True).reshape(context.shape)
        return torch.from_numpy(by_input), torch.from_numpy(_correlations(context.flat, whole, context.offsets)), None


@_compiled
def evidence(bands: np.ndarray, precision: np.ndarray, local: np.ndarray) -> np.ndarray:
    """For (bands, planes, samples), with `precision` (planes, bands) and `local` (planes, samples)."""
    out = np.empty_like(bands)
    for b in range(len(bands)):
        for plane in range(bands.shape[1]):
            y, scale, found = bands[b, plane], local[plane], out[b, plane]
            for i in range(len(y)):
                found[i] = np.float32(1) + y[i] * y[i] * scale[i] * precision[plane, b]
            bits = found.view(np.int32)
            for i in range(len(y)):
                found[i] = np.float32(bits[i] - np.int32(127 << 23)) * np.float32(2.0**-23)
    return out
