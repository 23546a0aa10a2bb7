"""What the estimator is taught: the features of a recording, and the truth about its noise in the same blocks."""

import numpy as np

from gpuwave._engines.portable.noise import KNOTS
from gpuwave._engines.stencil import dct_matrix
from gpuwave._noise import local
from gpuwave._noise.estimator import Selection
from gpuwave._noise.features import features_of
from gpuwave._pieces.source import gather
from training.examples import ENGINE, surveyed
from training.recording import Recording

_SILENT = 2e-4  # of the range: weaker noise is none


def labelled(recording: Recording) -> dict[str, np.ndarray] | None:
    """Arrays with a row per item; None if there is nothing to read. Powers are relative to the features' reference."""
    example = surveyed(recording)
    (reading,) = example.survey.readings
    selection = reading.selection
    seen = features_of(ENGINE, *reading.described, selection.bins)
    if not seen.usable.any(axis=1).all():
        return None
    low, span = reading.ranges.T.astype(np.float32)[..., None, None]
    unit = span * np.exp(seen.reference / 2)

    def blocks(x: np.ndarray) -> np.ndarray:
        found = selection.blocks(ENGINE, gather(x, [slice(0, len(x)), *selection.mosaic.indices]))
        return found.reshape(*found.shape[:2], -1)

    noisy, first, second = (blocks(x) / unit for x in (example.noisy, *example.noises))
    planes = [_in_planes(selection, x) for x in (noisy, first, second)]
    y, n, other = (_across(selection, x) for x in planes)
    means, valid = selection.bins.means.T.astype(np.float32), blocks(example.valid)
    brightness = (blocks(local.brightness(ENGINE, example.noisy, example.survey.conditioning)) - low) / span
    noise_power = np.square(second).mean(axis=2, keepdims=True)
    strength = np.sqrt((noise_power * seen.usable).sum(axis=1, keepdims=True) / seen.usable.sum(axis=1, keepdims=True))
    traits = recording.correlated, recording.uneven, recording.follows_brightness
    errors = [_oracle_error(x - e, noise_power) for x, e in ((planes[0], planes[1]), (y, n))]
    return vars(seen) | {
        "observed": np.square(y) @ means,
        "signal": np.square(y - n) @ means,
        "noise": np.square(n) @ means,
        "other_noise": np.square(other) @ means,
        **_by_brightness(brightness, valid, np.square(second)),
        "traits": np.concatenate([strength * unit > _SILENT * span, np.tile(traits, (len(unit), 1, 1))], axis=2),
        "negligible": np.square(5 * _SILENT * span / unit),
        "kinship": np.log(errors[0] / errors[1]),
    }


def _in_planes(selection: Selection, x: np.ndarray) -> np.ndarray:
    _, rows, columns = selection.bins.block
    lines = (x.reshape(-1, columns) @ dct_matrix(columns).T.astype(np.float32)).reshape(-1, rows, columns)
    return (dct_matrix(rows).astype(np.float32) @ lines if rows > 1 else lines).reshape(x.shape)


def _across(selection: Selection, x: np.ndarray) -> np.ndarray:
    layers = selection.bins.block[0]
    return (
        (dct_matrix(layers).astype(np.float32) @ x.reshape(*x.shape[:2], layers, -1)).reshape(x.shape)
        if layers > 1
        else x
    )


def _oracle_error(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """That of a Wiener filter that knows the signal."""
    power = np.square(signal)
    return (power * noise / (power + noise + 1e-20)).mean(axis=(1, 2), keepdims=True) + 1e-20


def _by_brightness(brightness: np.ndarray, valid: np.ndarray, energy: np.ndarray) -> dict[str, np.ndarray]:
    """Means over each block of: the knots' weights; their products with the next knot's; and with the noise."""
    items, blocks, size = brightness.shape
    place = np.interp(brightness, KNOTS, np.arange(len(KNOTS)))
    below = np.minimum(place.astype(np.intp), len(KNOTS) - 2)
    share, slots = place - below, (below + len(KNOTS) * np.arange(items * blocks).reshape(items, blocks, 1)).ravel()

    def totals(weights: np.ndarray) -> np.ndarray:
        return np.bincount(slots, weights.ravel(), items * blocks * len(KNOTS)).reshape(items, blocks, -1) / size

    def on_knots(weights: np.ndarray) -> np.ndarray:
        upper = totals(weights * share)
        return totals(weights) - upper + np.roll(upper, 1, axis=2)

    return {
        "knot_weights": on_knots(valid),
        "overlaps": totals(valid * share * (1 - share)),
        "hat_noise": on_knots(energy),
    }
