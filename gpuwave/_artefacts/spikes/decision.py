"""Step 3: tell spikes from noise, texture and stars, by the patch around each candidate.

Light that came through the optics spills into the pixels around its peak, and a spike does not. So a sample must stand
higher, the more the noise, the unevenness of its patch, and the rise of its neighbours could explain. These add in
squares. Patches are (candidates, 7, 7), with the candidate in the middle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpuwave._artefacts.spikes.candidates import RADIUS
from gpuwave._engines.limits import TINY

_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
_SKEW = 2.0  # counts; a Poisson tail reaches so much further than a Gaussian one

# A lone spike.
_SIGMAS = 5.0  # Gaussian noise passes this once in two million samples.
_TEXTURE = 4.5  # standard deviations of the second differences, beyond the noise's
_SPILL = 3.0  # For a star 2 pixels wide at half its height, the peak over the spill is 1.1.
_KEPT = 19  # of the 22 second differences along a direction; another spike nearby makes the other three
_KEPT_VARIANCE = 0.56 * 1.5  # the mean square of those in unit white noise
_BY_CHANCE = 1.3  # times the noise's variance: unevenness up to this is put down to the noise
_LEAST_SHARE = 0.7  # of its height, by which it must exceed the median of its neighbours
_ALIKE = 0.25  # of its height: a neighbour this near counts as being as high

# A track, or a small block. Real structure mimics these more easily, so the same terms count for more.
_CLUSTER_SIGMAS = 6.5
_CLUSTER_TEXTURE = 15.0
_CLUSTER_SPILL = 8.0
_RIM_RANK = 31  # of the 40 samples in the two outer rings; a track crosses fewer than the rest
_RIM_DEVIATION = 1.25  # that of that rank, in unit white noise
_RIM_BY_CHANCE = 1.7
_CORE = 0.4  # of the peak: what lies higher is the cluster's core
_SHEER = 0.03, 0.7  # Beside the core, the median may be this share of the peak, and so many sigmas.

_DISTANCE = np.maximum(*np.abs(np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]))


@dataclass(frozen=True, eq=False)
class Spikes:
    """Samples of some patches that are spikes."""

    patches: np.ndarray  # which patch each is in
    rows: np.ndarray  # where in that patch
    columns: np.ndarray
    values: np.ndarray  # what belongs there
    is_lone: np.ndarray  # or else it is part of a cluster

    def among(self, patches: np.ndarray) -> np.ndarray:
        """Their entries in other `patches`, taken at the same places."""
        return patches[self.patches, self.rows, self.columns]

    def only(self, is_kept: np.ndarray) -> "Spikes":
        """Some of them."""
        return Spikes(*(field[is_kept] for field in vars(self).values()))


def without_gaps(patches: np.ndarray) -> np.ndarray:
    """Patches whose NaN have become the sample opposite, or else their median. The middle must be known."""
    patches = np.where(np.isnan(patches), patches[:, ::-1, ::-1], patches)
    has_gaps = np.isnan(patches).any(axis=(1, 2))
    if has_gaps.any():
        gappy = patches[has_gaps]
        patches[has_gaps] = np.where(np.isnan(gappy), np.nanmedian(gappy, axis=(1, 2), keepdims=True), gappy)
    return patches


def background(patches: np.ndarray) -> np.ndarray:
    """The median of each patch's two outer rings."""
    return _middle(patches[:, _DISTANCE > 1])


def find_spikes(patches: np.ndarray, sigma: np.ndarray, counts: np.ndarray, strength: float) -> Spikes:
    """The spikes in some `patches`, given the noise's `sigma` in each, and the size of one of its `counts`."""
    ground = background(patches)
    above = patches - ground[:, None, None]
    # From here on spikes point upwards, and no value is beyond 1.
    middle = above[:, RADIUS, RADIUS]
    is_down = middle < above[:, _DISTANCE == 1].mean(axis=1)
    unit = np.where(is_down, -1, 1) * np.maximum(np.abs(above).max(axis=(1, 2)), sigma)
    above = above / unit[:, None, None]
    skew = np.where(is_down, 1, _SKEW) * counts / np.abs(unit)  # Downwards, only rounding counts.
    sigma = sigma / np.abs(unit)

    predicted, least = _lone_spike(above, sigma, skew)
    height = above[:, RADIUS, RADIUS] - predicted
    is_spike = _cluster(above, sigma, skew, strength)
    # Beside a spike, a sample seems to point the other way. The median of its neighbours is not misled.
    stands_out = above[:, RADIUS, RADIUS] - _middle(above[:, _DISTANCE == 1]) > _LEAST_SHARE * height
    # The corner of a hard edge has neighbours as high as itself.
    is_like = np.abs(above - above[:, RADIUS, RADIUS, None, None])[:, _DISTANCE == 1] < _ALIKE * height[:, None]
    stands_out &= is_like.sum(axis=1) < 2
    is_lone = (height * strength > least) & stands_out & (is_spike.sum(axis=(1, 2)) < 2)
    is_spike[is_lone, RADIUS, RADIUS] = True
    patch, row, column = np.nonzero(is_spike)
    return Spikes(patch, row, column, (ground + is_lone * predicted * unit)[patch], is_lone[patch])


