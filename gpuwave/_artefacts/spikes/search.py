"""Steps 2 and 3 in one tile: within each picture, and between the frames of a stack."""

from collections.abc import Iterator
from math import prod

import numpy as np

from gpuwave._artefacts.spikes import decision
from gpuwave._artefacts.spikes.candidates import RADIUS, fetch, find_candidates, patch_places, prominence
from gpuwave._artefacts.spikes.noise import Noise
from gpuwave._engines.portable.regions import as_column
from gpuwave._pieces.interface import Piece
from gpuwave._types import Array

AT_ONCE = 1024  # candidates
LONGEST_TRACK = 14  # pixels. Within one picture, what runs on further is taken for a real line.
# Such a line has a share of the cluster's prominence, and so many sigmas, over most of some pixels along one ray.
_LINE_SHARE = 0.25
_LINE_SIGMAS = 2.5
_LINE_LENGTH = 7
_RAYS = np.exp(2j * np.pi * np.arange(128) / 128)  # less than a pixel apart at that distance
_ROUNDING = 4  # times the precision of the values; it stands in for the noise of a simulation that has none
_LEAST_SIGMA = 0.45  # counts; with it, four sparse photons in one pixel are no spike
_DIFFERENCE_NOISE = 1.5**0.5  # of a frame less the mean of two others, over that of one frame
_FAVOUR = 1.5  # The other frames know best what belongs at a spike, unless they have most of it too.

_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # the flat indices of some spikes, their new values, and their sizes


