"""Steps 2 to 7: from the cells of one picture to its correction."""

from dataclasses import dataclass

import numpy as np

from gpuwave._artefacts.filters import interpolated_across, quantile, running_maximum, wide_median
from gpuwave._artefacts.stripes import centred, defects, dense, varying
from gpuwave._artefacts.stripes.blocks import Blocks, Cells
from gpuwave._artefacts.stripes.narrow import narrow_stripes
from gpuwave._artefacts.stripes.profile import Profile, profile_of, trust_in
from gpuwave._artefacts.stripes.response import best_response
from gpuwave._artefacts.stripes.shadows import shadows
from gpuwave._artefacts.stripes.wide import wide_stripes

_ROUGHNESS_OF_NOISE = 1.954  # the mean magnitude of second differences of unit white noise, the root of 12 / pi
_ROUGHEST = 1e6  # times the range; it keeps ratios within single precision
_OVERSHOOT = 0.25  # of the range: the furthest that a correction may take a cell beyond it
_LEAST_NOISE = 1e-6  # of the range; single precision holds no less


@dataclass(frozen=True, eq=False)
class Correction:
    """What to do to one picture: add ``table * (1 + growth * (x - darkest))``, and interpolate across the defects."""

    table: np.ndarray  # (blocks, columns), in the data's units
    is_defective: np.ndarray  # (blocks, columns)
    darkest: float = 0.0
    growth: float = 0.0  # per unit of the data
    padding: float = np.nan  # about the value of the samples that stay as they are


def correction_for(cells: Cells, blocks: Blocks, strength: float) -> Correction:
    """The correction of the picture that has these (blocks, columns) `cells`."""
    nothing = Correction(np.zeros(cells.means.shape, np.float32), np.zeros(cells.means.shape, bool))
    is_known = np.isfinite(cells.means) & np.isfinite(cells.roughness)
    if not is_known.any():
        return nothing
    means = interpolated_across(cells.means, ~is_known)
    unit = quantile(means, 0.95) - quantile(means, 0.05) or float(np.ptp(means))  # A hot column must not set it.
    if not unit:
        return nothing

    # 2. Leave out the cells that say nothing of the picture.
    roughness = np.minimum(interpolated_across(cells.roughness, ~is_known) / unit, _ROUGHEST).astype(np.float32)
    usual = wide_median(roughness)
    is_padding = defects.padding_cells(means, roughness, usual) & is_known
    is_defective = defects.defective_cells(roughness, usual, blocks.length, strength) & is_known & ~is_padding
    padding = quantile(means[is_padding]) if is_padding.any() else np.nan
    is_known &= ~(is_padding | is_defective | defects.spiked_cells(roughness, usual))
    if not is_known.any(axis=1).sum() > 1:
        return nothing
    means = interpolated_across(means, ~is_known)

    # 3. Put the others on the scale on which the stripes add.
    darkest = float(means.min())
    span = float(means.max()) - darkest
    if not span:
        return Correction(nothing.table, is_defective)
    means = ((means - darkest) / span).astype(np.float32)
    response = best_response(means, -darkest / span)
    proportions = response.proportion(means)
    noise = quantile((roughness / proportions)[is_known]) * unit / span / _ROUGHNESS_OF_NOISE
    sample_noise = max(noise, _LEAST_NOISE)
    cell_noise = sample_noise / blocks.length**0.5
    additive = response.additive(means)

    # 4 to 6. The full stripes.
    profile = profile_of(additive, is_known, cell_noise)
    full, is_free = _full_stripes(additive, profile, strength)
    stripes = np.broadcast_to(full.astype(np.float32), additive.shape)

    # 7. Those that change along their length, and what is left.
    strong = varying.varying_stripes(additive - stripes, cell_noise, strength) * is_free
    stripes = stripes + strong
    stripes += shadows(additive - stripes, trust_in(is_known), cell_noise, strength) * is_free
    stripes += dense.changing_stripes(additive - stripes, profile, strength) * is_free
    corrected = means + proportions * response.correction(stripes)
    column_means = np.average(corrected, axis=0, weights=blocks.lengths)
    stripes += dense.fine_remainder(column_means, proportions, profile, strength) * is_free

    beside_padding = running_maximum(running_maximum(is_padding, 5), 3, axis=0)
    is_defective |= varying.abrupt_cells(strong, sample_noise) & is_known & ~beside_padding
    table = response.correction(stripes).clip(
        (-_OVERSHOOT - means) / proportions, (1 + _OVERSHOOT - means) / proportions
    )
    return Correction(table.astype(float) * span, is_defective, darkest, response.growth / span, padding)


def _full_stripes(cells: np.ndarray, profile: Profile, strength: float) -> tuple[np.ndarray, np.ndarray]:
    """The stripes that are the same in all the blocks of `cells`; and which columns are free of a centred object."""
    values = profile.values
    without_narrow = values - narrow_stripes(values, profile, strength, spares_cusps=False)
    walls = centred.find_walls(without_narrow, cells, profile)
    is_free = np.ones(len(values), bool) if walls is None else ~walls.is_wall

    stripes = wide_stripes(without_narrow, profile, strength) * is_free
    narrow = narrow_stripes(values - stripes, profile, strength)
    stripes += narrow if walls is None else centred.unmirrored(narrow, values, walls)
    finest, *coarser = dense.dense_stripes(values - stripes, profile, strength)
    return stripes + finest + sum(coarser) * is_free, is_free
