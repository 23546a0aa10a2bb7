"""The noise in the bands of a filter bank, and the gain network's trained weights for that noise."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpuwave import _weights
from gpuwave._denoisers.architectures import PASSES
from gpuwave._engines.gain_network import GainArchitecture, GainWeights
from gpuwave._engines.stencil import fold
from gpuwave._noise.field import NoiseField
from gpuwave._noise.given import GivenNoise
from gpuwave._transforms.band_noise import gains_by_frequency
from gpuwave._types import Array, Namespace, Shape

# The weights were trained with these constants, so a change to one needs new weights.
FLAGS = 3  # how many `flags_of` gives
_LOWEST_LOG_RATIO = -9  # a band with less noise than this, against the noisiest, counts as having that much
_LOG_RATIO_UNIT = 3  # brings those logarithms near the size of the flags
_LEAST_FOLDING = 0.05  # Folding can cancel an odd filter, but no band's variance counts as less than this of its own.

_LEAST_VARIANCE = 1e-24  # keeps precisions within single precision
_RESPONSE_POINTS = 1024  # at which a filter's frequency response is evaluated; more than the longest filter's taps
_MOST_CACHED_ITEMS = 4  # the channels of a colour picture


class TrainedPass(NamedTuple):
    """What was trained of one pass, for each of some items. `passes` says how the last two are used."""

    weights: GainWeights
    precision_factors: np.ndarray | None = None  # (items, bands); None in the first pass
    carry: np.ndarray | None = None  # (items, 1); likewise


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
    """The arrays of a `TrainedPass` for items with these `conditioning_vectors`, in NumPy or PyTorch.

    The matrices are the same for all items. An MLP with one hidden layer sets their biases, and all the rest.
    """
    hidden = conditioning @ trained["conditioning"] + trained["conditioning_bias"]
    hidden = xp.maximum(hidden, 0 * hidden)

    def head(name: str) -> Array:
        base = trained[f"{name}_bias"]
        return base + (hidden @ trained[f"{name}_conditioning"]).reshape(-1, *base.shape)

    arrays = []
    for name in ("input_projection", "depthwise", "pointwise", "output_projection"):
        matrices = xp.broadcast_to(trained[name], (len(hidden), *trained[name].shape))
        arrays.append(xp.concatenate([matrices, head(name)[..., None]], -1))
    arrays.append(head("skip"))
    if "carry_bias" in trained:
        arrays += [1 + xp.exp(head("precision")), head("carry")]
    return arrays


def weights_for(
    method: str, kind: str, variances: Sequence[np.ndarray], flags: np.ndarray, is_correlated: np.ndarray
) -> list[TrainedPass]:
    """The passes of a `method` and a `kind` in `PASSES`, for items with these `flags_of`.

    `variances` are the `band_variances` in each pass.
    """
    if len(flags) <= _MOST_CACHED_ITEMS and not is_correlated.any():
        return _white_weights(method, kind, tuple(map(tuple, flags.tolist())))
    by_pass = zip(PASSES[method][kind], variances, strict=True)
    conditioning = [conditioning_vectors(architecture, of_bands, flags) for architecture, of_bands in by_pass]
    return _shipped_weights(method, kind, conditioning, is_correlated)


@lru_cache(maxsize=32)
def _white_weights(method: str, kind: str, flags: tuple[tuple[bool, ...], ...]) -> list[TrainedPass]:
    """The weights for white noise. There are only a few, so they are kept, with the layouts that engines give them."""
    conditioning = [np.hstack([np.zeros((len(flags), each.bands)), flags]) for each in PASSES[method][kind]]
    return _shipped_weights(method, kind, conditioning, np.zeros(len(flags), bool))


def _shipped_weights(
    method: str, kind: str, conditioning: Sequence[np.ndarray], is_correlated: np.ndarray
) -> list[TrainedPass]:
    """The shipped weights, with each pass's `conditioning`. In images, correlated noise has weights of its own."""

    def arrays_from(name: str) -> list[list[np.ndarray]]:
        by_pass = zip(_weights.load_passes(name, float), conditioning, strict=True)
        return [conditioned(np, trained, vectors) for trained, vectors in by_pass]

    has_own = kind == "image" and is_correlated.any()
    passes = arrays_from(f"{method}_image_correlated" if has_own else f"{method}_{kind}")
    if has_own and not is_correlated.all():
        for array, for_white in zip(chain(*passes), chain(*arrays_from(f"{method}_image")), strict=True):
            array[~is_correlated] = for_white[~is_correlated]
    return [TrainedPass(GainWeights(*arrays[:5]), *arrays[5:]) for arrays in passes]