class TileSearch:
    """The search for spikes in one tile, which is (items, rows, columns) or (items, frames, rows, columns)."""

    def __init__(self, piece: Piece, x: Array, valid: Array | None, noise: Noise, strength: float) -> None:
        self._engine = engine = piece.engine
        self._noise = noise
        self._strength = strength
        self._valid = valid
        self._shape = tuple(x.shape)
        self._precision = float(engine.xp.finfo(x.dtype).eps)
        self._sigma = noise.sigma(piece, x)
        self._filled = x
        if valid is not None:
            preprocessing = noise.preprocessing
            level = preprocessing.fill_level * preprocessing.scales + preprocessing.offsets
            self._filled = engine.fill_invalid(x, valid, as_column(engine, level, x), False)
            x = engine.xp.where(valid, x, engine.xp.nan)
        self._flat = engine.reshape(x, (-1,))

    def spikes(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices of all the spikes, and what belongs there. Of two findings for one, the greater counts."""
        found = [*self._within_frames(), *(self._between_frames() if len(self._shape) > 3 else ())]
        if not found:
            return np.empty(0, np.intp), np.empty(0)
        places, values, sizes = (np.concatenate(parts) for parts in zip(*found, strict=True))
        order = np.lexsort((values, -sizes))
        places, first = np.unique(places[order], return_index=True)
        return places, values[order[first]]

    def _within_frames(self) -> Iterator[_Found]:
        """The spikes that stand out within their own picture."""
        heights = prominence(self._engine, self._filled)
        for places in self._batches(self._filled, heights, 1.0):
            patches = fetch(self._engine, self._flat, places)
            spikes = self._judge(places, patches, patches, 1.0)
            # At a border or a gap, the mirrored patch makes a track of any edge.
            is_real = np.isnan(patches[:, RADIUS - 1 : RADIUS + 2, RADIUS - 1 : RADIUS + 2]).any(axis=(1, 2))
            is_real |= places[:, RADIUS - 1, RADIUS] == places[:, RADIUS + 1, RADIUS]
            is_real |= places[:, RADIUS, RADIUS - 1] == places[:, RADIUS, RADIUS + 1]
            clusters = np.unique(spikes.patches[~spikes.is_lone])
            is_real[clusters] |= self._runs_on(heights, places[clusters, RADIUS, RADIUS])
            spikes = spikes.only(spikes.is_lone | ~is_real[spikes.patches])
            yield spikes.among(places), spikes.values, np.abs(spikes.among(patches) - spikes.values)

    def _runs_on(self, heights: Array, places: np.ndarray) -> np.ndarray:
        """Whether something as prominent as the sample at each of some `places` leads away from it, as a line does."""
        if not places.size:
            return np.zeros(0, bool)
        rows, columns = self._shape[-2:]
        flat = self._engine.reshape(heights, (-1,))
        own = fetch(self._engine, flat, places)
        least = np.maximum(_LINE_SHARE * np.abs(own), _LINE_SIGMAS * self._sigma_at(places))
        plane, row, column = (i[:, None] for i in np.unravel_index(places, (flat.shape[0], rows, columns)))
        on_each_ray = np.zeros((len(places), len(_RAYS)), int)
        for distance in range(LONGEST_TRACK, LONGEST_TRACK + _LINE_LENGTH):
            ray_rows = (row + np.rint(distance * _RAYS.imag).astype(int)).clip(0, rows - 1)
            ray_columns = (column + np.rint(distance * _RAYS.real).astype(int)).clip(0, columns - 1)
            there = fetch(self._engine, flat, (plane * rows + ray_rows) * columns + ray_columns)
            on_each_ray += there * np.sign(own)[:, None] > least[:, None]
        return on_each_ray.max(axis=1) > _LINE_LENGTH // 2

    def _between_frames(self) -> Iterator[_Found]:
        """The spikes that stand out from the mean of the two nearest frames, and lie beyond both."""
        engine = self._engine
        frames = np.arange(self._shape[1])
        others = np.where(frames > 0, frames - 1, 2), np.where(frames < frames[-1], frames + 1, frames[-1] - 2)
        difference = engine.pointwise(
            lambda x, first, second: (x - first) / 2 + (x - second) / 2,
            self._filled,
            *(engine.take(self._filled, other, 1) for other in others),
        )
        plane = prod(self._shape[2:])
        for places in self._batches(difference, prominence(engine, difference), _DIFFERENCE_NOISE):
            frame = places // plane % len(frames)
            own = fetch(engine, self._flat, places)
            first, second = (fetch(engine, self._flat, places + (other[frame] - frame) * plane) for other in others)
            is_known = ~np.isnan(first + second)[:, RADIUS, RADIUS]
            places, own, first, second = (x[is_known] for x in (places, own, first, second))
            expected = first / 2 + second / 2
            spikes = self._judge(places, own - expected, own, _DIFFERENCE_NOISE)
            heights = spikes.among(own - expected) - spikes.values
            # A spike in one of the others shows here too, at half its height and upside down.
            is_own = np.ones(len(heights), bool)
            for change in (decision.without_gaps(own - other) for other in (first, second)):
                above = spikes.among(change) - decision.background(change)[spikes.patches]
                is_own &= above * np.sign(heights) > np.abs(heights) / 2
            spikes = spikes.only(is_own)
            yield spikes.among(places), spikes.among(expected) + spikes.values, _FAVOUR * np.abs(heights[is_own])

    def _batches(self, x: Array, heights: Array, noise_factor: float) -> Iterator[np.ndarray]:
        """The flat indices of the patches around the candidates in `x`, of that `prominence`, a batch at a time."""
        sigma = self._sigma * (noise_factor / self._strength)
        candidates = find_candidates(self._engine, x, heights, sigma, self._valid)
        for first in range(0, len(candidates), AT_ONCE):
            yield patch_places(candidates[first : first + AT_ONCE], *self._shape[-2:])

    def _judge(self, places: np.ndarray, patches: np.ndarray, own: np.ndarray, noise_factor: float) -> decision.Spikes:
        """The spikes in some `patches`, which were taken at those `places`, where the data have their `own` values."""
        middles = places[:, RADIUS, RADIUS]
        sigma = self._sigma_at(middles)
        brightness = decision.background(decision.without_gaps(own))
        counts = self._noise.counts(middles // prod(self._shape[1:]), sigma, brightness)
        rounding = _ROUNDING * self._precision * np.abs(brightness) + np.finfo(float).tiny
        sigma = np.maximum(sigma, rounding + _LEAST_SIGMA * counts)
        spikes = decision.find_spikes(decision.without_gaps(patches), sigma * noise_factor, counts, self._strength)
        return spikes.only(~np.isnan(spikes.among(patches)))

    def _sigma_at(self, places: np.ndarray) -> np.ndarray:
        """The noise's standard deviation at some flat indices."""
        index = np.unravel_index(places, self._shape)
        broadcast = np.ravel_multi_index(index, tuple(self._sigma.shape), mode="clip")
        return fetch(self._engine, self._engine.reshape(self._sigma, (-1,)), broadcast)