def _lone_spike(patches: np.ndarray, sigma: np.ndarray, skew: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each candidate's neighbours predict for it, and how far above that a spike must lie.

    Each of four directions predicts it, and counts for most where the patch is smooth along it, as along an edge.
    """

    def moved(rows: int, columns: int) -> np.ndarray:
        return patches[:, 1 + rows : 2 * RADIUS + rows, 1 + columns : 2 * RADIUS + columns]

    inner = RADIUS - 1
    predictions = []
    unevenness = []
    for rows, columns in _DIRECTIONS:
        between = (moved(rows, columns) + moved(-rows, -columns)) / 2
        predictions.append(between[:, inner, inner])
        bends = moved(0, 0) - between
        is_apart = np.ones(bends.shape[1:], bool)
        is_apart[[inner - rows, inner, inner + rows], [inner - columns, inner, inner + columns]] = False
        variance = np.sort(bends[:, is_apart] ** 2)[:, :_KEPT].mean(axis=1) / _KEPT_VARIANCE
        unevenness.append(np.maximum(variance - _BY_CHANCE * sigma**2, 0))

    weights = 1 / (sigma**2 + np.array(unevenness) + TINY)
    weights /= weights.sum(axis=0)
    noise = _SIGMAS * sigma * np.sqrt(1 + (weights**2).sum(axis=0) / 2) + skew
    texture = (weights * unevenness).sum(axis=0)
    # A star spills along both axes, and an edge along one.
    rise = np.array([0, -1, 1, 0, 1, -1, 0]) / 2
    down, across = (patches[:, :, RADIUS] * rise).sum(axis=1), (patches[:, RADIUS] * rise).sum(axis=1)
    spill = np.maximum(np.minimum((down + across) / 2, 2 * np.minimum(down, across) + sigma), 0)
    return (weights * predictions).sum(axis=0), np.sqrt(noise**2 + _TEXTURE**2 * texture + (_SPILL * spill) ** 2)


def _cluster(patches: np.ndarray, sigma: np.ndarray, skew: np.ndarray, strength: float) -> np.ndarray:
    """Which samples belong to a track or a block through the candidate: on even ground, and with sheer sides."""
    rim = np.sort(np.abs(patches[:, _DISTANCE > 1]))[:, _RIM_RANK] / _RIM_DEVIATION
    texture = np.maximum(rim**2 - _RIM_BY_CHANCE * sigma**2, 0)
    spill = np.maximum(_middle(patches[:, _DISTANCE == 1]) - sigma, 0)
    noise = _CLUSTER_SIGMAS * sigma + skew
    least = np.sqrt(noise**2 + _CLUSTER_TEXTURE**2 * texture + (_CLUSTER_SPILL * spill) ** 2)

    is_high = patches * strength > least[:, None, None]
    is_member = np.zeros(patches.shape, bool)
    (seeds,) = np.nonzero(is_high[:, RADIUS, RADIUS])
    seeds = seeds[_has_sheer_sides(patches[seeds], sigma[seeds], strength)]
    is_member[seeds] = _joined_to_middle(is_high[seeds])
    return is_member


def _has_sheer_sides(patches: np.ndarray, sigma: np.ndarray, strength: float) -> np.ndarray:
    """Whether the samples beside the core of each patch's peak lie at the background, as those of a star do not."""
    peak = patches[:, _DISTANCE < 2].max(axis=1)
    is_core = _joined_to_middle(patches > _CORE * peak[:, None, None])
    is_beside = ndimage.binary_dilation(is_core, ndimage.generate_binary_structure(2, 1)[None]) & ~is_core
    is_low = patches < strength * np.hypot(_SHEER[0] * peak, _SHEER[1] * sigma)[:, None, None]
    return 2 * (is_beside & is_low).sum(axis=(1, 2)) > is_beside.sum(axis=(1, 2))


def _joined_to_middle(is_high: np.ndarray) -> np.ndarray:
    """The samples of some masks that are set, and joined to their middle within two steps."""
    middle = is_high & (_DISTANCE == 0)
    return ndimage.binary_dilation(middle, np.ones((1, 3, 3), bool), iterations=RADIUS - 1, mask=is_high)


def _middle(rows: np.ndarray) -> np.ndarray:
    """The median of each row, which has an even length."""
    half = rows.shape[1] // 2
    return np.sort(rows)[:, half - 1 : half + 1].mean(axis=1)
