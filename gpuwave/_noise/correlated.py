"""Noise that a reconstruction kernel has shaped: telling it from texture, and measuring its spectrum and map."""

from dataclasses import dataclass

import numpy as np

from gpuwave._noise.grids import TINY, lowest, mean, quantile, smooth
from gpuwave._noise.mosaic import Mosaic
from gpuwave._noise.spectra import RING_MIDDLES, RINGS, Spectra, Summary, ring_of

_LOG_STEPS = np.diff(np.log(RING_MIDDLES))
_STEEP = 1.4  # the slope, in log power over log frequency, that counts as a kernel's roll-off
_FALL = 3.5  # and the least that the power falls in all, from the middle frequencies to the highest
_KNEE = 0.62  # below the roll-off the slope must be this much gentler; texture is a power law throughout
_ACROSS = 1.6  # the fall in power across the layers that counts as correlation along a stack
_GAUSSIAN_SHARE = 0.12  # of the blocks; with fewer, what covers the data is texture
_RED = 1.8  # a steeper slope at low frequencies asks for more Gaussian blocks:
_SHARE_IF_RED, _SHARE_IF_FLOORED = 0.2, 0.55
_LEAKAGE = 3.9  # a spectrum that is this steep throughout is smooth data, cut off by the blocks' edges
_STRIPES = 0.3  # a spectrum less even than this is not noise, whose streaks lower the evenness too
_UNEVEN = 1.35
_BEYOND = 1.6  # times the noise's power past its roll-off
_ABOVE = 2.2  # a block this much above its surroundings holds structure
_EDGY, _PURE = 0.62, 0.93  # the purity of blocks that hold only structure, and only noise
_REDDER = 1.7  # how far the spectrum's shape may rise above that of the quietest blocks


@dataclass(frozen=True, eq=False)
class Found:
    spectrum: np.ndarray  # (items, *block), of mean 1
    levels: np.ndarray  # (items, blocks): the variance of the samples
    variance: np.ndarray  # (items,): the same, if taken to be even
    uneven: np.ndarray  # (items,)


def recognise(summary: Summary) -> tuple[np.ndarray, np.ndarray]:
    """The quietest blocks' power as (items, layers, rings), and whether it is that of correlated noise.

    Such noise is Gaussian, and its spectrum is level before it rolls off.
    """
    candidates = summary.usable & summary.gaussian & (summary.evenness > _STRIPES)
    quiet = lowest(summary.energy[:, :, :, 0, 1:].sum(axis=(2, 3)), candidates, 0.3, 8)
    profile = np.maximum(mean(summary.energy[:, :, :, 1], quiet) / summary.counts[1], TINY)
    layers = profile.shape[1]
    # Structure that continues along a stack stays in the first layer.
    in_plane = profile[:, min(1, layers - 1) :].sum(axis=1)
    drops = -np.diff(np.log(in_plane), axis=1)
    spread = 2 / (summary.counts[1] * np.maximum(quiet.sum(axis=1), 1)[:, None])
    errors = np.sqrt(spread[:, 1:] + spread[:, :-1])
    # The steepest slope beyond each step, less what chance could explain.
    steepest = np.maximum.accumulate(((drops - 2.5 * errors) / _LOG_STEPS)[:, :0:-1], axis=1)[:, ::-1]
    slopes = drops / _LOG_STEPS
    found = ((steepest > _STEEP) & (slopes[:, :-1] < np.minimum(_KNEE * steepest, _LEAKAGE))).any(axis=1)
    found &= in_plane[:, 2:].max(axis=1) > _FALL * in_plane[:, -1]
    gaussian_share = candidates.sum(axis=1) / np.maximum(summary.usable.sum(axis=1), 1)
    # Smooth texture can show a knee too, above all over a floor of white noise; but fewer of its blocks are Gaussian.
    needed = np.where(slopes[:, -1] < _STEEP, _SHARE_IF_FLOORED, _SHARE_IF_RED)
    found &= (slopes[:, 1] < _RED) | (gaussian_share > needed)
    if layers > 2:
        upper = profile[:, :, 3:].sum(axis=2)
        found |= (upper[:, 1] > (_ACROSS + 3 * errors[:, -1]) * upper[:, -1]) & (slopes[:, :-1].min(axis=1) < _LEAKAGE)
    return profile, found & (gaussian_share > _GAUSSIAN_SHARE)


