"""The default's filter banks, the noise in their bands, and the gain network's trained weights for that noise."""

from collections.abc import Mapping
from functools import lru_cache, reduce

import numpy as np

from gpuwave import _weights
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.stencil import fold
from gpuwave._noise.field import NoiseField
from gpuwave._noise.given import GivenNoise
from gpuwave._transforms.band_noise import gains_by_frequency
from gpuwave._types import Array, Namespace, Shape

# The weights were trained with these constants, so a change to one needs new weights.
_NONE = (1, 1)  # the bank that leaves an axis alone
ARCHITECTURES = {
    "signal": GainArchitecture(
        levels=tuple((_NONE, _NONE, (3, 2**level)) for level in range(9)), width=15, dilations=(1, 4, 16, 48)
    ),
    "image": GainArchitecture(levels=((_NONE, (7, 1), (7, 1)), (_NONE, (3, 6), (3, 6))), width=15, dilations=(1, 3)),
    "stack": GainArchitecture(  # of thick slices
        levels=(((3, 1),) * 3, (_NONE, (3, 2), (3, 2)), (_NONE, (3, 6), (3, 6))), width=10, dilations=(1, 3)
    ),
    "volume": GainArchitecture(
        levels=(((3, 1),) * 3, ((3, 2),) * 3, (_NONE, (3, 5), (3, 5))), width=15, dilations=(1, 2)
    ),
}
FLAGS = 3  # how many `flags_of` gives
_LOWEST_LOG_RATIO = -9  # a band with less noise than this, against the noisiest, counts as having that much
_LOG_RATIO_UNIT = 3  # brings those logarithms near the size of the flags
_LEAST_FOLDING = 0.05  # Folding can cancel an odd filter, but no band's variance counts as less than this of its own.

_LEAST_VARIANCE = 1e-24  # keeps precisions within single precision
_RESPONSE_POINTS = 1024  # at which a filter's frequency response is evaluated; more than the longest filter's taps
_MOST_CACHED_ITEMS = 4  # the channels of a colour picture


def band_variances(architecture: GainArchitecture, spectrum: np.ndarray) -> np.ndarray:
    """The noise variance in each band, as (items, bands), for a `NoiseField.spectrum` with three axes of frequency."""
    return spectrum.reshape(len(spectrum), -1) @ _band_responses(architecture, spectrum.shape[1:])


@lru_cache(maxsize=32)
def _band_responses(architecture: GainArchitecture, frequencies: Shape) -> np.ndarray:
    """What each entry of a spectrum of that shape adds to each band's variance, as (entries, bands)."""

    def along(level: int, axis: int) -> np.ndarray:
        response = np.abs(np.fft.fft(architecture.filters(level, axis), _RESPONSE_POINTS)) ** 2
        return gains_by_frequency(response, frequencies[axis])

    return _of_detail_bands([[along(level, axis) for axis in range(3)] for level in range(len(architecture.levels))])


def precisions(
    architecture: GainArchitecture, variances: np.ndarray, planes: np.ndarray, shape: Shape, wrap: bool
) -> np.ndarray:
    """1 over each band's noise variance, as (items, planes, bands), in some `planes` of items of that 3-D `shape`."""
    return 1 / np.maximum(variances[:, None] * _folding(architecture, shape, wrap)[planes], _LEAST_VARIANCE)


@lru_cache(maxsize=32)
def _folding(architecture: GainArchitecture, shape: Shape, wrap: bool) -> np.ndarray:
    """The factor on each band's variance where filters meet the same samples twice at the borders, as (planes, bands).

    Across the planes, that is known for each. Within them the network has learnt it, unless the axis is all border.
    """

    def along(level: int, axis: int) -> np.ndarray:
        """(positions, channels)."""
        filters = architecture.filters(level, axis)
        length = shape[axis]
        radius = architecture.radius(axis)
        if axis and length > radius:
            return np.ones((1, len(filters)))
        centres = np.arange(length)[:, None]
        samples = fold(centres + np.arange(filters.shape[1]) - radius, length, wrap)
        slots = (samples + length * centres).ravel()
        folded = np.array([np.bincount(slots, np.tile(taps, length), length**2) for taps in filters])
        ratios = np.square(folded).reshape(-1, length, length).sum(axis=2).T / np.square(filters).sum(axis=1)
        return np.maximum(ratios.mean(axis=0, keepdims=True) if axis else ratios, _LEAST_FOLDING)

    return _of_detail_bands([[along(level, axis) for axis in range(3)] for level in range(len(architecture.levels))])


