"""The default's filter banks, the noise in their bands, and the fitted weights that suit that noise."""

from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from gpuwave import _weights
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.stencil import fold
from gpuwave._noise.field import NoiseField
from gpuwave._transforms.band_noise import by_frequency
from gpuwave._types import Array, Shape

_NONE = (1, 1)
DESIGNS = {
    "signal": GainArchitecture(tuple((_NONE, _NONE, (3, 2**level)) for level in range(9)), 15, (1, 4, 16, 48)),
    "image": GainArchitecture(tuple((_NONE, bank, bank) for bank in ((7, 1), (3, 6))), 15, (1, 3)),
    "stack": GainArchitecture(
        (((3, 1),) * 3, (_NONE, (3, 2), (3, 2)), (_NONE, (3, 6), (3, 6))), 10, (1, 3)
    ),  # of thick slices
    "volume": GainArchitecture((((3, 1),) * 3, ((3, 2),) * 3, (_NONE, (3, 5), (3, 5))), 15, (1, 2)),
}
FLAGS = 3  # whether the noise has a map, whether it has a law, and whether the item is a colour difference
_LEAST_VARIANCE = 1e-24
_FEW = 4


def band_variances(design: GainArchitecture, spectrum: np.ndarray) -> np.ndarray:
    """(items, bands), for a spectrum of shape (items, planes, rows, columns) as in `NoiseField`."""
    return spectrum.reshape(len(spectrum), -1) @ _band_gains(design, spectrum.shape[1:])


@lru_cache(maxsize=32)
def _band_gains(design: GainArchitecture, frequencies: Shape) -> np.ndarray:
    def along(level: int, axis: int) -> np.ndarray:
        return by_frequency(np.abs(np.fft.fft(design.filters(level, axis), 1024)) ** 2, frequencies[axis])

    levels = (reduce(np.kron, [along(level, axis) for axis in range(3)]) for level in range(len(design.levels)))
    return np.concatenate([gains[:, 1:] for gains in levels], axis=1)


def precisions(
    design: GainArchitecture, variances: np.ndarray, planes: np.ndarray, shape: Shape, wrap: bool
) -> np.ndarray:
    """(items, planes, bands): 1 over the variance, in some `planes` of an item of shape (planes, rows, columns)."""
    return 1 / np.maximum(variances[:, None] * _folding(design, shape, wrap)[planes], _LEAST_VARIANCE)


@lru_cache(maxsize=32)
def _folding(design: GainArchitecture, shape: Shape, wrap: bool) -> np.ndarray:
    """(planes, bands): how the variance changes where filters meet the same samples twice, beyond the ends.

    Across the planes, that is known for each. Within them the network has learnt it, unless the axis is all border.
    """

    def along(level: int, axis: int) -> np.ndarray:
        filters, length = design.filters(level, axis), shape[axis]
        if axis and length > design.radius(axis):
            return np.ones((1, len(filters)))
        places = fold(np.arange(length)[:, None] + np.arange(filters.shape[1]) - design.radius(axis), length, wrap)
        slots = (places + length * np.arange(length)[:, None]).ravel()
        folded = np.array([np.bincount(slots, np.tile(taps, length), length**2) for taps in filters])
        ratios = np.square(folded).reshape(-1, length, length).sum(axis=2).T / np.square(filters).sum(axis=1)
        return np.maximum(ratios.mean(axis=0, keepdims=True) if axis else ratios, 0.05)

    levels = (reduce(np.kron, [along(level, axis) for axis in range(3)]) for level in range(len(design.levels)))
    return np.concatenate([ratios[:, 1:] for ratios in levels], axis=1)


def flags_of(noise: NoiseField, colours: int) -> np.ndarray:
    """(items, FLAGS)."""
    channel = np.arange(len(noise.spectrum)) % max(colours, 1)
    return np.array([noise.has_map, noise.has_law, (channel == 1) | (channel == 2)]).T


def circumstances(design: GainArchitecture, variances: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """(items, bands + FLAGS): the noise's colour, as each band's level against white noise, and then the flags."""
    logs = np.log(np.maximum(variances, _LEAST_VARIANCE) / _band_gains(design, (1, 1, 1)))
    return np.concatenate([np.maximum(logs - logs.max(axis=1, keepdims=True), -9) / 3, flags], axis=1)


def adapted(xp: Any, w: Mapping[str, Array], circumstances: Array) -> list[Array]:
    """The arrays of a `GainWeights`. A small network of its own sets the biases and the slopes for each item."""
    hidden = circumstances @ w["adapt"] + w["adapt_bias"]
    hidden, found = xp.maximum(hidden, 0 * hidden), []
    for name in ("entry", "around", "mix", "exit", "slope"):
        own = w[f"{name}_bias"]
        biases = own + (hidden @ w[f"{name}_adapt"]).reshape(-1, *own.shape)
        if name in w:
            matrix = xp.broadcast_to(w[name], (len(biases), *w[name].shape))
            biases = xp.concatenate([matrix, biases[..., None]], -1)
        found.append(biases)
    return found


def _weights_of(kind: str, correlated: bool) -> dict[str, np.ndarray]:
    return _weights.load(f"gains_{kind}{'_correlated' * correlated}", float)


def _network_for(kind: str, circumstances: np.ndarray, correlated: np.ndarray) -> GainWeights:
    """In images, correlated noise has weights of its own."""
    flags = sorted(set(correlated.tolist())) if kind == "image" else [False]
    first, *others = (adapted(np, _weights_of(kind, flag), circumstances) for flag in flags)
    for tables in others:
        for table, other in zip(first, tables, strict=True):
            table[correlated] = other[correlated]
    return GainWeights(*first)


def network_suiting(kind: str, variances: np.ndarray, flags: np.ndarray, correlated: np.ndarray) -> GainWeights:
    """For white noise there are only a few, so those of a few items are kept, with the forms that engines give them."""
    if len(flags) <= _FEW and not correlated.any():
        return _white_network(kind, tuple(map(tuple, flags.tolist())))
    return _network_for(kind, circumstances(DESIGNS[kind], variances, flags), correlated)


@lru_cache(maxsize=32)
def _white_network(kind: str, flags: tuple[tuple[bool, ...], ...]) -> GainWeights:
    told = np.concatenate([np.zeros((len(flags), DESIGNS[kind].bands)), flags], axis=1)
    return _network_for(kind, told, np.zeros(len(flags), bool))