def fit(spectra: Spectra, summary: Summary, mosaic: Mosaic, profile: np.ndarray) -> Found:
    power = summary.energy.sum(axis=3) / summary.counts.sum(axis=0)
    robust, plain = spectra.curvature()
    purity = np.minimum(robust / plain, 1)  # 1 for noise alone, less with edges
    smoothed, evidence = _levels(summary, robust, purity, _is_textured(summary, power, profile), mosaic)
    weights = _flattest(summary, smoothed, evidence)
    unit = np.maximum(mean(smoothed, weights), TINY)[:, None]
    spectrum = _without_structure(spectra.weighted_sum(weights * unit / smoothed), profile, mosaic)
    # If even the flattest blocks have edges, much of what they hold is structure.
    spectrum *= (((mean(purity, weights) - _EDGY) / (_PURE - _EDGY)).clip(0.1, 1) ** 2)[:, None, None]
    variance = np.maximum(spectrum.mean(axis=(1, 2)), TINY)[:, None]
    uneven = quantile(smoothed, evidence, 0.9) > _UNEVEN * quantile(smoothed, evidence, 0.1)
    shape = (spectrum / variance[..., None]).reshape(-1, *mosaic.block)
    return Found(shape, smoothed * variance / unit, variance[:, 0], uneven)


def _is_textured(summary: Summary, power: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """Texture shows as stripes, or as power beyond the noise's roll-off."""
    ratio = (power / profile[:, None]).mean(axis=2)
    return (ratio[..., 5:].mean(axis=2) > _BEYOND * ratio[..., 2:4].mean(axis=2)) | (summary.evenness < _STRIPES)


def _levels(
    summary: Summary, robust: np.ndarray, purity: np.ndarray, textured: np.ndarray, mosaic: Mosaic
) -> tuple[np.ndarray, np.ndarray]:
    """A smooth map proportional to the noise's variance, and the blocks that it rests on.

    Inside a body few blocks are free of edges, so each gives its median, trusted less the more edges it has.
    """
    level, trust = robust * purity**0.12, purity**0.7
    evidence = summary.usable & (~textured | lowest(level, summary.usable, 0.05, 2))
    for _ in range(2):
        smoothed = smooth(level, evidence * trust, mosaic.grid)
        # Structure only adds power, so a block below the map is evidence whatever it looks like.
        evidence = summary.usable & (level < np.where(textured, 1.001, _ABOVE) * smoothed)
    return smooth(level, evidence * trust, mosaic.grid), evidence


def _flattest(summary: Summary, smoothed: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Weights, of sum 1, on the blocks with least low-frequency power for their level.

    Only the louder ones compete: they are the object, and clipping distorts the noise in air.
    """
    loud = evidence & (smoothed >= 0.7 * quantile(smoothed, evidence, 0.75)[:, None])
    excess = summary.mean_square(slice(1, 4)) / smoothed
    chosen = loud & (excess <= 1.6 * quantile(excess, loud, 0.1)[:, None])
    return chosen / np.maximum(chosen.sum(axis=1, keepdims=True), 1)


def _without_structure(spectrum: np.ndarray, profile: np.ndarray, mosaic: Mosaic) -> np.ndarray:
    """Cap what gentle structure inflates: by the quietest blocks' `profile`, the other layers and the next rings."""
    rings = ring_of(*(1, *mosaic.block)[-2:])
    own = np.maximum(np.stack([spectrum[:, :, rings == ring].mean(axis=2) for ring in range(RINGS)], axis=2), TINY)
    gain = (own / profile)[:, min(1, own.shape[1] - 1) :, 3].mean(axis=1)[:, None, None]
    capped = np.minimum(own, _REDDER * gain * profile)
    if own.shape[1] > 1:
        ratio = (capped[:, 0] / capped[:, 1])[:, 2:5].min(axis=1, keepdims=True)
        capped[:, 0] = np.minimum(capped[:, 0], 1.15 * np.maximum(ratio, 1) * capped[:, 1])
    # A spectrum that is still rising is blurred noise, and goes on rising. One that has levelled off is that of
    # back-projection, whose ramp filter takes it down to zero.
    rise = np.maximum(capped[..., 1] / capped[..., 2], 1)
    capped[..., 0] = np.minimum(capped[..., 0], capped[..., 1] * np.minimum(0.4 * rise, rise**0.6))
    return np.where(rings <= 0, capped[..., :1], spectrum * (capped / own)[..., rings])
