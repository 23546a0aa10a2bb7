"""What the noise network is trained on: an example's features, and the truth about its noise in the same blocks."""

import numpy as np

from gpuwave._engines.portable.noise import KNOTS
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise.blocks import BlockSelection
from gpuwave._noise.features import features_of, item_flags
from gpuwave._noise.local_level import smoothed_brightness
from gpuwave._pieces.source import gather
from training.example import Example
from training.survey import ENGINE, survey_example

_NO_NOISE = 2e-4  # of the data's range: weaker noise is labelled as none
_NEGLIGIBLE = 5 * _NO_NOISE  # and errors below this are not worth reducing
_TINY = 1e-20  # keeps quotients finite


def labelled(example: Example) -> dict[str, np.ndarray] | None:
    """The `Features` of an example and its labels, each with a row for each item; None if no block is usable.

    Powers are relative to the features' reference. The labels are:

    - observed, signal, noise, other_noise: (items, blocks, bins) powers; the last is the second realisation's
    - knot_weights, overlaps, knot_noise: (items, blocks, knots), from `_by_brightness`
    - properties, gain_3d: as in the network's `Prediction`
    - negligible: (items, 1, 1), the squared error that is not worth reducing
    """
    surveyed = survey_example(example)
    (described,) = surveyed.survey.described
    selection = described.selection
    flags = item_flags(len(described.statistics), selection.bins, described.colours)
    features = features_of(ENGINE, described.statistics, flags, selection.bins)
    usable = features.usable
    if not usable.any(axis=1).all():
        return None
    low, span = described.ranges.T.astype(np.float32)[..., None, None]
    unit = span * np.exp(features.reference / 2)

    def blocks(x: np.ndarray) -> np.ndarray:
        """(items, blocks, samples)."""
        by_block = selection.blocks(ENGINE, gather(x, [slice(0, len(x)), *selection.lattice.indices]))
        return by_block.reshape(*by_block.shape[:2], -1)

    noisy, noise, other_noise = (blocks(x) / unit for x in (surveyed.noisy, *surveyed.noises))
    noisy_2d = _dct_in_planes(selection, noisy)
    noise_2d = _dct_in_planes(selection, noise)
    other_2d = _dct_in_planes(selection, other_noise)
    noisy_3d = _dct_across_planes(selection, noisy_2d)
    noise_3d = _dct_across_planes(selection, noise_2d)
    other_3d = _dct_across_planes(selection, other_2d)
    bin_means = selection.bins.means.T.astype(np.float32)
    brightness = (blocks(smoothed_brightness(ENGINE, surveyed.noisy, surveyed.survey.preprocessing)) - low) / span

    noise_power = np.square(other_noise).mean(axis=2, keepdims=True)
    sigma = np.sqrt((noise_power * usable).sum(axis=1, keepdims=True) / usable.sum(axis=1, keepdims=True))
    is_noisy = sigma * unit > _NO_NOISE * span
    kinds = np.tile((example.correlated, example.uneven, example.signal_dependent), (len(unit), 1, 1))
    error_2d = _oracle_error(noisy_2d - noise_2d, noise_power)
    error_3d = _oracle_error(noisy_3d - noise_3d, noise_power)
    return vars(features) | {
        "observed": np.square(noisy_3d) @ bin_means,
        "signal": np.square(noisy_3d - noise_3d) @ bin_means,
        "noise": np.square(noise_3d) @ bin_means,
        "other_noise": np.square(other_3d) @ bin_means,
        **_by_brightness(brightness, blocks(surveyed.valid), np.square(other_noise)),
        "properties": np.concatenate([is_noisy, kinds], axis=2),
        "negligible": np.square(_NEGLIGIBLE * span / unit),
        "gain_3d": np.log(error_2d / error_3d),
    }


def _dct_in_planes(selection: BlockSelection, x: np.ndarray) -> np.ndarray:
    """The DCT of each layer of (items, blocks, samples)."""
    _, rows, columns = selection.bins.block
    lines = (x.reshape(-1, columns) @ dct_matrix(columns).T.astype(np.float32)).reshape(-1, rows, columns)
    return (dct_matrix(rows).astype(np.float32) @ lines if rows > 1 else lines).reshape(x.shape)


def _dct_across_planes(selection: BlockSelection, x: np.ndarray) -> np.ndarray:
    """The DCT across the layers of (items, blocks, samples)."""
    layers = selection.bins.block[0]
    if layers == 1:
        return x
    return (dct_matrix(layers).astype(np.float32) @ x.reshape(*x.shape[:2], layers, -1)).reshape(x.shape)


def _oracle_error(signal: np.ndarray, noise_power: np.ndarray) -> np.ndarray:
    """The mean squared error, as (items, 1, 1), of a Wiener filter that knows the `signal`'s coefficients."""
    power = np.square(signal)
    return (power * noise_power / (power + noise_power + _TINY)).mean(axis=(1, 2), keepdims=True) + _TINY


def _by_brightness(brightness: np.ndarray, valid: np.ndarray, noise_power: np.ndarray) -> dict[str, np.ndarray]:
    """From (items, blocks, samples), three means over each block, as (items, blocks, knots).

    They are of each knot's weight in interpolation; of its product with the next knot's; and of that with the noise.
    """
    items, blocks, size = brightness.shape
    position = np.interp(brightness, KNOTS, np.arange(len(KNOTS)))
    below = np.minimum(position.astype(np.intp), len(KNOTS) - 2)
    fraction = position - below
    slots = (below + len(KNOTS) * np.arange(items * blocks).reshape(items, blocks, 1)).ravel()

    def means(weights: np.ndarray) -> np.ndarray:
        return np.bincount(slots, weights.ravel(), items * blocks * len(KNOTS)).reshape(items, blocks, -1) / size

    def on_knots(weights: np.ndarray) -> np.ndarray:
        upper = means(weights * fraction)
        return means(weights) - upper + np.roll(upper, 1, axis=2)

    return {
        "knot_weights": on_knots(valid),
        "overlaps": means(valid * fraction * (1 - fraction)),
        "knot_noise": on_knots(noise_power),
    }