def _of_detail_bands(levels: list[list[np.ndarray]]) -> np.ndarray:
    """From each level's (n, channels) factors along each axis, their products for all bands but the low-pass ones."""
    return np.concatenate([reduce(np.kron, along_axes)[:, 1:] for along_axes in levels], axis=1)


def flags_of(noise: NoiseField, colours: int, given: GivenNoise | None = None) -> np.ndarray:
    """Whether each item has a noise map, has signal-dependent noise, and is a colour difference, as (items, FLAGS)."""
    channel = np.arange(len(noise.spectrum)) % max(colours, 1)
    has_map = noise.has_map | bool(given and given.has_map)
    is_signal_dependent = noise.is_signal_dependent | bool(given and given.is_signal_dependent)
    return np.array([has_map, is_signal_dependent, (channel == 1) | (channel == 2)]).T


def conditioning_vectors(architecture: GainArchitecture, variances: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """What the gain network is told of each item's noise, as (items, bands + FLAGS).

    First comes the shape of the spectrum: each band's log variance against that of white noise, with the highest at 0.
    """
    white = _band_responses(architecture, (1, 1, 1))
    log_ratios = np.log(np.maximum(variances, _LEAST_VARIANCE) / white)
    log_ratios = np.maximum(log_ratios - log_ratios.max(axis=1, keepdims=True), _LOWEST_LOG_RATIO)
    return np.concatenate([log_ratios / _LOG_RATIO_UNIT, flags], axis=1)


def conditioned(xp: Namespace, trained: Mapping[str, Array], conditioning: Array) -> list[Array]:
    """The arrays of `GainWeights` for items with these `conditioning_vectors`, in NumPy or PyTorch.

    The matrices are the same for all items. An MLP with one hidden layer sets the biases and the skip weights.
    """
    hidden = conditioning @ trained["conditioning"] + trained["conditioning_bias"]
    hidden = xp.maximum(hidden, 0 * hidden)
    arrays = []
    for name in ("input_projection", "depthwise", "pointwise", "output_projection", "skip"):
        base = trained[f"{name}_bias"]
        biases = base + (hidden @ trained[f"{name}_conditioning"]).reshape(-1, *base.shape)
        if name == "skip":
            arrays.append(biases)
        else:
            matrices = xp.broadcast_to(trained[name], (len(biases), *trained[name].shape))
            arrays.append(xp.concatenate([matrices, biases[..., None]], -1))
    return arrays


def weights_for(kind: str, variances: np.ndarray, flags: np.ndarray, is_correlated: np.ndarray) -> GainWeights:
    """The gain network of a `kind` in `ARCHITECTURES`, for items with these `band_variances` and `flags_of`."""
    if len(flags) <= _MOST_CACHED_ITEMS and not is_correlated.any():
        return _white_weights(kind, tuple(map(tuple, flags.tolist())))
    return _shipped_weights(kind, conditioning_vectors(ARCHITECTURES[kind], variances, flags), is_correlated)


@lru_cache(maxsize=32)
def _white_weights(kind: str, flags: tuple[tuple[bool, ...], ...]) -> GainWeights:
    """The weights for white noise. There are only a few, so they are kept, with the layouts that engines give them."""
    conditioning = np.concatenate([np.zeros((len(flags), ARCHITECTURES[kind].bands)), flags], axis=1)
    return _shipped_weights(kind, conditioning, np.zeros(len(flags), bool))


def _shipped_weights(kind: str, conditioning: np.ndarray, is_correlated: np.ndarray) -> GainWeights:
    """The shipped weights, `conditioned` for each item. In images, correlated noise has weights of its own."""

    def arrays_from(name: str) -> list[np.ndarray]:
        return conditioned(np, _weights.load(name, float), conditioning)

    if kind != "image" or not is_correlated.any():
        return GainWeights(*arrays_from(f"gains_{kind}"))
    arrays = arrays_from("gains_image_correlated")
    if not is_correlated.all():
        for array, for_white in zip(arrays, arrays_from("gains_image"), strict=True):
            array[~is_correlated] = for_white[~is_correlated]
    return GainWeights(*arrays)
